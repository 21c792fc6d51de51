"""Learning a directed acyclic graph from data."""

import torch
from torch import Tensor

from examples.benchmarks.tasks.base import Measurement, Reading, Task, free, seeded

NODES, EDGES, ROWS = 20, 20, 100


def _sample(random: torch.Generator) -> Tensor:
    """Rows of a linear model with unit Gaussian noise, on a random graph."""
    pairs = torch.triu_indices(NODES, NODES, 1)
    i, j = pairs[:, torch.randperm(pairs.shape[1], generator=random)[:EDGES]]
    signs = 2 * torch.randint(2, (EDGES,), generator=random) - 1
    graph = torch.zeros(NODES, NODES)
    graph[i, j] = signs * (0.5 + 1.5 * torch.rand(EDGES, generator=random))
    data = torch.randn(ROWS, NODES, generator=random) @ (torch.eye(NODES) - graph).inverse()
    return data - data.mean(0)


class _TraceExp(torch.autograd.Function):
    """tr exp(A). Its gradient is exp(A)ᵀ, which autograd would find at several times the cost."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, a: Tensor) -> Tensor:
        # matrix_exp can take very long over a matrix that is not finite.
        exponential = a.nan_to_num(1e4).clamp(max=1e4).matrix_exp()
        ctx.save_for_backward(exponential)
        return exponential.trace()

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, grad: Tensor) -> Tensor:
        return grad * ctx.saved_tensors[0].T


def notears(seed: int) -> Task:
    """Fit a sparse linear model whose graph W has no cycle, which is tr exp(W∘W) = 20.

    After Zheng, Aragam, Ravikumar and Xing (2018), "DAGs with NO TEARS". The seed draws the graph.
    """
    data = _sample(seeded(seed))
    model, weights = free(torch.zeros(NODES, NODES))
    no_loops = 1 - torch.eye(NODES)

    def measure(rows: Tensor) -> Measurement:
        w, x = weights * no_loops, data.to(weights.dtype)
        # In single precision, subtracting 20 would leave only two digits at the tolerance.
        cycles = _TraceExp.apply((w * w).double()) - NODES
        return (x - x @ w).square().sum() / (2 * ROWS), Reading(cycles.to(w.dtype).view(1))

    return Task(
        name="NOTEARS",
        seed=seed,
        model=model,
        measure=measure,
        equality=True,
        size=1,
        l1=0.1,
        lr=1e-2,
        steps=3000,
        tolerance=2e-4,
    )
