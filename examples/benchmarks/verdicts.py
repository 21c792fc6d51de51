"""How runs are judged: against their tolerance, against the best peer, and by their warnings."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

from examples.benchmarks.peers import best_peer
from examples.benchmarks.tasks import Score, make, number
from examples.benchmarks.training import medians

Runs = dict[str, list[Score]]  # case -> one score for each seed, from seed 0
Results = dict[str, Runs]  # variant -> runs

MARGIN = 0.01  # of the best peer's objective, unless the task states its own
FAR_BEHIND = 5  # margins
FAR_OUT = 3  # tolerances


class Terms(NamedTuple):
    """What a case is judged by."""

    name: str
    tolerance: float
    margin: float | None
    optimum: float | None


class Verdict(NamedTuple):
    """One case, by the median over its seeds."""

    score: Score
    tolerances: float  # the violation, in tolerances
    behind: float | None  # margins above the best peer; None if no peer is feasible

    @property
    def feasible(self) -> bool:
        return self.tolerances <= 1

    @property
    def met(self) -> bool:
        return self.feasible and (self.behind or 0) <= 1


class Alarms(NamedTuple):
    """Counts of single runs, and of those among them that warned."""

    far_out: int
    far_out_warned: int
    feasible: int
    feasible_warned: int


@cache
def terms(key: str) -> Terms:
    task = make(key)
    return Terms(task.name, task.tolerance, task.margin, task.optimum)


def judge(key: str, scores: Sequence[Score]) -> Verdict:
    """Judge a case's runs against the best peer's on the same seeds."""
    score, peer = medians(scores), best_peer(key)
    _, tolerance, margin, optimum = terms(key)
    behind = None
    if peer is not None:
        theirs = medians(peer.seeds[: len(scores)]).objective
        reference = max(theirs, -math.inf if optimum is None else optimum)
        behind = (score.objective - reference) / (margin or MARGIN * abs(reference))
    return Verdict(score, score.violation / tolerance, behind)


def by_task(runs: Mapping[str, Sequence[Score]]) -> dict[int, dict[str, Verdict]]:
    tasks: dict[int, dict[str, Verdict]] = {}
    for key, scores in runs.items():
        tasks.setdefault(number(key), {})[key] = judge(key, scores)
    return tasks


def met(runs: Mapping[str, Sequence[Score]]) -> set[int]:
    """The tasks all of whose cases in `runs` are met."""
    return {n for n, cases in by_task(runs).items() if all(v.met for v in cases.values())}


def alarms(results: Iterable[Runs]) -> Alarms:
    ends = [
        (score.violation / terms(key).tolerance, bool(score.warnings))
        for runs in results
        for key, scores in runs.items()
        for score in scores
    ]
    far_out = [warned for tolerances, warned in ends if tolerances > FAR_OUT]
    feasible = [warned for tolerances, warned in ends if tolerances <= 1]
    return Alarms(len(far_out), sum(far_out), len(feasible), sum(feasible))
