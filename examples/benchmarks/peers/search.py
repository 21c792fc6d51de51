"""Tune every peer on a case, and record each one's best setting."""

import dataclasses
import json
import math
import time
from collections.abc import Callable, Iterable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from statistics import median
from typing import Any

from examples.benchmarks.peers import record, sources
from examples.benchmarks.peers.roster import ALM, contenders, family_setting
from examples.benchmarks.peers.walk import DECADE, Walk
from examples.benchmarks.tasks import (
    HELD_OUT,
    MORE_SEEDS,
    SHORT_TASKS,
    Score,
    Task,
    is_thorough,
    make,
    number,
)
from examples.benchmarks.tasks.drawn import VARIANTS
from examples.benchmarks.training import medians, seeds_differ, standing

PACKAGES = ("torch", "cooper-optim", "humancompatible-train")

# Where the first peer's walk begins: (dual step, penalty). The others begin at its best.
STARTS = {
    1: (1e-2, 0.1),
    2: (1e-2, 0.1),
    3: (1e-2, 0.1),
    4: (1, 10),
    5: (1e-2, 1),
    6: (1e-4, 1e-3),
    7: (1, 10),
    8: (1e-3, 0.1),
    9: (1e-3, 1e-2),
    10: (1, 10),
    11: (0.1, 1),
    12: (0.1, 1),
    13: (100, 1e4),
    14: (1e-4, 1e-2),
    15: (0.1, 10),
    16: (0.1, 10),
    17: (1e-2, 1e-2),
    18: (0.1, 1),
    19: (1, 10),
    20: (1e-2, 1e-2),
    21: (1e-2, 1),
    22: (1e-2, 1),
    24: (316, 1e4),
    26: (0.316, 31.6),
    27: (0.1, 1),
    28: (0.1, 3.16),
    29: (1e-4, 1e-3),
    30: (1e-2, 0.1),
    31: (100, 1e3),
    34: (1, 10),
}
# Where a peer is known to do well far from the first one's best, in quarters of a decade.
OWN_STARTS = {(10, "Cooper, nuPI"): {"dual_step": 3, "gain": 7, "memory": -DECADE}}
# u = 0 meets the boundary condition, and would draw the walk away from the solution.
USELESS = {12: 0.5}
ALL = math.inf
BISECTIONS = 3
# Decades from its task's best step at which a variant's search begins. Too large a step can
# diverge, or shut every gate, and a walk finds no way down from such a plateau.
SCANNED = (-2, -1, 0, 1)


def _finalists(key: str) -> float:
    """How many of the leading peers are refined. The dearer a case's runs, the fewer."""
    if "@" in key or number(key) in {14, 18, 19, *HELD_OUT} or is_thorough(key):
        return ALL
    return 1 if number(key) == 12 else 2


class _Runs:
    """One case's runs, kept on disk so that a search can be resumed."""

    def __init__(self, key: str, task: Task, folder: Path) -> None:
        self.key, self.path = key, folder / f"{key}.jsonl"
        # Catches most changes to a task. After any other, delete the folder.
        self.stamp = [task.steps, task.lr, task.tolerance, record.encode(task.score())]
        folder.mkdir(parents=True, exist_ok=True)
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        runs = [run for run in map(json.loads, lines) if run["stamp"] == self.stamp]
        self.done = {run["name"]: run for run in runs}

    def get(
        self, peer: str, run: Callable[..., Score], setting: dict[str, float], seed: int
    ) -> Score:
        name = f"{peer} {setting} {seed}"
        if name not in self.done:
            task, start = make(self.key, seed), time.process_time()
            score = record.encode(run(task, **setting))
            seconds = round(time.process_time() - start, 2)
            self.done[name] = {"name": name, "score": score, "s": seconds, "stamp": self.stamp}
            with self.path.open("a") as file:
                print(json.dumps(self.done[name]), file=file)
        return record.decode(self.done[name]["score"])


def _start(key: str) -> tuple[float, float]:
    if key in VARIANTS:
        tuned = family_setting(key)
        return tuned["dual_step"], tuned["penalty"]
    return STARTS.get(number(key), (0.1, 1))


def _by_decades(key: str, task: Task, runs: _Runs) -> dict[str, Walk]:
    step, penalty = (round(DECADE * math.log10(x)) for x in _start(key))
    walks: dict[str, Walk] = {}
    for peer, (run, axes, _, fixed) in contenders(key).items():
        useless = USELESS.get(number(key), math.inf)
        walk = Walk(task, axes, partial(runs.get, peer, run), useless, dict(fixed))
        start = {"dual_step": step, "penalty": penalty, "gain": penalty, "derivative": penalty}
        start |= {"weight": penalty, "memory": 0, "growth": DECADE}
        start |= OWN_STARTS.get((number(key), peer), {})
        if run is sources.solve_notears:
            start["penalty"] = 0  # its authors' default
        none_feasible = all(other.standing[0] > 1 for other in walks.values())
        persist = _finalists(key) == ALL or (_finalists(key) > 1 and none_feasible)
        if key in VARIANTS:
            walk.scan((step + DECADE * decades,) for decades in SCANNED)
        walk.by_decades(tuple(start[axis.name] for axis in axes), persist)
        if peer == ALM and key not in VARIANTS:
            penalty, step = walk.best
        walks[peer] = walk
    return walks


def search(key: str, cache: Path) -> dict[str, Any]:
    """Tune every peer on one case, and return its record."""
    task = make(key)
    runs = _Runs(key, task, cache)
    peers = _tune(key, task, runs)
    if seeds_differ(_leader(task, peers), task.margin):
        if is_thorough(key):
            peers = _tune(key, dataclasses.replace(task, seeds=MORE_SEEDS), runs)
        elif key not in SHORT_TASKS:
            _add_seeds(key, peers, runs)
    return {
        "name": task.name,
        "tolerance": task.tolerance,
        "seconds_a_run": round(median(run["s"] for run in runs.done.values()), 1),
        "versions": ", ".join(f"{package} {version(package)}" for package in PACKAGES),
        "peers": peers,
    }


def _add_seeds(key: str, peers: dict[str, Any], runs: _Runs) -> None:
    """Run more seeds at each setting that was confirmed."""
    for peer, best in peers.items():
        if len(best["seeds"]) > 1:
            run = contenders(key)[peer][0]
            for seed in range(len(best["seeds"]), MORE_SEEDS):
                best["seeds"].append(record.encode(runs.get(peer, run, best["setting"], seed)))


def _leader(task: Task, peers: dict[str, Any]) -> list[Score]:
    """The runs of the best peer, or of the nearest to feasible."""
    runs = [[record.decode(run) for run in peer["seeds"]] for peer in peers.values()]
    return min(runs, key=lambda scores: standing(medians(scores), task.tolerance))


def _outclassed(key: str, walk: Walk, peers: dict[str, Any]) -> bool:
    """Whether to spare a variant's second peer the other seeds."""
    leader = [record.decode(run) for peer in peers.values() if peer for run in peer["seeds"]]
    return key in VARIANTS and bool(leader) and walk.standing >= max(map(walk.rank, leader))


def _tune(key: str, task: Task, runs: _Runs) -> dict[str, Any]:
    walks = _by_decades(key, task, runs)
    ranked = sorted(walks, key=lambda peer: walks[peer].standing)
    peers, to_beat = dict.fromkeys(walks), (math.inf, math.inf)
    for place, peer in enumerate(ranked):
        walk = walks[peer]
        hopeless = walk.standing[0] > 30 * walks[ranked[0]].standing[0]
        # A peer with one setting costs little to refine, and is the most sensitive to it.
        simple = len(walk.axes) == 1 and walk.standing[0] <= 3
        promising = place < _finalists(key) or simple or to_beat[0] > 1
        refined = promising and not hopeless and not walk.flat
        if refined:
            walk.refine()
        if refined and is_thorough(key):
            walk.bisect(BISECTIONS)
        point, scores = walk.best, [walk.tried[walk.best]]
        if walk.standing < to_beat or (refined and not _outclassed(key, walk, peers)):
            point, scores = walk.confirm()
            to_beat = min(to_beat, walk.rank(medians(scores)))
        peers[peer] = {
            "setting": walk.setting(point),
            "seeds": [record.encode(score) for score in scores],
            "settings_tried": len(walk.tried),
            "refined": refined,
            "tried": [record.encode(score)[:2] for score in walk.tried.values()],
        }
    return peers


def search_all(keys: Iterable[str], cache: Path) -> None:
    """Search each case in turn, and save its record at once."""
    for key in keys:
        record.save(key, search(key, cache))
        if best := record.best_peer(key):
            print(
                f"{key}: {best.score.objective:.4g}, by {best.peer} at {best.setting}", flush=True
            )
        else:
            print(f"{key}: no peer is feasible", flush=True)
