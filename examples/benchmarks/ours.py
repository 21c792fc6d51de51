"""The benchmark's adapter around `ConstrainedOptimizer`."""

from collections.abc import Callable
from typing import Any

from torch.optim import Optimizer

import torch_sdd as sdd
from examples.benchmarks.tasks import Measurement, Reading, Task


def _observe(reading: Reading) -> sdd.Observation:
    return sdd.Observation(reading.value, weight=reading.weight, index=reading.index)


class Ours:
    """Takes the optimizer's keyword arguments. The task's tolerance is never passed on."""

    def __init__(self, **options: Any) -> None:
        self.options = options

    def start(self, task: Task, optimizer: Optimizer) -> None:
        kind = sdd.Equality if task.equality else sdd.Inequality
        constraint = kind(_observe, size=task.size if task.indexed else None)
        self.optimizer = sdd.ConstrainedOptimizer(optimizer, {"h": constraint}, **self.options)

    def step(self, measure: Callable[[], Measurement]) -> None:
        loss, reading = measure()
        self.optimizer.zero_grad()
        self.optimizer.augment(loss, reading=reading).backward()
        self.optimizer.step()
