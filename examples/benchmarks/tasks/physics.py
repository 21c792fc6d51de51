"""Networks that stand for a function on a grid, under boundary or moment conditions."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from examples.benchmarks.tasks.base import Measurement, Reading, Schedule, Task, mlp


def _grid_task(
    name: str,
    seed: int,
    model: nn.Module,
    measure: Callable[[Tensor], Measurement],
    *,
    points: int,
    size: int,
) -> Task:
    """Build a task with equalities in which every step sees the whole grid."""
    return Task(
        name=name,
        seed=seed,
        model=model,
        measure=measure,
        equality=True,
        size=size,
        tolerance=0.001,
        rows=points,
        batch_size=points,
        lr=1e-2,
    )


def ritz(seed: int) -> Task:
    """Solve −u″ = 4π² sin 2πx + 8 by least energy, with u held at 0 at both ends of [0, 1]."""
    model = mlp(seed, 1, 32, 32, 1, activation=nn.Tanh)
    grid = torch.linspace(0, 1, 64).unsqueeze(1)
    source = 4 * math.pi**2 * torch.sin(2 * math.pi * grid) + 8

    @torch.enable_grad()  # the energy needs u′ even when the caller wants no gradients
    def measure(rows: Tensor) -> Measurement:
        x = grid.clone().requires_grad_()
        u = model(x)
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        return (slope.square() / 2 - source * u).mean(), Reading(u[[0, -1], 0])

    return _grid_task("Ritz energy", seed, model, measure, points=len(grid), size=2)


def max_entropy(seed: int) -> Task:
    """Minimise ∫ p log p on [−5, 5] with mass 1, mean 1 and fourth moment 20; p = exp(net)."""
    model = mlp(seed, 1, 32, 32, 1, activation=nn.Tanh)
    edges = torch.linspace(-5, 5, 129)
    grid, widths = (edges[1:] + edges[:-1]) / 2, edges.diff()
    powers = torch.stack([grid**0, grid, grid**4])
    targets = torch.tensor([1.0, 1.0, 20.0])

    def measure(rows: Tensor) -> Measurement:
        log_density = model(grid.unsqueeze(1)).squeeze(1)
        mass = log_density.exp() * widths
        return mass @ log_density, Reading(powers @ mass - targets)

    return _grid_task("Greatest entropy", seed, model, measure, points=len(grid), size=3)


def with_laplacian(model: nn.Sequential, points: Tensor) -> tuple[Tensor, Tensor]:
    """A tanh MLP's values and Laplacian at points in the plane.

    Carrying the derivatives forward costs a fraction of differentiating twice with autograd.
    """
    first, *others = model[::2]
    z, (dx, dy), curvature = first(points), first.weight.T, 0.0
    for layer in others:
        a = z.tanh()
        slope = 1 - a * a
        bent = slope * (curvature + a * (-2 * torch.addcmul(dx * dx, dy, dy)))
        z, curvature = layer(a), bent @ layer.weight.T
        if layer is not others[-1]:
            dx, dy = (slope * dx) @ layer.weight.T, (slope * dy) @ layer.weight.T
    return z.squeeze(1), curvature.squeeze(1)


def helmholtz(seed: int, name: str, schedule: Schedule, tolerance: float) -> Task:
    """Solve Δu + u = q on [−1, 1]² by least squared residual, with u = 0 at each boundary point.

    After Son, Cho and Hwang (2023), AL-PINNs. The score is the relative L2 error against the
    solution, sin πx · sin 4πy.
    """
    model = mlp(seed, 2, 32, 32, 32, 1, activation=nn.Tanh)
    axis = torch.linspace(-1, 1, 31)
    grid = torch.cartesian_prod(axis, axis)
    (edge,) = (grid.abs().amax(1) == 1).nonzero().T
    solution = torch.sin(math.pi * grid[:, 0]) * torch.sin(4 * math.pi * grid[:, 1])
    source = (1 - 17 * math.pi**2) * solution

    def measure(rows: Tensor) -> Measurement:
        u, laplacian = with_laplacian(model, grid)
        return (laplacian + u - source).square().mean(), Reading(u[edge])

    def evaluate() -> Measurement:
        u = model(grid).squeeze(1)
        return (u - solution).norm() / solution.norm(), Reading(u[edge])

    return Task(
        name=name,
        seed=seed,
        model=model,
        measure=measure,
        evaluate=evaluate,
        equality=True,
        size=len(edge),
        lr=3e-3,
        steps=2500,
        schedule=schedule,
        tolerance=tolerance,
        margin=0.02,
    )
