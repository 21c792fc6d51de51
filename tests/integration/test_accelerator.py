"""What an accelerator would pay for a step, and what it does otherwise than a CPU."""

from collections import Counter

import pytest
import torch
import torch.nn.functional as F

import torch_sdd as sdd
from examples.benchmarks import cost
from tests.integration.devices import kernels, simulated, transfers
from tests.loops import snapshot
from torch_sdd import fairness, prox, rates
from torch_sdd.rates import _sums

DEVICE = "meta:0"
# From the documentation of torch.use_deterministic_algorithms.
UNORDERED = {"index_add", "scatter_add", "scatter_reduce", "bincount", "cumsum", "put"}


def cost_of_a_step(constraints, base, groups=2, tensors=2, dtype=torch.float32, **options):
    """Its kernels and transfers, at a step with a force, and no probe or other check."""
    torch.manual_seed(0)
    with simulated():
        weights = [torch.randn(32).to(DEVICE, dtype).requires_grad_() for _ in range(tensors)]
        opt = getattr(torch.optim, base)(weights, lr=0.01, foreach=True)
        if constraints:
            opt = sdd.ConstrainedOptimizer(opt, constraints, **options)
        members = (weights[0].cpu().argsort().argsort() * groups // 32).to(DEVICE)
        inputs = {"groups": members} if "parity" in constraints else {}
        for _ in range(12 if constraints else 2):
            kernels.clear()
            transfers.clear()
            logits = sum(weights[1:], weights[0])
            loss = logits.square().mean()
            opt.zero_grad()
            (opt.augment(loss, logits=logits, **inputs) if constraints else loss).backward()
            opt.step()
        found = kernels.total(), Counter(transfers)
        assert not constraints or all(x.cpu().any() for x in opt.multipliers.values())
    return found


@pytest.mark.parametrize(("base", "rho"), [("Adam", None), ("SGD", None), ("Adam", 1.0)])
def test_the_kernels_and_transfers_that_a_step_adds(base, rho):
    plain, _ = cost_of_a_step({}, base)
    count, moves = cost_of_a_step({"mean": lambda logits: logits.mean() - 1}, base, rho=rho)
    assert count - plain <= 16 and moves == {"reads": 2}
    for groups in (2, 16):
        parity = {"parity": fairness.DemographicParity(groups, 0.0)}
        count, moves = cost_of_a_step(parity, base, groups, rho=rho)
        assert count - plain <= 41 and moves == {"reads": 2, "writes": 1}


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_kernels_do_not_grow_with_the_groups_or_the_tensors(dtype):
    def added(size):
        parity = {"parity": fairness.DemographicParity(size, 0.0)}
        with_it, _ = cost_of_a_step(parity, "Adam", size, size, dtype, rho=1.0)
        return with_it - cost_of_a_step({}, "Adam", size, size, dtype)[0]

    assert added(2) == added(8)


def indexed(logits, rows):
    return sdd.Observation(logits, index=rows)


GOOD = {"logits": [0.5, -1.0, 2.0, 1.0], "groups": [0, 1, 0, 1], "targets": [1, 0, 0, 1]}
BAD_VALUES = [
    (rates.PositiveRate().gap(2) <= 0.1, {"mask": [1, -1, 1, 1]}, "mask holds -1"),
    (rates.Recall() >= 0.9, {"sample_weight": [1.0, 1, -2, 1]}, "sample_weight holds -2"),
    (fairness.DemographicParity(2, 0.1), {"groups": [0, 1, 2, 1]}, "groups holds 2"),
    (fairness.DemographicParity([0, 1], 0.1), {"groups": [0, 1, 7, 1]}, "groups holds 7"),
    (rates.Recall() >= 0.9, {"targets": [1, 0, 2, 1]}, "targets holds 2"),
    (rates.Recall() >= 0.9, {"targets": [1, 0, -1, 1]}, "-1 as well as 0"),
    (rates.Recall(num_classes=2) >= 0.9, {"targets": [1, 0, 5, 1]}, "outside the classes"),
    (rates.Churn() <= 0.1, {"previous": [1, 0, torch.nan, 1]}, "previous holds NaN"),
    (rates.Recall() >= 0.9, {"logits": None, "probabilities": [0.5, 3, 0, 1]}, "runs from 0 to 3"),
    (sdd.Inequality(indexed, size=4), {"rows": [0, 1, 2, 4]}, "runs from 0 to 4"),
]


def on_device(constraint, inputs):
    """An optimizer, and the inputs that its constraint reads, which depend on its weight."""
    weight = torch.ones((), device=DEVICE, requires_grad=True)
    opt = sdd.ConstrainedOptimizer([weight], {"c": constraint}, lr=0.1, rho=1.0)
    read = {n: x for n, x in (GOOD | inputs).items() if n in constraint._names and x is not None}
    given = {name: torch.tensor(values).to(DEVICE) for name, values in read.items()}
    source = "logits" if "logits" in given else "probabilities"
    return opt, weight, given | {source: given[source] * weight}


@pytest.mark.parametrize(("constraint", "inputs", "text"), BAD_VALUES, ids=lambda x: str(x)[:24])
def test_a_bad_value_is_an_ordinary_error(constraint, inputs, text):
    with simulated():
        opt, weight, given = on_device(constraint, inputs)
        before = snapshot(opt)
        kernels.clear()
        for call in (lambda: opt.augment(weight * 1, **given), lambda: opt.evaluate(**given)):
            with pytest.raises(ValueError, match=f"constraint 'c'.*{text}"):
                call()
        assert not kernels.keys() & {"gather", "index_add", "index_select", "_assert_async"}
        assert snapshot(opt) == before


@pytest.mark.parametrize("device", ["cpu", DEVICE])
def test_a_fairness_constraint_passes_over_an_additive_mask(device):
    with simulated():
        opt, _, given = on_device(fairness.DemographicParity(2, 0.0), {})
        given = {name: x.to(device) for name, x in given.items()}
        with pytest.warns(sdd.ConstraintWarning, match="ignoring its mask: mask holds -9"):
            found = opt.evaluate(**given, mask=torch.tensor([0, 0, 0, -9.0]).to(device))
        assert found["c"].tolist() == [0.5, 0.5]


@pytest.mark.parametrize("most_masked", [0, 1 << 22], ids=["sorted", "masked"])
def test_sums_add_in_a_fixed_order_and_equal_the_cpus(most_masked, monkeypatch):
    monkeypatch.setattr(_sums, "_MOST_MASKED", most_masked)

    def run(device):
        torch.manual_seed(0)
        x, groups = torch.randn(40, 5).to(device), torch.randint(-1, 3, (40,)).to(device)
        weights = torch.randn(5, 3).to(device).requires_grad_()
        block = {"params": [weights], "prox": prox.Simplex(5.0)}
        constraints = {
            "classes": fairness.DemographicParity(3, 0.0, num_classes=3),
            "mean": rates.Mean(lambda logits: logits.square()) <= 0.1,
        }
        opt = sdd.ConstrainedOptimizer([block], constraints, lr=0.01, rho=1.0)
        for _ in range(3):
            opt.zero_grad()
            loss = F.mse_loss(x @ weights, x[:, :3])
            opt.augment(loss, logits=x @ weights, groups=groups).backward()
            opt.step()
        return weights.detach().cpu()

    kernels.clear()
    with simulated():
        found = run(DEVICE)
    assert not {name.rstrip("_") for name in kernels} & UNORDERED
    assert ("index_put" in kernels) == (most_masked == 0)
    torch.testing.assert_close(found, run("cpu"))


def test_capture_in_a_cuda_graph_is_refused(monkeypatch):
    x = torch.ones(2, requires_grad=True)
    opt = sdd.ConstrainedOptimizer([x], {"sum": x.sum}, lr=0.1, rho=1.0, on_nonfinite="ignore")
    opt.augment(x.square().sum()).backward()
    before = snapshot(opt)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    for call in (lambda: opt.augment(x.sum()), opt.step):
        with pytest.raises(RuntimeError, match=r"CUDA graph.*make_graphed_callables"):
            call()
    assert snapshot(opt) == before


class IntoBuffer(torch.autograd.Function):
    """Gives its output in the same memory each time, as a replayed CUDA graph does."""

    @staticmethod
    def forward(ctx, x, buffer):
        return buffer.data.copy_(x)

    @staticmethod
    def backward(ctx, grad):
        return grad, None


def test_nothing_is_kept_that_the_next_replay_would_write_over():
    x, buffer, targets = torch.ones((), requires_grad=True), torch.zeros(()), torch.zeros(16)
    opt = sdd.ConstrainedOptimizer([x], {"idle": rates.PositiveRate() <= 1}, lr=1e-9, rho=1.0)
    with pytest.warns(sdd.ConstraintWarning, match="seem sorted: a label"):
        for step in range(50):
            opt.zero_grad()
            for loss in (2 * x, 4 * x):
                targets.fill_(step < 25)
                inputs = {"logits": x.expand(16), "targets": targets}
                opt.augment(IntoBuffer.apply(loss, buffer), **inputs).backward()
            opt.step()
    buffer.fill_(torch.nan)
    assert opt.residuals().potential == pytest.approx(3)


def test_the_cost_table_can_be_made_on_a_device(monkeypatch, capsys):
    waits = []
    monkeypatch.setattr(torch.accelerator, "synchronize", waits.append)
    with simulated():
        cost.main(["--device", DEVICE, "--parts", "small_mlp", "--quick"])
    rows = [line for line in capsys.readouterr().out.splitlines() if "small MLP" in line]
    assert len(rows) == 4 and all("Cooper" in row and "humancompatible" in row for row in rows)
    assert set(waits) == {torch.device(DEVICE)}
    with pytest.raises(SystemExit):
        cost.main(["--device", "abacus"])
    assert "cannot use --device abacus" in capsys.readouterr().err
