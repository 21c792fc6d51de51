"""Checkpoints of every released format load, and training goes on from them.

The files in data/ were written by `write` at the release of their format. Never rewrite one: a
change of format raises the version, and brings a migration and a new file.
"""

from pathlib import Path

import pytest
import torch

import torch_sdd as sdd

DATA = Path(__file__).parent / "data"
ROWS = torch.linspace(-2, 2, 8, dtype=torch.float64)


def minibatch():
    """Every kind of state that training with Adam keeps."""
    x, y, z = (torch.ones(n, dtype=torch.float64, requires_grad=True) for n in (2, 4, 2))
    blocks = [{"params": [x, y]}, {"params": [z], "prox": sdd.prox.Ball(0.5)}]
    constraints = {
        "sum": lambda: x.sum() - 1,
        "floor": sdd.Inequality(lambda rows: sdd.Observation(0.5 - y[rows], index=rows), size=4),
        "parity": sdd.fairness.DemographicParity(2, 0.5),
        "fixed": sdd.Equality(lambda: z[0] - z[1], rho=2.0),
    }
    opt = sdd.ConstrainedOptimizer(torch.optim.Adam(blocks, lr=0.01), constraints)

    def step():
        rows = torch.arange(2) + 2 * (opt.residuals().step % 2)
        loss = x.square().sum() + y.square().sum() + (z - 1).square().sum()
        opt.zero_grad()
        opt.augment(loss, rows=rows, logits=ROWS + x[0], groups=torch.arange(8) % 2).backward()
        opt.step()

    return opt, step, [x, y, z], [0.5] * 6 + [0.5**1.5] * 2, 21, 900


def full_batch():
    """The line search's memory, and the stages'."""
    x = torch.tensor([2.0, 0.5], dtype=torch.float64, requires_grad=True)
    opt = sdd.ConstrainedOptimizer([x], {"circle": lambda: x.square().sum() - 2})

    def closure():
        opt.zero_grad()
        total = opt.augment(x.sum())
        total.backward()
        return total

    return opt, lambda: opt.step(closure), [x], [-1, -1], 4, 60


PROBLEMS = {"minibatch": minibatch, "full_batch": full_batch}


def write(path):
    saved = {}
    for name, problem in PROBLEMS.items():
        opt, step, params, _, before, _ = problem()
        for _ in range(before):
            step()
        saved[name] = {"opt": opt.state_dict(), "weights": [p.detach() for p in params]}
        saved[name] |= {"duals": opt.duals, "multipliers": opt.multipliers}
    torch.save(saved, path)


@pytest.mark.parametrize("version", [1])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_released_checkpoint_loads_and_trains_on(version, name):
    saved = torch.load(DATA / f"checkpoint_v{version}.pt", weights_only=True)[name]
    assert saved["opt"]["param_groups"][0]["torch_sdd_version"] == version
    opt, step, params, solution, before, after = PROBLEMS[name]()
    for param, weights in zip(params, saved["weights"], strict=True):
        param.data.copy_(weights)
    opt.load_state_dict(saved["opt"])
    assert opt.residuals().step == before
    torch.testing.assert_close(opt.duals, saved["duals"], rtol=0, atol=0)
    torch.testing.assert_close(opt.multipliers, saved["multipliers"], rtol=0, atol=0)
    assert torch.cat(params).tolist() != pytest.approx(solution, abs=0.1)
    for _ in range(after):
        step()
    assert torch.cat(params).tolist() == pytest.approx(solution, abs=0.02)
