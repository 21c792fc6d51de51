"""What a step costs in time and memory, and how that grows with the number of components.

Times are this process's CPU time on one thread. Methods take turns, so that they share whatever
else the machine is doing.
"""

import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

import torch_sdd as sdd
from examples.benchmarks.ours import Ours
from examples.benchmarks.peers import CooperLagrangian, HumanCompatible
from examples.benchmarks.tasks import TASKS

Step = Callable[[], None]


def _milliseconds(steps: dict[str, Step], count: int, turn: int) -> dict[str, float]:
    totals = dict.fromkeys(steps, 0.0)
    for _ in range(count // turn):
        for name, step in steps.items():
            start = time.process_time()
            for _ in range(turn):
                step()
            totals[name] += time.process_time() - start
    return {name: 1e3 * total / count for name, total in totals.items()}


def _small(method: Any) -> Step:
    task = TASKS[1](0)
    method.start(task, torch.optim.Adam(task.model.parameters(), task.lr))
    rows = task.batches()
    return lambda: method.step(partial(task.measure, next(rows)))


def _large(width: int, by_hand: bool) -> Step:
    """An MLP whose mean score is held at a target."""
    torch.manual_seed(0)
    hidden = [layer for _ in range(2) for layer in (nn.Linear(width, width), nn.ReLU())]
    model = nn.Sequential(nn.Linear(128, width), nn.ReLU(), *hidden, nn.Linear(width, 1))
    adam = torch.optim.Adam(model.parameters(), 1e-4)
    multiplier = torch.zeros(())

    def excess(logits: torch.Tensor) -> torch.Tensor:
        return logits.sigmoid().mean() - 0.3

    opt = adam if by_hand else sdd.ConstrainedOptimizer(adam, {"rate": excess})

    def step() -> None:
        x = torch.randn(128, 128)
        logits = model(x).squeeze(1)
        loss = F.binary_cross_entropy_with_logits(logits, x[:, 0].sigmoid())
        opt.zero_grad()
        if by_hand:
            h = excess(logits)
            multiplier.add_(h.detach(), alpha=0.1)
            (loss + multiplier * h).backward()
        else:
            opt.augment(loss, logits=logits).backward()
        opt.step()

    return step


def _dense(size: int) -> Step:
    x = torch.zeros(size, requires_grad=True)
    target = torch.linspace(-1, 1, size)
    constraint = sdd.Inequality(lambda: x - target)
    opt = sdd.ConstrainedOptimizer(torch.optim.Adam([x], 1e-2), {"below": constraint})

    def step() -> None:
        opt.zero_grad()
        opt.augment(x.square().sum()).backward()
        opt.step()

    return step


def _indexed(size: int) -> Step:
    model = nn.Linear(16, 1)
    constraint = sdd.Inequality(lambda out, rows: sdd.Observation(out - 1, index=rows), size=size)
    opt = sdd.ConstrainedOptimizer(torch.optim.Adam(model.parameters(), 1e-2), {"cap": constraint})

    def step() -> None:
        out = model(torch.randn(256, 16)).squeeze(1)
        opt.zero_grad()
        opt.augment((out - 2).square().mean(), out=out, rows=torch.randint(size, (256,))).backward()
        opt.step()

    return step


def _resident(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def _grow(make: Callable[[], Step], steps: int) -> float:
    torch.set_num_threads(1)
    for by_hand in (True, False):  # Loads the code that both methods use.
        warm_up = _large(4, by_hand)
        for _ in range(10):
            warm_up()
    before = _resident("VmRSS")
    step = make()
    for _ in range(steps):
        step()
    return _resident("VmHWM") - before


def _megabytes(make: Callable[[], Step], steps: int) -> float:
    """The growth in peak resident memory, in a process of its own. Needs Linux."""
    # Makes the child's allocator give freed tensors back, so that the peak is of live ones.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_grow, make, steps).result()


def measure(quick: bool) -> dict[str, dict[str, float]]:
    torch.set_num_threads(1)
    methods = {"torch_sdd": Ours, "humancompatible-train": partial(HumanCompatible, 0.01)}
    methods["Cooper"] = partial(CooperLagrangian, 0.01)
    small = {name: _small(method()) for name, method in methods.items()}
    results = {"small MLP, ms": _milliseconds(small, *((2, 1) if quick else (1500, 30)))}
    if quick:
        return results
    large = {"torch_sdd": partial(_large, 2200, False), "by hand": partial(_large, 2200, True)}
    sizes = {f"{size:,}": size for size in (100_000, 1_000_000)}
    dense = {name: partial(_dense, size) for name, size in sizes.items()}
    indexed = {name: partial(_indexed, size) for name, size in sizes.items()}
    # Probes are most frequent at first, so a short run is timed as well as a whole one.
    steps = {name: make() for name, make in large.items()}
    early, late = _milliseconds(steps, 500, 4), _milliseconds(steps, 1000, 4)
    results["10 million weights, ms"] = {name: (early[name] + 2 * late[name]) / 3 for name in steps}
    results["the same, first 500 steps"] = early
    results["10 million weights, MB"] = {name: _megabytes(make, 34) for name, make in large.items()}
    for title, makers in (("dense components", dense), ("indexed components", indexed)):
        steps = {name: make() for name, make in makers.items()}
        results[f"{title}, ms"] = _milliseconds(steps, 1500, 30)
        results[f"{title}, MB"] = {name: _megabytes(make, 300) for name, make in makers.items()}
    return results
