"""Training, reports, audits and checkpoints on devices, against the same on the CPU.

The devices are simulated, unless TORCH_SDD_TEST_DEVICES names one or two real ones.
"""

import os
from contextlib import nullcontext

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torch_sdd as sdd
from tests.integration.devices import simulated, transfers
from tests.integration.problem import MODES, batch
from torch_sdd import rates

REAL = os.environ.get("TORCH_SDD_TEST_DEVICES")
DEVICES = (2 * (REAL or "meta:0,meta:1").split(","))[:2]


def on_devices():
    return nullcontext() if REAL else simulated()


class Problem:
    """A model whose two layers, and whose loss and constraints, lie on different devices."""

    def __init__(self, devices, mode):
        self.devices, random = devices, torch.Generator().manual_seed(0)
        shapes = zip([(4, 6), (6,)], devices, strict=True)
        self.weights = [torch.randn(s, generator=random).to(d).requires_grad_() for s, d in shapes]
        constraints = {
            "norm": sdd.Inequality(lambda: self.weights[0].square().sum() - 20),
            "ratio": rates.Precision().ratio(["a", "b", "c"]) >= 0.9,
            "rows": sdd.ForAll(sdd.Inequality(lambda logits: logits - 1.5)),
        }
        groups = [
            {"params": self.weights[:1]},
            {"params": self.weights[1:], "prox": sdd.prox.L1(0.01)},
        ]
        base = torch.optim.Adam(groups, lr=0.02)
        self.opt = sdd.ConstrainedOptimizer(base, constraints, **MODES[mode])

    def inputs(self, step):
        x, y, groups = batch(step, torch.float32)
        hidden = (x.to(self.devices[0]) @ self.weights[0]).tanh().to(self.devices[1])
        return {
            "logits": (hidden * self.weights[1]).sum(1),
            "targets": y.to(self.devices[1]),
            "groups": ["abc"[k] for k in groups.tolist()],
            "sample_weight": np.linspace(1, 2, len(y)),
        }

    def train(self, steps):
        for step in steps:
            given = self.inputs(step)
            loss = F.binary_cross_entropy_with_logits(given["logits"], given["targets"])
            self.opt.zero_grad()
            self.opt.augment(loss, **given).backward()
            self.opt.step()

    def flat(self):
        return [x for w in self.weights for x in w.detach().cpu().flatten().tolist()]


def compared(run):
    expected = run(["cpu", "cpu"])
    with on_devices():
        found = run(DEVICES)
    assert found == pytest.approx(expected, rel=5e-3, abs=1e-4)


@pytest.mark.parametrize("mode", MODES)
def test_training_reports_and_checkpoints(mode, tmp_path):
    def run(devices):
        problem, resumed = Problem(devices, mode), Problem(devices, mode)
        with sdd.TensorBoardLogger(problem.opt, tmp_path, every=2):
            problem.train(range(6))
        for new, old in zip(resumed.weights, problem.weights, strict=True):
            new.detach().copy_(old.detach())
        resumed.opt.load_state_dict(problem.opt.state_dict())
        resumed.train(range(6, 8))
        report = resumed.opt.residuals()
        multipliers = [x.abs().sum().item() for x in resumed.opt.multipliers.values()]
        figures = report.violation, report.rho, report.stationarity
        return [*resumed.flat(), *multipliers, *(x for figure in figures for x in figure.values())]

    compared(run)


def test_audit_and_restoration():
    def run(devices):
        problem = Problem(devices, "automatic")
        audit = problem.opt.audit(problem.inputs, loader=range(3), confidence=0.9)
        assert problem.opt.restore_feasibility(problem.inputs, loader=range(3), tol=0.9).steps
        return [audit["ratio"].upper, *(found.value for found in audit.values()), *problem.flat()]

    compared(run)


@pytest.mark.parametrize(
    "constraint",
    [
        rates.AUC(num_classes=3).gap(2) <= [0.01, 0.02, 0.03],
        rates.AUC(num_labels=3) >= 0.9,
        rates.PositiveRate(num_classes=3, top_k=2) <= [0.5, 0.7, 0.9],
        rates.Precision(num_labels=3) >= 0.9,
    ],
    ids=repr,
)
def test_rates_of_several_columns(constraint):
    def run(devices):
        torch.manual_seed(0)
        start, truth = torch.randn(40, 3), torch.eye(3)[torch.arange(40) % 3]
        z, groups = start.to(devices[0]).requires_grad_(), torch.arange(40) // 20
        given = {"logits": z, "targets": truth.to(devices[0])}
        given |= {"groups": groups.to(devices[0])} if "groups" in constraint._names else {}
        opt = sdd.ConstrainedOptimizer([z], {"c": constraint}, lr=0.1, rho=10.0)
        opt.augment(z.square().mean(), **given).backward()
        opt.step()
        return [opt.audit(lambda: given)["c"].value, *z.detach().cpu().flatten().tolist()]

    compared(run)


def test_solve():
    def run(devices):
        x = torch.tensor([2.0, -3.0]).to(devices[0]).requires_grad_()
        assert sdd.solve(lambda: x.square().sum(), [x], {"line": lambda: x.sum() - 1}).converged
        return x.detach().cpu().tolist()

    compared(run)


@pytest.mark.skipif(bool(REAL), reason="This is about the simulation.")
def test_the_simulation_refuses_what_a_device_would():
    with simulated():
        first, second = (torch.ones(2).to(device) for device in DEVICES)
        for mistake in (
            first.double,
            lambda: first + second,
            lambda: first + torch.ones(2),
            first.numpy,
        ):
            with pytest.raises((TypeError, RuntimeError)):
                mistake()


@pytest.mark.parametrize("other", [None, 0.05], ids=["alone", "beside a float"])
def test_a_learning_rate_on_the_device(other):
    def run(devices):
        x, y = (torch.zeros(2, device=devices[0], requires_grad=True) for _ in range(2))
        groups = [{"params": [x]}, {"params": [y]} | ({"lr": other} if other else {})]
        base = torch.optim.SGD(groups, lr=torch.tensor(0.05, device=devices[0]))
        opt = sdd.ConstrainedOptimizer(base, {"sum": lambda: x.sum() + y.sum() - 1})
        for _ in range(40):
            opt.zero_grad()
            opt.augment(x.square().sum() + y.square().sum()).backward()
            opt.step()
        return x.detach().cpu().tolist()

    assert run(["cpu"])[0] > 0.02  # Without a force it stays at 0.
    compared(run)


class FixedStep(torch.optim.SGD):
    """It reads nothing itself, although its learning rate is on the device."""

    def step(self):
        for p in self.param_groups[0]["params"]:
            p.sub_(self.param_groups[0]["lr"] * p.grad)


@pytest.mark.parametrize(
    ("rho", "own_rho", "policy", "reads"),
    [(None, None, "skip", 2), (None, 1.0, "ignore", 2), (2.0, 1.0, "ignore", 1)],
)
def test_an_ordinary_step_reads_twice_however_many_the_constraints(rho, own_rho, policy, reads):
    with simulated():
        torch.manual_seed(0)
        x = torch.tensor([1.0, 2.0, 3.0], device="meta:0").requires_grad_()
        groups, rows = (torch.arange(30) % 3).to(x.device), torch.tensor([0, 2, 0]).to(x.device)
        constraints = {
            "parity": sdd.fairness.DemographicParity(3, 0.01),
            "rows": sdd.Inequality(lambda: sdd.Observation(x[rows], index=rows), size=3),
            "sum": sdd.Equality(lambda: x.sum() - 1, rho=own_rho),
        }
        base = FixedStep([x], lr=torch.tensor(0.01, device=x.device))
        opt, counts = sdd.ConstrainedOptimizer(base, constraints, rho=rho, on_nonfinite=policy), []
        for _ in range(24):
            logits = x[groups] + 2 * torch.randn(30).to(x.device)
            transfers.clear()
            opt.zero_grad()
            opt.augment(x.square().sum(), logits=logits, groups=groups).backward()
            opt.step()
            counts.append((transfers["reads"], transfers["writes"]))
    assert set(counts[21:]) == {(reads, 1)}  # Between probes, and before a review.
