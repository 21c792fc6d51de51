"""The default optimizer against the peers, with its parts removed, and under other conditions."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import torch

from examples.benchmarks.ours import Ours
from examples.benchmarks.tasks import TASKS, Score, Task
from examples.benchmarks.tasks.base import cosine
from examples.benchmarks.training import train

Results = dict[str, dict[str, Any]]  # variant -> task number -> figures

PENALTIES = (0.1, 1.0, 10.0, 100.0, 1000.0)
ABLATIONS: dict[str, dict[str, Any]] = {
    "no anchor": {"anchor": False},
    "no smoothing": {"smoothing": False},
    # Automatic mode sets the penalty that is left once μ has come to rest, whatever the rule.
    "μ held at 0": {"dual": "penalty"},
}
UNITS: dict[str, dict[str, Any]] = {
    "loss × 1e-3": {"loss_scale": 1e-3},
    "loss × 1e3": {"loss_scale": 1e3},
    "h × 1e-3": {"constraint_scale": 1e-3},
    "h × 1e3": {"constraint_scale": 1e3},
    "loss + 1e4": {"loss_shift": 1e4},
}
BASES: dict[str, dict[str, Any]] = {
    "AdamW": {"base": torch.optim.AdamW},
    "SGD, momentum 0.9": {"base": lambda params, _: torch.optim.SGD(params, 0.01, momentum=0.9)},
    "warm-up": {"schedule": lambda progress: min(10 * progress, 1) * cosine(progress)},
    "constant lr": {"schedule": lambda _: 1.0},
}


class Runner:
    """Runs every task, on three seeds; or briefly on one, to see that the code works."""

    def __init__(self, quick: bool) -> None:
        self.quick = quick
        self.seeds = (0,) if quick else (0, 1, 2)

    def task(self, number: int, seed: int) -> Task:
        task = TASKS[number](seed)
        return dataclasses.replace(task, steps=3) if self.quick else task

    def run(self, number: int, seed: int, options: dict[str, Any], **conditions: Any) -> Score:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The variants are expected to fail.
            try:
                return train(self.task(number, seed), Ours(**options), **conditions)
            except FloatingPointError:
                return Score(math.inf, math.inf)

    def over_tasks(self, run: Callable[[int, int], Score], seeds: int = 3) -> dict[str, Any]:
        numbers = (1, 7) if self.quick else TASKS
        return {str(n): _medians([run(n, seed) for seed in self.seeds[:seeds]]) for n in numbers}

    def default(self) -> Results:
        return {"default": self.over_tasks(partial(self.run, options={}))}

    def ablation(self) -> Results:
        fixed = self.over_tasks(self._best_fixed_penalty, seeds=1)
        return {"fixed ρ, best of 5": fixed} | {
            name: self.over_tasks(partial(self.run, options=options))
            for name, options in ABLATIONS.items()
        }

    def units(self) -> Results:
        run = partial(self.run, options={})
        return {name: self.over_tasks(partial(run, **given)) for name, given in UNITS.items()}

    def bases(self) -> Results:
        run = partial(self.run, options={})
        return {name: self.over_tasks(partial(run, **given), 1) for name, given in BASES.items()}

    def restoration(self) -> Results:
        """Train at a constant learning rate, then restore feasibility on the whole training set."""
        results: Results = {"before": {}, "after": {}}
        for number in (6,) if self.quick else range(1, 7):
            pairs = [self._restore(self.task(number, seed)) for seed in self.seeds]
            for stage, scores in zip(results, zip(*pairs, strict=True), strict=True):
                results[stage][str(number)] = _medians(list(scores))
        return results

    def _restore(self, task: Task) -> tuple[Score, Score]:
        method = Ours()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The scores say what the warnings would.
            before = train(task, method, **BASES["constant lr"])
            method.optimizer.restore_feasibility(
                lambda: {"reading": task.measure_all()[1]}, tol=task.tolerance
            )
        return before, task.score()

    def _best_fixed_penalty(self, number: int, seed: int) -> Score:
        """The paper's method: its best feasible run, or else the one nearest to feasible."""
        tolerance = self.task(number, seed).tolerance
        scores = [self.run(number, seed, {"rho": rho}) for rho in PENALTIES]
        return min(scores, key=lambda s: (max(s.violation, tolerance), s.objective))


def _medians(scores: list[Score]) -> dict[str, Any]:
    figures = {
        field: median(values)
        for field, values in zip(Score._fields, zip(*scores, strict=True), strict=True)
        if None not in values
    }
    return figures | {"worst_violation": max(score.violation for score in scores)}
