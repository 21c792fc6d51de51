"""How often `audit` says "met" of means, callables, and rows that are weighted or not independent.

Each case knows its true value. A false "met" is counted with the bound just on the wrong side of
it, and the power with the bound some way on the right side.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.stats import norm
from torch import Tensor
from torch.utils.data import DataLoader, RandomSampler

import torch_sdd as sdd
from torch_sdd import rates

CONFIDENCE, TRIALS, OUTSIDE = 0.95, 500, 1e-4
Columns = dict[str, Any]


class Case(NamedTuple):
    at_most: Callable[[float], Any]  # The constraint, given its bound.
    draw: Callable[[np.random.Generator], Columns]
    truth: float
    room: float  # How far inside the bound the truth is, for the power.
    cluster: str | None = None
    redraws: int = 0  # How many rows the loader draws with replacement; 0 to read each once.


def mean(ends: tuple[float, float] | None = None) -> Callable[[float], Any]:
    return lambda bound: rates.Mean(lambda v: v, range=ends) <= bound


def rate(bound: float) -> Any:
    return rates.PositiveRate() <= bound


def gap(bound: float) -> Any:
    return rates.PositiveRate().gap(2) <= bound


def callable_of(statistic: Callable[[Tensor], Tensor]) -> Callable[[float], Any]:
    return lambda bound: sdd.Inequality(lambda v: statistic(v) - bound)


def exact_share(bound: float) -> Any:
    def h(v: Tensor) -> sdd.Observation:
        return sdd.Observation(v.sigmoid().mean() - bound, exact=(v > 0).double().mean() - bound)

    return sdd.Inequality(h)


def indexed(bound: float) -> Any:
    """Two components, each of which is the mean of the rows that carry its number."""

    def h(v: Tensor, index: Tensor) -> sdd.Observation:
        return sdd.Observation(v - bound, index=index)

    return sdd.Inequality(h, size=2)


def values(draw: Callable[[np.random.Generator], Any]) -> Callable[[np.random.Generator], Columns]:
    return lambda random: {"v": draw(random)}


def decisions(said: Any) -> Any:
    return 4.0 * said - 2


def sequences(random: np.random.Generator, alike: bool) -> Columns:
    said = random.random((50, 1 if alike else 32)) < 0.3
    return {"logits": decisions(said) + np.zeros((50, 32)), "mask": np.ones((50, 32), dtype=bool)}


def people(random: np.random.Generator, chance: float = 0.3) -> Columns:
    person = random.permutation(np.arange(200).repeat(10))
    return {"logits": decisions(random.random(200) < chance)[person], "person": person}


def uneven_people(random: np.random.Generator) -> Columns:
    visits = np.ceil(random.lognormal(1, 1.2, 200)).astype(int)
    person = np.arange(200).repeat(visits)
    said = random.random(len(person)) < random.beta(0.3, 0.7, 200)[person]
    return {"logits": decisions(said), "person": person}


def opposed_pairs(random: np.random.Generator) -> Columns:
    """Each pair has a row in either group, and where one is high the other is low."""
    u = random.random(300)
    said = np.concatenate([u < 0.55, u > 0.55])
    return {
        "logits": decisions(said),
        "groups": np.arange(600) // 300,
        "pair": np.arange(600) % 300,
    }


def weighted(random: np.random.Generator, rows: int, spread: float, cut: float) -> Columns:
    """The heaviest rows are the positive ones. The weighted rate is 1 - Φ(cut - spread)."""
    z = random.normal(size=rows)
    return {"logits": decisions(z > cut), "sample_weight": np.exp(spread * z)}


def two_groups(random: np.random.Generator) -> Columns:
    index = np.arange(400) % 2
    return {"v": random.normal(size=400) - index, "index": index}


def auc(bound: float) -> Any:
    """A floor, stated as a ceiling on the share of pairs in the wrong order."""
    return rates.AUC() >= 1 - bound


def scored(random: np.random.Generator, positives: int, rows: int, spread: float = 1) -> Columns:
    """The positives lie 2 higher, so Φ(-2 / √(1 + spread²)) of the pairs are in the wrong order."""
    targets = np.arange(rows) < positives
    noise = random.normal(size=rows)
    return {"logits": np.where(targets, 2 + spread * noise, noise), "targets": targets}


def hidden_positives(random: np.random.Generator) -> Columns:
    """Most positives outscore every negative, and 3% of them none."""
    targets = np.arange(1000) < 50
    shift = np.where(random.random(1000) < 0.03, -2, 2)
    return {"logits": random.random(1000) + targets * shift, "targets": targets}


def scored_people(random: np.random.Generator) -> Columns:
    person = np.arange(200).repeat(10)
    return {name: x[person] for name, x in scored(random, 60, 200).items()} | {"person": person}


def scored_groups(random: np.random.Generator) -> Columns:
    first, second = scored(random, 100, 500), scored(random, 100, 500, spread=2)
    both = {name: np.concatenate([first[name], second[name]]) for name in first}
    return both | {"groups": np.arange(1000) // 500}


def _rare_cost(random: np.random.Generator) -> Any:
    return 100.0 * (random.random(100) < 0.01)


def _lognormal(random: np.random.Generator, rows: int = 1000, spread: float = 2.0) -> Any:
    return np.exp(spread * random.normal(size=rows))


_CAP = 1000.0
_CAPPED_MEAN = math.exp(2) * norm.cdf(math.log(_CAP) / 2 - 2) + _CAP * norm.sf(math.log(_CAP) / 2)
_NORMAL = values(lambda random: random.normal(size=2000))
_EVEN = values(lambda random: random.random(500))
_DISORDER, _WIDE_DISORDER = norm.cdf(-2 / 2**0.5), norm.cdf(-2 / 5**0.5)

CASES = {
    "mean, 100 in 1% of 100 rows": Case(mean(), values(_rare_cost), 1, 10),
    "the same, range (0, 100)": Case(mean((0, 100)), values(_rare_cost), 1, 10),
    "mean of exp(2z), 1,000 rows": Case(mean(), values(_lognormal), math.exp(2), 15),
    "the same cut at 1,000, range (0, 1000)": Case(
        mean((0, _CAP)), values(lambda r: _lognormal(r).clip(0, _CAP)), _CAPPED_MEAN, 15
    ),
    "mean of exp(z), 500 rows": Case(
        mean(), values(partial(_lognormal, rows=500, spread=1)), math.exp(0.5), 0.5
    ),
    "mean of 200 exponential values": Case(
        mean(), values(lambda r: r.exponential(size=200)), 1, 0.3
    ),
    "mean of 2,000 normal values": Case(mean(), _NORMAL, 0, 0.15),
    "the same, range (-10, 10)": Case(mean((-10, 10)), _NORMAL, 0, 0.15),
    "the same, as a callable": Case(callable_of(torch.mean), _NORMAL, 0, 0.15),
    "callable, max of 500": Case(callable_of(torch.max), _EVEN, 1, 0.1),
    "callable, 99% quantile of 300": Case(
        callable_of(lambda v: v.quantile(0.99)),
        values(lambda r: r.normal(size=300)),
        norm.ppf(0.99),
        1,
    ),
    "callable, median of 500": Case(callable_of(lambda v: v.quantile(0.5)), _EVEN, 0.5, 0.1),
    "callable, deviation of 500": Case(callable_of(torch.std), _EVEN, 12**-0.5, 0.03),
    "exact=, a share of 1% of 100": Case(exact_share, values(_rare_cost), 0.01, 0.1),
    "index=, two means of 200": Case(indexed, two_groups, 0, 0.3),
    "rate, 50 sequences of 32 alike tokens": Case(rate, partial(sequences, alike=True), 0.3, 0.25),
    "the same, independent tokens": Case(rate, partial(sequences, alike=False), 0.3, 0.07),
    "rate, 200 people with 10 alike rows, cluster": Case(rate, people, 0.3, 0.12, "person"),
    "the same, undeclared": Case(rate, lambda r: {"logits": people(r)["logits"]}, 0.3, 0.12),
    "rate, 200 people with uneven visits, cluster": Case(rate, uneven_people, 0.3, 0.25, "person"),
    "gap, 300 opposed pairs, cluster": Case(gap, opposed_pairs, 0.1, 0.2, "pair"),
    "rate, 1,000 draws with replacement from 200": Case(
        rate, lambda r: {"logits": decisions(r.random(200) < 0.3)}, 0.3, 0.2, redraws=1000
    ),
    "rate, weights exp(2z), 1,000 rows": Case(
        rate, partial(weighted, rows=1000, spread=2, cut=2), 0.5, 0.4
    ),
    "rate, weights exp(1.5z), 300 rows": Case(
        rate, partial(weighted, rows=300, spread=1.5, cut=2), norm.sf(0.5), 0.4
    ),
    "AUC, 500 positives in 1,000": Case(
        auc, partial(scored, positives=500, rows=1000), _DISORDER, 0.04
    ),
    "AUC, 20 positives in 2,000": Case(
        auc, partial(scored, positives=20, rows=2000, spread=2), _WIDE_DISORDER, 0.3
    ),
    "AUC, 3% of 50 positives score lowest": Case(auc, hidden_positives, 0.03, 0.12),
    "AUC, 200 people with 10 alike rows, cluster": Case(
        auc, scored_people, _DISORDER, 0.1, "person"
    ),
    "AUC gap, 100 positives in each 500": Case(
        lambda bound: rates.AUC().gap(2) <= bound, scored_groups, _WIDE_DISORDER - _DISORDER, 0.12
    ),
}


def verdicts(case: Case, bounds: list[float], seed: int) -> list[bool]:
    """Whether one draw of the rows is called met, under each bound."""
    columns = {k: torch.from_numpy(x) for k, x in case.draw(np.random.default_rng(seed)).items()}
    rows = range(len(next(iter(columns.values()))))
    loader: Any = [torch.tensor(rows)]
    if case.redraws:
        sampler = RandomSampler(rows, True, case.redraws, torch.Generator().manual_seed(seed))
        loader = DataLoader(rows, case.redraws, sampler=sampler)

    def inputs(batch: Tensor) -> Columns:
        return {name: column[batch] for name, column in columns.items()}

    met = []
    for bound in bounds:
        weights = [torch.zeros(1, requires_grad=True)]
        opt = sdd.ConstrainedOptimizer(weights, {"c": case.at_most(bound)}, lr=1.0)
        met.append(
            bool(opt.audit(inputs, loader=loader, confidence=CONFIDENCE, cluster=case.cluster))
        )
    return met


def simulate(quick: bool) -> dict[str, dict[str, float]]:
    found = {}
    for name, case in CASES.items():
        bounds = [case.truth - OUTSIDE, case.truth + case.room]
        wrong, right = np.mean(
            [verdicts(case, bounds, k) for k in range(1 if quick else TRIALS)], 0
        )
        found[name] = {
            "just outside, called met": wrong,
            "room": case.room,
            "inside, called met": right,
        }
    return found
