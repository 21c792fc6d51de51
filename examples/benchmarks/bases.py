"""A mean constraint on a small network, under base optimizers of many kinds."""

import dataclasses
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from functools import partial
from importlib import import_module
from io import StringIO
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim import Optimizer

from examples.benchmarks.ours import Ours
from examples.benchmarks.tasks.base import Base, Measurement, Reading, Score, Task, constant, seeded
from examples.benchmarks.training import train

TOLERANCE = 0.02


def _from(module: str, name: str, params: Iterable[Tensor], lr: float) -> Optimizer:
    # Imported late, since some are slow to load and only this part needs them.
    return getattr(import_module(module), name)(params, lr=lr)


def _lookahead(params: Iterable[Tensor], lr: float) -> Optimizer:
    return import_module("pytorch_optimizer").Lookahead(torch.optim.SGD(params, lr))


def _zero(params: Iterable[Tensor], lr: float) -> Optimizer:
    sharded = import_module("torch.distributed.optim").ZeroRedundancyOptimizer
    return sharded(list(params), torch.optim.SGD, lr=lr)


BASES: dict[str, tuple[Base, float]] = {
    "Adam": (torch.optim.Adam, 1e-2),
    "Prodigy": (partial(_from, "prodigyopt", "Prodigy"), 1.0),
    "D-Adaptation's Adam": (partial(_from, "dadaptation", "DAdaptAdam"), 1.0),
    "Lookahead(SGD)": (_lookahead, 0.05),
    "ZeroRedundancyOptimizer(SGD)": (_zero, 0.05),
    "Muon": (partial(_from, "torch.optim", "Muon"), 2e-2),
    "Lion": (partial(_from, "lion_pytorch", "Lion"), 1e-3),
    "schedule-free AdamW": (partial(_from, "schedulefree", "AdamWScheduleFree"), 1e-2),
}


def shifted_mean(seed: int) -> Task:
    """Fit targets whose mean is 0 with predictions whose mean is 0.5."""
    random = seeded(0)
    x = torch.randn(2048, 8, generator=random)
    y = (x @ torch.randn(8, generator=random) / 2).tanh()
    y += 0.1 * torch.randn(len(y), generator=random) - y.mean()
    # Muon takes matrices only, so a constant input stands in for the biases.
    x = F.pad(x, (0, 1), value=1.0)
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(9, 32, bias=False), nn.ReLU(), nn.Linear(32, 1, bias=False))

    def measure(rows: Tensor) -> Measurement:
        predictions = model(x[rows]).squeeze(1)
        return F.mse_loss(predictions, y[rows]), Reading(predictions.mean(0, keepdim=True) - 0.5)

    return Task(
        name="Shifted mean",
        seed=seed,
        model=model,
        measure=measure,
        equality=True,
        size=1,
        rows=len(y),
        batch_size=128,
        lr=1e-2,
        steps=1000,
        tolerance=TOLERANCE,
    )


@contextmanager
def _one_rank() -> Iterator[None]:
    with tempfile.TemporaryDirectory() as folder:
        store = dist.FileStore(str(Path(folder) / "store"), 1)
        dist.init_process_group("gloo", store=store, rank=0, world_size=1)
        try:
            yield
        finally:
            dist.destroy_process_group()


def run(name: str, seed: int = 0, steps: int | None = None, **options: Any) -> Score:
    """Train under one of `BASES`, and score the weights that a user would keep."""
    task, (build, lr) = shifted_mean(seed), BASES[name]
    task = dataclasses.replace(task, lr=lr, steps=steps or task.steps)
    # Some of these optimizers print as they start.
    with _one_rank() if build is _zero else nullcontext(), redirect_stdout(StringIO()):
        base = build(task.model.parameters(), lr)
        if not name.startswith("schedule-free"):
            return train(task, Ours(**options), base=lambda *_: base)
        base.train()
        raised = train(task, Ours(**options), base=lambda *_: base, schedule=constant).warnings
        base.eval()  # swaps in the averaged weights
        return task.score()._replace(warnings=raised)


def compare(quick: bool) -> dict[str, list[Score]]:
    if quick:
        return {"Adam": [run("Adam", steps=3)]}
    return {name: [run(name, seed) for seed in range(3)] for name in BASES}
