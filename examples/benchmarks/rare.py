"""Rates with rare positives, on generated rows: a linear model, under Adam with cosine decay.

There are 100,000 rows of eight Gaussian features, which are shifted in the positive rows.
"""

import math
import warnings
from collections.abc import Mapping
from itertools import islice, product
from typing import Any

import torch
import torch.nn.functional as F
from sklearn.metrics import fbeta_score, precision_recall_curve, precision_score, recall_score
from torch import Tensor

import torch_sdd as sdd
from examples.benchmarks.census import Table, rows_of
from examples.benchmarks.data import batches
from torch_sdd import rates

Figures = dict[str, dict[str, Any]]

ROWS, SHIFT, RATE = 100_000, 1.2, 0.05
SHARES = 0.1, 0.01, 0.003
STEPS = {16: 12_500, 64: 4700, 512: 2000}  # For each batch size: 2, 3 and 10 passes.
# Each is above the free model's. At 10%, its precision is over 0.9 already.
FLOORS = {0.1: 0.95, 0.01: 0.9, 0.003: 0.9}
TOLERANCE, KEPT = 0.03, 0.9


def generated(share: float, seed: int, rows: int = ROWS, shift_lost: float = 0.0) -> Table:
    """Group 1's positives are shifted by `shift_lost` less than group 0's."""
    random = torch.Generator().manual_seed(seed)
    targets = (torch.rand(rows, generator=random) < share).float()
    groups = torch.randint(2, (rows,), generator=random)
    shift = targets * (SHIFT - shift_lost * groups)
    x = torch.randn(rows, 8, generator=random) + shift[:, None]
    if shift_lost:
        x = torch.cat([x, groups[:, None]], 1)
    return {"x": x, "targets": targets, "groups": groups}


def trained(
    data: Table, constraints: Mapping[str, Any], size: int, steps: int, seed: int, lr: float = RATE
) -> Tensor:
    """The logits of all the rows."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    model = torch.nn.Linear(data["x"].shape[1], 1)
    opt: Any = torch.optim.Adam(model.parameters(), lr=lr, fused=True)
    if constraints:
        opt = sdd.ConstrainedOptimizer(opt, constraints, total_steps=steps)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=sdd.ConstraintWarning)
        for rows in islice(batches(len(data["x"]), size, seed), steps):
            batch = rows_of(data, rows)
            logits = model(batch.pop("x")).squeeze(1)
            loss = F.binary_cross_entropy_with_logits(logits, batch["targets"])
            opt.zero_grad()
            (opt.augment(loss, logits=logits, **batch) if constraints else loss).backward()
            opt.step()
            schedule.step()
    return model(data["x"]).squeeze(1).detach()


def recall_to_match(targets: Tensor, free: Tensor, floor: float) -> float:
    """The free model's own recall if it meets the floor, and else that of its best threshold."""
    if precision_score(targets, free > 0, zero_division=0) >= floor:
        return recall_score(targets, free > 0)
    precision, recall, _ = precision_recall_curve(targets, free)
    return recall[precision >= floor].max()


def precision_floors(quick: bool) -> Figures:
    found = {}
    for share, size in islice(product(SHARES, STEPS), 1 if quick else None):
        floor, steps, precisions, kept, met = FLOORS[share], 3 if quick else STEPS[size], [], [], 0
        for seed in range(1 if quick else 5):
            data = generated(share, seed)
            targets, free = data["targets"], trained(data, {}, size, steps, seed)
            said = trained(data, {"floor": rates.Precision() >= floor}, size, steps, seed) > 0
            precisions.append(precision_score(targets, said, zero_division=0))
            kept.append(recall_score(targets, said) / (recall_to_match(targets, free, floor) or 1))
            error = math.sqrt(floor * (1 - floor) / max(int(said.sum()), 1))
            met += int(precisions[-1] >= floor - max(TOLERANCE, error) and kept[-1] >= KEPT)
        found[f"{share:.1%} positives, batches of {size}"] = {
            "floor": floor,
            "least precision": min(precisions),
            "most": max(precisions),
            "least share of the recall": min(kept),
            "seeds that meet both": met,
        }
    return found


def other_rates(quick: bool) -> Figures:
    """The free model's figure, and the range of three seeds' under each bound."""

    def f2(data: Table, said: Tensor) -> float:
        return fbeta_score(data["targets"], said, beta=2, zero_division=0)

    def recall(data: Table, said: Tensor) -> float:
        return recall_score(data["targets"], said)

    def gap(data: Table, said: Tensor) -> float:
        first, second = (
            precision_score(data["targets"][own], said[own], zero_division=0)
            for own in (data["groups"] == 0, data["groups"] == 1)
        )
        return abs(first - second)

    cases = {
        "F2 ≥ 0.74": (0.01, 64, rates.FScore(2) >= 0.74, f2),
        "F2 ≥ 0.62": (0.003, 16, rates.FScore(2) >= 0.62, f2),
        "precision gap ≤ 0.02": (0.01, 64, rates.Precision().gap(2) <= 0.02, gap),
        "precision gap ≤ 0.05": (0.003, 16, rates.Precision().gap(2) <= 0.05, gap),
        "recall ≥ 0.85": (0.01, 64, rates.Recall() >= 0.85, recall),
        "recall ≥ 0.8": (0.003, 16, rates.Recall() >= 0.8, recall),
    }
    found = {}
    for name, (share, size, bound, figure) in islice(cases.items(), 1 if quick else None):
        steps, free, ours, recalls = 3 if quick else STEPS[size], [], [], []
        for seed in range(1 if quick else 3):
            data = generated(share, seed, shift_lost=0.3 if figure is gap else 0.0)
            free.append(figure(data, trained(data, {}, size, steps, seed) > 0))
            said = trained(data, {"bound": bound}, size, steps, seed) > 0
            ours.append(figure(data, said))
            recalls.append(recall(data, said))
        found[f"{name}, {share:.1%} positives, batches of {size}"] = {
            "free": sum(free) / len(free),
            "least": min(ours),
            "most": max(ours),
            "least recall": min(recalls),
        }
    return found
