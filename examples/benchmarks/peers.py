"""Grid-search the dual step of other libraries on every task, and record all their runs.

Run `python -m examples.benchmarks.peers`, adding `--tasks 3 8` to redo only some tasks.
"""

import argparse
import json
import math
import re
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import cooper
import torch
from cooper import ConstraintType
from cooper.multipliers import DenseMultiplier, IndexedMultiplier
from cooper.penalty_coefficients import (
    DensePenaltyCoefficient,
    IndexedPenaltyCoefficient,
    MultiplicativePenaltyCoefficientUpdater,
)
from humancompatible.train.dual_optim import ALM
from torch.optim import Optimizer

from examples.benchmarks.tasks import TASKS, Measurement, Score, Task
from examples.benchmarks.training import Method, train

RESULTS = Path(__file__).parent / "results" / "peers.json"
DUAL_STEPS = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)
SEEDS = (0, 1, 2)
PENALTY = 1.0
PACKAGES = ("torch", "cooper-optim", "humancompatible-train")


class _Problem(cooper.ConstrainedMinimizationProblem):
    def __init__(self, constraint: cooper.Constraint) -> None:
        super().__init__()
        self.constraint = constraint

    def compute_cmp_state(self, measure: Callable[[], Measurement]) -> cooper.CMPState:
        loss, reading = measure()
        state = cooper.ConstraintState(violation=reading.value, constraint_features=reading.index)
        return cooper.CMPState(loss=loss, observed_constraints={self.constraint: state})


class CooperLagrangian:
    """Cooper's Lagrangian. Multipliers move first, which needs only one forward pass a step."""

    def __init__(
        self, dual_step: float, dual_optimizer: Callable[..., Optimizer] = torch.optim.SGD
    ) -> None:
        self.dual_optimizer = partial(dual_optimizer, lr=dual_step, maximize=True)

    def start(self, task: Task, optimizer: Optimizer, **formulation: Any) -> None:
        kind = ConstraintType.EQUALITY if task.equality else ConstraintType.INEQUALITY
        multiplier = (IndexedMultiplier if task.indexed else DenseMultiplier)(task.size)
        problem = _Problem(cooper.Constraint(kind, multiplier=multiplier, **formulation))
        self.optimizer = cooper.optim.AlternatingDualPrimalOptimizer(
            problem, optimizer, self.dual_optimizer(problem.dual_parameters())
        )

    def step(self, measure: Callable[[], Measurement]) -> None:
        self.optimizer.roll({"measure": measure})


class CooperAugmented(CooperLagrangian):
    """Cooper's augmented Lagrangian, whose penalties grow while their components are violated."""

    def start(self, task: Task, optimizer: Optimizer) -> None:
        coefficient = IndexedPenaltyCoefficient if task.indexed else DensePenaltyCoefficient
        super().start(
            task,
            optimizer,
            formulation_type=cooper.formulations.AugmentedLagrangian,
            penalty_coefficient=coefficient(torch.full((task.size,), PENALTY)),
        )
        # In Cooper 1.0.1, restarting indexed penalties fails on a shape mismatch.
        self.updater = MultiplicativePenaltyCoefficientUpdater(
            violation_tolerance=task.tolerance, has_restart=not task.indexed
        )

    def step(self, measure: Callable[[], Measurement]) -> None:
        state = self.optimizer.roll({"measure": measure}).cmp_state
        self.updater.step(state.observed_constraints)


class HumanCompatible:
    """The ALM of humancompatible-train."""

    def __init__(self, dual_step: float, penalty: float = 0.0) -> None:
        self.dual_step, self.penalty = dual_step, penalty

    def start(self, task: Task, optimizer: Optimizer) -> None:
        self.optimizer, self.size = optimizer, task.size
        self.dual = ALM(
            m=task.size,
            lr=self.dual_step,
            penalty=self.penalty,
            is_ineq=not task.equality,
            # The default range, ±100, could cut off the multipliers that a task needs.
            dual_range=(-math.inf, math.inf),
        )

    def step(self, measure: Callable[[], Measurement]) -> None:
        loss, (value, _, index) = measure()
        if index is not None:
            # ALM wants every component; a 0 leaves an unseen one's multiplier where it is.
            value = value.new_zeros(self.size).index_copy(0, index, value)
        self.optimizer.zero_grad()
        self.dual.forward_update(loss, value).backward()
        self.optimizer.step()


PEERS: dict[str, Callable[[float], Method]] = {
    "Cooper, SGD": CooperLagrangian,
    # At its default Kp = 0, nuPI is SGD again.
    "Cooper, nuPI": partial(CooperLagrangian, dual_optimizer=partial(cooper.optim.nuPI, Kp=10.0)),
    "Cooper, augmented": CooperAugmented,
    "humancompatible, no penalty": HumanCompatible,
    "humancompatible, penalty": partial(HumanCompatible, penalty=PENALTY),
}


class PeerResult(NamedTuple):
    """One peer on one task, at the dual step that did best on the first seed."""

    peer: str
    dual_step: float
    score: Score  # the median of each figure over the seeds
    feasible: bool  # whether that median is within tolerance


def peer_results(task: int) -> list[PeerResult]:
    """Read every peer's recorded result on the task with this number."""
    record = _load()["tasks"][str(task)]
    results = []
    for peer, runs in record["peers"].items():
        seeds = [_decode(run) for run in runs["seeds"]]
        score = Score(*(median(values) for values in zip(*seeds, strict=True)))
        feasible = score.violation <= record["tolerance"]
        results.append(PeerResult(peer, runs["dual_step"], score, feasible))
    return results


def best_peer(task: int) -> PeerResult | None:
    """Return the feasible peer with the lowest median objective, or None if none is feasible."""
    feasible = [result for result in peer_results(task) if result.feasible]
    return min(feasible, key=lambda result: result.score.objective, default=None)


def search(number: int) -> dict[str, Any]:
    """Tune every peer on one task, and return the record of all the runs."""
    task = TASKS[number](SEEDS[0])
    return {
        "name": task.name,
        "tolerance": task.tolerance,
        "versions": {package: version(package) for package in PACKAGES},
        "peers": {name: _tune(peer, TASKS[number], task.tolerance) for name, peer in PEERS.items()},
    }


def _tune(
    peer: Callable[[float], Method], make_task: Callable[[int], Task], tolerance: float
) -> dict[str, Any]:
    grid = {step: train(make_task(SEEDS[0]), peer(step)) for step in DUAL_STEPS}
    # Feasible runs tie on the first key; without any, the least violation wins.
    best = min(grid, key=lambda step: (max(grid[step].violation, tolerance), grid[step].objective))
    seeds = [grid[best], *(train(make_task(seed), peer(best)) for seed in SEEDS[1:])]
    return {
        "dual_step": best,
        "feasible_on_grid": grid[best].violation <= tolerance,
        "grid": {f"{step:g}": _encode(score) for step, score in grid.items()},
        "seeds": [_encode(score) for score in seeds],
    }


def _encode(score: Score) -> list[float | None]:
    # JSON has no infinity, so a run that diverged is written as nulls.
    return [float(f"{x:.7g}") if math.isfinite(x) else None for x in score if x is not None]


def _decode(figures: list[float | None]) -> list[float]:
    return [math.inf if x is None else x for x in figures]


def _load() -> dict[str, Any]:
    if not RESULTS.exists():
        return {"columns": Score._fields, "seeds": SEEDS, "tasks": {}}
    return json.loads(RESULTS.read_text())


def _save(number: int, record: dict[str, Any]) -> None:
    results = _load()
    results["tasks"][str(number)] = record
    # One run a line keeps the file short and its diffs readable.
    text = re.sub(
        r"\[\s+([^][]*?)\s+\]",
        lambda match: f"[{' '.join(match[1].split())}]",
        json.dumps(results, indent=1),
    )
    RESULTS.parent.mkdir(exist_ok=True)
    RESULTS.write_text(text + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", type=int, nargs="+", choices=TASKS, default=list(TASKS))
    for number in parser.parse_args().tasks:
        _save(number, search(number))
        print(f"task {number}: {best_peer(number) or 'no peer is feasible'}", flush=True)


if __name__ == "__main__":
    main()
