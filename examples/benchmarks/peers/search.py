"""Tune every peer on a case, and record each one's best setting."""

import json
import math
import time
from collections.abc import Callable, Iterable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from examples.benchmarks.peers import libraries, record, sources
from examples.benchmarks.peers.walk import DECADE, Axis, Walk
from examples.benchmarks.tasks import HELD_OUT, Score, Task, make, number
from examples.benchmarks.training import Method, medians, train

PACKAGES = ("torch", "cooper-optim", "humancompatible-train")


class _Contender(NamedTuple):
    run: Callable[..., Score]  # (task, **setting)
    axes: tuple[Axis, ...]


def _trained(method: Callable[..., Method], *axes: Axis) -> _Contender:
    return _Contender(lambda task, **given: train(task, method(**given), stop_diverged=True), axes)


_STEP, _PENALTY, _GAIN = Axis("dual_step"), Axis("penalty"), Axis("gain")
# The lower limits keep smoothing and growth on. Without them these two would repeat the first.
_MEMORY, _GROWTH = Axis("memory", DECADE, -DECADE), Axis("growth", 2 * DECADE, -DECADE)
PEERS = {
    "humancompatible, ALM": _trained(libraries.HumanCompatible, _PENALTY, _STEP),
    "Cooper, nuPI": _trained(libraries.CooperNuPI, _GAIN, _STEP, _MEMORY),
    "Cooper, augmented": _trained(libraries.CooperAugmented, _PENALTY, _STEP, _GROWTH),
    "Cooper, SGD": _trained(libraries.CooperLagrangian, _STEP),
}
UNWEIGHTED = {"Cooper, SGD, no row weights": _trained(libraries.CooperUnweighted, _STEP)}
SOURCES = {
    12: {"AL-PINNs": _trained(sources.AugmentedPinn, _PENALTY, _STEP)},
    13: {"NOTEARS, L-BFGS-B": _Contender(sources.solve_notears, (_PENALTY,))},
    17: {
        "PID Lagrangian": _trained(sources.PidLagrangian, _GAIN, _STEP, Axis("derivative", DECADE))
    },
}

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
}
# Where a peer is known to do well far from the first one's best, in quarters of a decade.
OWN_STARTS = {(10, "Cooper, nuPI"): {"dual_step": 3, "gain": 7, "memory": -DECADE}}
# u = 0 meets the boundary condition, and would draw the walk away from the solution.
USELESS = {12: 0.5}
ALL = math.inf


def _finalists(key: str) -> float:
    """How many of the leading peers are refined. The dearer a case's runs, the fewer."""
    if "@" in key or number(key) in {14, 18, 19, *HELD_OUT}:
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


def _by_decades(key: str, task: Task, runs: _Runs) -> dict[str, Walk]:
    step, penalty = (round(DECADE * math.log10(x)) for x in STARTS.get(number(key), (0.1, 1)))
    walks: dict[str, Walk] = {}
    peers = PEERS | SOURCES.get(number(key), {})
    if task.measure_all()[1].weight is not None:
        peers |= UNWEIGHTED
    for peer, (run, axes) in peers.items():
        walk = Walk(task, axes, partial(runs.get, peer, run), USELESS.get(number(key), math.inf))
        start = {"dual_step": step, "penalty": penalty, "gain": penalty, "derivative": penalty}
        start |= {"memory": 0, "growth": DECADE}
        start |= OWN_STARTS.get((number(key), peer), {})
        if run is sources.solve_notears:
            start["penalty"] = 0  # its authors' default
        none_feasible = all(other.standing[0] > 1 for other in walks.values())
        persist = _finalists(key) == ALL or (_finalists(key) > 1 and none_feasible)
        walk.by_decades(tuple(start[axis.name] for axis in axes), persist)
        if not walks:
            penalty, step = walk.best
        walks[peer] = walk
    return walks


def search(key: str, cache: Path) -> dict[str, Any]:
    """Tune every peer on one case, and return its record."""
    task = make(key)
    runs = _Runs(key, task, cache)
    walks = _by_decades(key, task, runs)
    ranked = sorted(walks, key=lambda peer: walks[peer].standing)
    peers, to_beat = dict.fromkeys(walks), (math.inf, math.inf)
    for place, peer in enumerate(ranked):
        walk = walks[peer]
        hopeless = walk.standing[0] > 30 * walks[ranked[0]].standing[0]
        # A peer with one setting costs little to refine, and is the most sensitive to it.
        simple = len(walk.axes) == 1 and walk.standing[0] <= 3
        refined = not hopeless and (place < _finalists(key) or simple or to_beat[0] > 1)
        if refined:
            walk.refine()
        point, scores = walk.best, [walk.tried[walk.best]]
        if refined or walk.standing < to_beat:
            point, scores = walk.confirm()
            to_beat = min(to_beat, walk.rank(medians(scores)))
        peers[peer] = {
            "setting": walk.setting(point),
            "seeds": [record.encode(score) for score in scores],
            "settings_tried": len(walk.tried),
            "refined": refined,
        }
    return {
        "name": task.name,
        "tolerance": task.tolerance,
        "seconds_a_run": round(median(run["s"] for run in runs.done.values()), 1),
        "versions": ", ".join(f"{package} {version(package)}" for package in PACKAGES),
        "peers": peers,
    }


def search_all(keys: Iterable[str], cache: Path) -> None:
    """Search each case in turn, and save its record at once."""
    for key in keys:
        record.save(key, search(key, cache))
        print(f"{key}: {record.best_peer(key) or 'no peer is feasible'}", flush=True)
