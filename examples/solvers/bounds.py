"""What a `Box` adds to the cost of an evaluation, where the objective itself costs little."""

import time

import torch

import torch_sdd as sdd


def cost(size: int, bounded: bool, constrained: bool, budget: int) -> float:
    """CPU seconds an evaluation, on a quadratic whose solution has half its weights at a bound."""
    random = torch.Generator().manual_seed(0)
    target, spread = torch.randn(2, size, generator=random, dtype=torch.float64)
    stiffness, x = 10 ** spread.clamp(-1, 1), torch.zeros_like(target, requires_grad=True)
    began = time.process_time()
    result = sdd.solve(
        lambda: (stiffness * (x - target).square()).sum() + x.diff().square().sum(),
        [{"params": [x], "prox": sdd.prox.Box(-0.4, 0.4) if bounded else None}],
        {"mean": lambda: x.mean() - 0.1} if constrained else {},
        max_evaluations=budget,
    )
    return (time.process_time() - began) / result.evaluations
