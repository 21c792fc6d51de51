"""What the experiments share."""

from collections.abc import Callable

from torch import Tensor

import torch_sdd as sdd


def closure_of(
    optimizer: sdd.ConstrainedOptimizer, objective: Callable[[], Tensor]
) -> Callable[[], Tensor]:
    def closure() -> Tensor:
        optimizer.zero_grad()
        total = optimizer.augment(objective())
        total.backward()
        return total

    return closure
