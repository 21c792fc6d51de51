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
from examples.benchmarks.tasks import Score, Task, make, number
from examples.benchmarks.training import Method, train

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
    12: (1, 10),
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
}
# A run of these takes several times the others', so only the leading peer is refined.
COSTLY = {12}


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


def search(key: str, cache: Path) -> dict[str, Any]:
    """Tune every peer on one case, and return its record."""
    task, costly = make(key), number(key) in COSTLY
    runs = _Runs(key, task, cache)
    step, penalty = (round(DECADE * math.log10(x)) for x in STARTS.get(number(key), (0.1, 1)))
    walks: dict[str, Walk] = {}
    for peer, (run, axes) in (PEERS | SOURCES.get(number(key), {})).items():
        walk = walks[peer] = Walk(task, axes, partial(runs.get, peer, run))
        start = {"dual_step": step, "penalty": penalty, "gain": penalty, "derivative": penalty}
        start |= {"memory": 0, "growth": DECADE}
        if run is sources.solve_notears:
            start["penalty"] = 0  # its authors' default
        walk.by_decades(tuple(start[axis.name] for axis in axes), persist=not costly)
        if len(walks) == 1:
            penalty, step = walk.best
    leader = min(walks.values(), key=lambda walk: walk.standing)
    peers = {}
    for peer, walk in walks.items():
        refined = walk is leader or (not costly and walk.standing[0] <= 30 * leader.standing[0])
        if refined:
            walk.refine()
        point, scores = walk.confirm()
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
