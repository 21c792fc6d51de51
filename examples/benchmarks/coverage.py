"""How often `audit` says "met" of a model whose true rates are just outside the bound."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

import torch_sdd as sdd
from torch_sdd import rates

CONFIDENCE, TRIALS, OUTSIDE = 0.95, 2000, 1e-4


class Case(NamedTuple):
    """Groups of these sizes, whose rows count towards the rate with these chances."""

    form: str
    sizes: Sequence[int]
    chances: Sequence[float]
    weighted: bool = False

    @property
    def name(self) -> str:
        sizes = (
            "+".join(map(str, self.sizes)) if len(self.sizes) < 4 else f"{len(self.sizes)} groups"
        )
        rows = f"{sizes}, weighted" if self.weighted else sizes
        return f"{self.form}, {rows}, {min(self.chances):g} to {max(self.chances):g}"

    def constraint(self) -> Any:
        count, low, high = len(self.sizes), min(self.chances), max(self.chances)
        if self.form == "gap":
            return rates.PositiveRate().gap(count) <= high - low - OUTSIDE
        if self.form == "ratio":
            return rates.PositiveRate().ratio(count) >= low / high + OUTSIDE
        return rates.Precision().each(count) >= low + OUTSIDE


_TEN = (30, 60, 100, 200, 300, 500, 500, 1000, 1000, 2000)
CASES = [
    Case("gap", (30, 2000), (0.5, 0.2)),
    Case("gap", (30, 30), (0.7, 0.3)),
    Case("gap", (30, 2000), (0.02, 0.3)),
    Case("gap", (2000, 2000), (0.25, 0.2)),
    Case("gap", (300, 2000), (0.3, 0.2), weighted=True),
    Case("gap", _TEN, (0.6, *[0.4] * 8, 0.2)),
    Case("ratio", (30, 2000), (0.2, 0.5)),
    Case("ratio", (30, 2000), (0.95, 0.6)),
    Case("ratio", (2000, 2000), (0.16, 0.2)),
    Case("ratio", (30, 100, 300, 1000, 2000), (0.25, 0.5, 0.5, 0.5, 0.6)),
    Case("ratio", _TEN, (*[0.5] * 8, 0.25, 0.7)),
    Case("precision", (30, 2000), (0.7, 0.95)),
    Case("precision", (2000, 2000), (0.9, 0.95)),
    Case("precision", (300, 2000), (0.8, 0.95), weighted=True),
    Case("precision", _TEN, (0.6, *[0.9] * 9)),
]


def called_met(case: Case, trials: int) -> int:
    random = np.random.default_rng(0)
    groups = np.repeat(np.arange(len(case.sizes)), case.sizes)
    chance, met = np.array(case.chances)[groups], 0
    weights = [torch.zeros(1, requires_grad=True)]
    opt = sdd.ConstrainedOptimizer(weights, {"c": case.constraint()}, lr=1.0)
    for _ in range(trials):
        # With weights, the rows that count are drawn a third as often, and weigh three times.
        heavy = 3.0 if case.weighted else 1.0
        counts = random.random(len(groups)) < chance / (chance + heavy * (1 - chance))
        said = random.random(len(groups)) < 0.8 if case.form == "precision" else counts
        inputs = {"logits": 4.0 * said - 2, "groups": groups, "targets": counts}
        inputs["sample_weight"] = np.where(counts, heavy, 1.0)
        met += bool(opt.audit(inputs.copy, confidence=CONFIDENCE))
    return met


def simulate(quick: bool) -> dict[str, dict[str, float]]:
    cases, trials = (CASES[:1], 5) if quick else (CASES, TRIALS)
    return {case.name: {"called met": called_met(case, trials) / trials} for case in cases}
