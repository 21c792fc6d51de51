"""The training loop that every method shares, so that only the method differs between runs."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from typing import Protocol

import torch
from torch import Tensor
from torch.optim import Optimizer

from examples.benchmarks.tasks import Measurement, Score, Task


class Method(Protocol):
    """An adapter around one way of handling the constraint."""

    def start(self, task: Task, optimizer: Optimizer) -> None:
        """Set up for a run in which `optimizer` moves the weights of `task.model`."""

    def step(self, measure: Callable[[], Measurement]) -> None:
        """Take one whole training step; `measure` is the forward pass on this step's batch."""


def cosine(progress: float) -> float:
    """Fall from 1 to 0 as `progress` goes from 0 to 1."""
    return (1 + math.cos(math.pi * progress)) / 2


def train(
    task: Task,
    method: Method,
    *,
    base: Callable[[Iterable[Tensor], float], Optimizer] = torch.optim.Adam,
    schedule: Callable[[float], float] = cosine,
    loss_scale: float = 1.0,
    loss_shift: float = 0.0,
    constraint_scale: float = 1.0,
) -> Score:
    """Train `task.model` in place and score its last weights, in the task's own units.

    Args:
        task: A task that has not been trained yet.
        method: What handles the constraint.
        base: Makes the optimizer from the parameters and the task's learning rate.
        schedule: Maps the share of steps done to a factor on the learning rate.
        loss_scale: Multiplies the loss that the method sees.
        loss_shift: Is added to the loss that the method sees, after scaling.
        constraint_scale: Multiplies the constraint that the method sees.
    """
    # Threads do not pay at this size, and their number changes the rounding.
    torch.set_num_threads(1)
    optimizer = base(task.model.parameters(), task.lr)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: schedule(k / task.steps))
    method.start(task, optimizer)

    def measure(rows: Tensor) -> Measurement:
        loss, reading = task.measure(rows)
        if (loss_scale, loss_shift, constraint_scale) == (1, 0, 1):
            return loss, reading
        scaled = reading._replace(value=constraint_scale * reading.value)
        return loss_scale * loss + loss_shift, scaled

    for step, rows in enumerate(islice(task.batches(), task.steps), start=1):
        method.step(partial(measure, rows))
        scheduler.step()
        # Weights never recover from NaN, so the remaining steps would be wasted.
        if step % 100 == 0 and not all(p.isfinite().all() for p in task.model.parameters()):
            break
    return task.score()
