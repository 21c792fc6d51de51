"""Proximal gradient steps whose size is found by trial."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sdd._primal import gradient_norms, proximal


def search(
    groups: list[dict[str, Any]],
    value: Tensor,
    evaluate: Callable[[], Tensor],
    memory: dict[str, Any],
    accelerate: bool,
) -> tuple[Tensor, list[Tensor]]:
    """Move `groups` together. Returns the new value of K, and each group's stationarity.

    `value` and `.grad` belong to the current point, and `evaluate` refreshes both.
    """
    blocks = [[p for p in group["params"] if p.grad is not None] for group in groups]
    starts = [[(p.clone(), p.grad.clone()) for p in block] for block in blocks]
    size = 2 * memory.get("size", 0.5)
    while True:
        for group, block, start in zip(groups, blocks, starts, strict=True):
            moved = [x - size * grad for x, grad in start]
            operator = proximal.operator_of(group)
            torch._foreach_copy_(
                block, proximal.apply(operator, moved, size) if operator else moved
            )
        pairs = [
            (p - x, grad)
            for block, start in zip(blocks, starts, strict=True)
            for p, (x, grad) in zip(block, start, strict=True)
        ]
        bound = value + sum((move * (grad + move / (4 * size))).sum() for move, grad in pairs)
        trial = evaluate()
        if trial <= bound or size < 1e-30:
            break
        size /= 2
    memory["size"] = size
    return trial, [
        gradient_norms.total(
            [(p.grad - grad - (p - x) / size).norm() for p, (x, grad) in zip(b, s, strict=True)]
        )
        for b, s in zip(blocks, starts, strict=True)
    ]
