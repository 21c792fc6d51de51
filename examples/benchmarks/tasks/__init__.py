"""The benchmark's problems, stated without reference to any method that solves them.

A task has one case, under its number, or several, under keys such as "11a" and "11b".
"""

import dataclasses
import re
from collections.abc import Callable
from functools import partial

from examples.benchmarks.tasks import (
    adult,
    causal,
    convex,
    digits,
    held_out,
    language,
    physics,
    reinforcement,
    unsupervised,
)
from examples.benchmarks.tasks.base import (
    Measurement,
    Reading,
    Score,
    Task,
    constant,
    cosine,
    heavy_ball,
)

__all__ = [
    "CASES",
    "HELD_OUT",
    "SHORT_TASKS",
    "TASKS",
    "Key",
    "Measurement",
    "Reading",
    "Score",
    "Task",
    "make",
    "number",
]

Key = int | str
SHORT_STEPS = 300

TASKS: dict[Key, Callable[[int], Task]] = {
    1: adult.parity,
    2: partial(
        adult.parity,
        name="Adult, parity, small batches",
        tolerance=0.004,
        batch_size=32,
        lr=1e-3,
        steps=4000,
    ),
    3: adult.ten_groups,
    4: digits.class_losses,
    5: digits.orthonormal,
    6: digits.norm_budget,
    7: physics.ritz,
    8: adult.whitening,
    9: physics.max_entropy,
    10: digits.sample_losses,
    "11a": partial(convex.least_norm, name="Least norm, all rows", batch_size=100, tolerance=1e-4),
    # At a constant learning rate, sampling the rows leaves noise that no multiplier removes.
    "11b": partial(convex.least_norm, name="Least norm, 25 rows", batch_size=25, tolerance=0.01),
    "12a": partial(
        physics.helmholtz, name="Helmholtz, constant", schedule=constant, tolerance=0.05
    ),
    "12b": partial(physics.helmholtz, name="Helmholtz, cosine", schedule=cosine, tolerance=0.02),
    13: causal.notears,
    14: unsupervised.white_codes,
    15: unsupervised.balanced_clusters,
    16: language.unlearning,
    17: reinforcement.safe_ppo,
    "18a": partial(
        convex.parallel_walls, name="Twelve names, SGD", lr=1e-2, base=heavy_ball, schedule=constant
    ),
    "18b": partial(convex.parallel_walls, name="Twelve names, Adam", lr=2e-2),
    19: convex.every_fourth_step,
    20: adult.decision_parity,
    21: unsupervised.geco,
    22: digits.gated_cnn,
}
# Apart from `TASKS`, so that a loop over those never runs them by accident.
HELD_OUT: dict[Key, Callable[[int], Task]] = {
    23: held_out.portfolio,
    24: held_out.truss,
    25: held_out.power_control,
    26: held_out.swing_up,
}


def _shortened(key: Key, seed: int) -> Task:
    return dataclasses.replace(TASKS[key](seed), steps=SHORT_STEPS)


SHORT_TASKS = {f"{n}@{SHORT_STEPS}": partial(_shortened, n) for n in range(1, 11)}
CASES = {str(key): build for key, build in (TASKS | HELD_OUT | SHORT_TASKS).items()}


def make(key: Key, seed: int = 0) -> Task:
    """Build a case: 4 or "4", "11a", or "4@300" for the short run of task 4."""
    return CASES[str(key)](seed)


def number(key: Key) -> int:
    """The task that a case belongs to."""
    return int(re.match(r"\d+", str(key))[0])
