"""Constraints on rates, on Adult: where they end, and what the usual alternatives achieve."""

from collections.abc import Callable, Sequence
from statistics import mean
from typing import Any

import fairret.loss
import fairret.statistic
import torch.nn.functional as F
from fairlearn.metrics import demographic_parity_difference
from sklearn.metrics import precision_recall_curve, precision_score, recall_score, roc_auc_score
from torch import Tensor

from examples.benchmarks.census import Run, Table, cross_entropy, table
from examples.benchmarks.data import load_adult
from torch_sdd import rates

Figures = dict[str, dict[str, Any]]

_SHARE, _ALARMS = rates.PositiveRate(), rates.FalsePositiveRate()
_BY_RACE = _SHARE.bind(groups="race")
NEEDS = {
    "precision ≥ 0.9": ("income", [rates.Precision() >= 0.9]),
    "recall ≥ 0.8": ("income", [rates.Recall() >= 0.8]),
    "F1 ≥ 0.7": ("income", [rates.FScore() >= 0.7]),
    "false positive rate ≤ 0.05 for each sex": ("income", [_ALARMS.each(2) <= 0.05]),
    "the same for each race": ("income", [_ALARMS.each(5).bind(groups="race") <= 0.05]),
    "churn ≤ 0.1": ("income", [rates.Churn() <= 0.1]),
    "80% rule over the sexes": ("income", [_SHARE.ratio(2) >= 0.8]),
    "80% rule over five races": ("income", [_BY_RACE.ratio(5) >= 0.8]),
    "gaps ≤ 0.02 by sex and by race": ("income", [_SHARE.gap(2) <= 0.02, _BY_RACE.gap(5) <= 0.02]),
    "gap ≤ 0.05 in four classes": ("classes", [rates.PositiveRate(num_classes=4).gap(2) <= 0.05]),
    "regression gap ≤ 0.1": ("hours", [rates.Mean(lambda logits: logits).gap(2) <= 0.1]),
}
FLOOR, GAP, AUC_GAP = 0.9, 0.02, 0.015
_REGULARISERS = {"NormLoss": fairret.loss.NormLoss, "LSELoss": fairret.loss.LSELoss}


def _squared_error(outputs: Tensor, batch: Table) -> Tensor:
    return F.mse_loss(outputs, batch["targets"])


def reach(quick: bool) -> Figures:
    """How far beyond its bound each need ends on the training rows, for each seed."""
    found = {}
    for name, (target, constraints) in list(NEEDS.items())[: 1 if quick else None]:
        data, named = table(load_adult()[0], target), dict(zip("ab", constraints, strict=False))
        loss = _squared_error if target == "hours" else cross_entropy
        runs = [Run(data, named, seed, 3 if quick else 1500, loss=loss) for seed in range(3)]
        found[name] = {f"seed {seed}": run.worst(data) for seed, run in enumerate(runs)}
    return found


def auc_gap(quick: bool) -> Figures:
    """Each sex's AUC on the training rows, by scikit-learn."""
    data, found = table(load_adult()[0]), {}
    runs = {"free, seed 0": (0, {})}
    for seed in range(1 if quick else 5):
        runs[f"seed {seed}"] = seed, {"gap": rates.AUC().gap(2) <= AUC_GAP}
    for name, (seed, constraints) in runs.items():
        run = Run(data, constraints, seed, 3 if quick else 1500)
        logits, sexes = run.logits(data), (data["groups"] == 0, data["groups"] == 1)
        low, high = sorted(roc_auc_score(data["targets"][own], logits[own]) for own in sexes)
        found[name] = {"gap": high - low, "lower AUC": low, "accuracy": run.accuracy(data)}
    return found


def _means(
    runs: Sequence[Run], score: Callable[[Run], list[float]], names: list[str]
) -> dict[str, float]:
    return dict(zip(names, map(mean, zip(*map(score, runs), strict=True)), strict=True))


def against_a_threshold(quick: bool) -> Figures:
    """The precision floor, against a free model whose threshold gives the most recall under it."""
    parts, seeds, steps = (
        list(map(table, load_adult())),
        range(1 if quick else 3),
        3 if quick else 1500,
    )

    def tuned(run: Run) -> float:
        precision, recall, cuts = precision_recall_curve(parts[0]["targets"], run.logits(parts[0]))
        return cuts[(recall * (precision >= FLOOR))[:-1].argmax()]

    def score(run: Run, cut: float = 0.0) -> list[float]:
        pairs = [(part["targets"], run.logits(part) >= cut) for part in parts]
        return [
            f(*pair, zero_division=0) for pair in pairs for f in (precision_score, recall_score)
        ]

    names = ["precision", "recall", "held-out precision", "held-out recall"]
    ours = [Run(parts[0], {"floor": rates.Precision() >= FLOOR}, seed, steps) for seed in seeds]
    free = [Run(parts[0], {}, seed, steps) for seed in seeds]
    return {
        "torch_sdd": _means(ours, score, names),
        "tuned threshold": _means(free, lambda run: score(run, tuned(run)), names),
    }


def against_fairret(quick: bool) -> Figures:
    """Parity, against each of fairret's regularisers at the least strength that gives our gap."""
    parts, seeds, steps = (
        list(map(table, load_adult())),
        range(1 if quick else 3),
        3 if quick else 1500,
    )

    def gap(run: Run, part: Table) -> float:
        said = (run.logits(part) > 0).long()
        return demographic_parity_difference(
            part["targets"], said, sensitive_features=part["groups"].numpy()
        )

    def score(run: Run) -> list[float]:
        return [figure for part in parts for figure in (run.accuracy(part), gap(run, part))]

    def searched(kind: Any, seed: int, allowed: float) -> Run:
        regulariser = kind(fairret.statistic.PositiveRate())
        low, high, best = 0.01, 10.0, None
        for _ in range(1 if quick else 9):
            strength = (low * high) ** 0.5

            def loss(logits: Tensor, batch: Table, strength: float = strength) -> Tensor:
                penalty = regulariser(logits[:, None], F.one_hot(batch["groups"], 2).float())
                return cross_entropy(logits, batch) + strength * penalty

            run = Run(parts[0], {}, seed, steps, loss=loss)
            is_fair = gap(run, parts[0]) <= allowed
            low, high, best = (low, strength, run) if is_fair else (strength, high, best)
        return best or run

    names = ["accuracy", "gap", "held-out accuracy", "held-out gap"]
    ours = [Run(parts[0], {"parity": _SHARE.gap(2) <= GAP}, seed, steps) for seed in seeds]
    found = {"torch_sdd": _means(ours, score, names)}
    for name, kind in _REGULARISERS.items():
        # A little slack, so that the search's coarseness does not count against the peer.
        runs = [searched(kind, seed, gap(ours[seed], parts[0]) + 0.001) for seed in seeds]
        found[f"fairret, {name}"] = _means(runs, score, names)
    return found
