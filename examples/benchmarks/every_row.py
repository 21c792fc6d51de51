"""`ForAll` against a hinge penalty whose weight is searched, judged on new rows."""

from collections.abc import Callable
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torch_sdd as sdd
from examples.benchmarks.tasks.base import adam, mlp, seeded

HOLDS, WEIGHTS = 0.995, (1, 3, 10, 30, 100, 300)


class Problem(NamedTuple):
    """Regression on the cube [-1, 1]^width, with h ≤ 0 wanted everywhere on it."""

    width: int
    activation: type[nn.Module]
    truth: Callable[[Tensor], Tensor]
    h: Callable[[nn.Module, Tensor], Tensor]


def _fall(model: nn.Module, x: Tensor) -> Tensor:
    x = x.clone().requires_grad_()
    return -torch.autograd.grad(model(x).sum(), x, create_graph=True)[0][:, 0]


PROBLEMS = {
    "output ≥ 0": Problem(1, nn.ReLU, lambda x: x[0] + 0.5, lambda model, x: -model(x)[:, 0]),
    "output within ±1": Problem(
        4,
        nn.ReLU,
        lambda x: x[0] + x[1] * x[2] + (3 * x[3]).sin(),
        lambda model, x: model(x)[:, 0].abs() - 1,
    ),
    "monotone, one input": Problem(1, nn.Tanh, lambda x: x[0] + (5 * x[0]).sin() / 2, _fall),
    "monotone in one of three": Problem(
        3, nn.Tanh, lambda x: x[0] + 0.4 * (5 * x[0]).sin() + x[1] * x[2], _fall
    ),
}


def _run(
    problem: Problem, seed: int, steps: int, share: float, weight: float
) -> tuple[float, float]:
    """The share of new rows on which h ≤ 0, and the loss. A `weight` takes `ForAll`'s place."""
    model, random = mlp(seed, problem.width, 32, 32, 1, activation=problem.activation), seeded(seed)
    every = sdd.ForAll(sdd.Inequality(lambda x: problem.h(model, x)), share)
    opt = adam(model.parameters(), 1e-2)
    opt = opt if weight else sdd.ConstrainedOptimizer(opt, {"h": every}, total_steps=steps)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)

    def draw(rows: int) -> tuple[Tensor, Tensor]:
        x = 2 * torch.rand(rows, problem.width, generator=random) - 1
        return x, (model(x)[:, 0] - problem.truth(x.T)).square().mean()

    for _ in range(steps):
        x, loss = draw(128)
        opt.zero_grad()
        (
            loss + weight * problem.h(model, x).relu().mean() if weight else opt.augment(loss, x=x)
        ).backward()
        opt.step()
        schedule.step()
    x, loss = draw(100_000)
    return (problem.h(model, x) <= 0).float().mean().item(), loss.item()


def compare(quick: bool) -> dict[str, dict[str, float]]:
    torch.set_num_threads(1)
    seeds, steps, found = range(1 if quick else 3), 3 if quick else 1500, {}
    for name, problem in list(PROBLEMS.items())[: 1 if quick else None]:

        def runs(
            share: float, weight: float, problem: Problem = problem
        ) -> list[tuple[float, ...]]:
            return list(zip(*(_run(problem, s, steps, share, weight) for s in seeds), strict=True))

        holds, losses = runs(1, 0)
        for weight in WEIGHTS:  # The loss only rises with the weight.
            theirs = runs(1, weight)
            if median(theirs[0]) >= HOLDS:
                break
        shares = runs(0.9, 0)[0]
        found[name] = {
            "holds (worst seed)": min(holds),
            "loss": median(losses),
            "penalty's weight": weight,
            "its loss": median(theirs[1]),
            "share=0.9, least": min(shares),
            "most": max(shares),
        }
    return found
