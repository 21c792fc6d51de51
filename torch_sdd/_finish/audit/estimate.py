"""From a constraint's sums to its statistic, and to what the rows say of that one's error.

`intervals.py` and `limits.py` put confidence limits on the result.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from torch_sdd._constraints.constraint import Constraint
from torch_sdd._constraints.for_all import ForAll
from torch_sdd._constraints.region import Spread, Zero
from torch_sdd._finish.audit import pairs
from torch_sdd._finish.audit.sums import Sums
from torch_sdd._finish.audit.units import Moments
from torch_sdd._host import Array, quietly, ratio
from torch_sdd.rates._rate import Comparison

Basis = Literal["exact", "share", "range", "mean", "every row", "own rows"]
"""What a confidence limit can rest on.

exact       The constraint reads no rows.
share       Each row counts or does not.
range       Each row's value lies in a known range.
mean        Nothing but that the statistic is nearly normal.
every row   Nothing: it is a claim about each new row.
own rows    Nothing: each component is one particular row.
"""

# A mean of n values of skewness g has the skewness g / √n. Up to this, it passes for normal.
NEARLY_NORMAL = 0.2
_UNEVEN = 0.4  # Weights that leave less of the rows than this, by Kish's size, are very uneven.


@dataclass
class Estimate:
    """A constraint on the whole data set. Its arrays are flat, with an entry for each component."""

    constraint: Constraint
    sums: Sums | None  # None if no batch measured it.
    basis: Basis
    shape: tuple[int, ...]
    statistic: Array  # The rate, or else h; 0 where it is not `seen`.
    seen: Array  # Whether any row bears on the component.
    # The statistic is as uncertain as the mean of `size` independent values like these.
    size: Array
    variance: Array
    skewness: Array
    rows: int  # How many were counted.
    unit: str = "rows"  # What is taken to be independent.
    is_uneven: bool = False  # Whether `size` is only an effective one.
    has_heavy_tail: Array = False  # Where the sample may lack units far heavier than its own.
    correlations: Array | None = None  # Between the groups, if clusters may span them.
    sign: float = 1.0
    bound: Array | float = 0.0
    is_pairwise: bool = False  # Whether it is a share of the pairs of rows, as an AUC is.
    is_resampled: bool = False  # Whether it is a callable's value on the joined rows.
    is_by_batch: bool = False  # Whether it is a mean of several batches' values.
    left_out: Mapping[str, int] = field(default_factory=dict)  # The rows not counted, by cause.
    doubt: str = ""  # Why these rows cannot show it to be met, whatever its value.

    @property
    def is_sampled(self) -> bool:
        """Whether it has a sampling error that a confidence limit can bound."""
        return self.basis in ("share", "range", "mean")

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the most that the statistic can be."""
        if self.basis == "share":
            return 0.0, 1.0
        return declared_range(self.constraint) or (-math.inf, math.inf)

    @property
    def h(self) -> Array:
        """What the constraint's region is applied to."""
        return np.where(self.seen, self.sign * (self.statistic - self.bound), 0.0)

    @cached_property
    def excess(self) -> Array:
        """Each component's h as users read it; -inf where there is none."""
        region, h = self.constraint._region, self.h
        if isinstance(region, Spread) and self.seen.any():
            h = region.excess(h, self.seen)
        elif isinstance(region, Zero):
            h = abs(h)
        return np.where(self.seen, h, -math.inf)

    @property
    def value(self) -> float:
        """The worst component's h; NaN if nothing was measured."""
        return float(self.excess.max()) if self.seen.any() else math.nan

    def scaled(self, factor: float) -> "Estimate":
        """As if there were `factor` times as many rows like these."""
        return replace(self, size=self.size * factor)


Estimates = dict[str, Estimate]


def declared_range(constraint: Constraint) -> tuple[float, float] | None:
    return constraint._rate._range if isinstance(constraint, Comparison) else None


def from_sums(constraint: Constraint, sums: Sums | None, is_fixed: bool) -> Estimate:
    """`is_fixed` says that the constraint depends on the weights alone."""
    if sums is None:
        zero = np.zeros(1)
        return Estimate(constraint, None, "exact", (), zero, zero > 0, zero, zero, zero, 0)
    mean = _of_pairs(constraint, sums) if sums.scored else _mean(constraint, sums)
    highest = np.where(mean.seen, sums.highest, 0.0)
    if isinstance(constraint, Comparison):
        return _rate(constraint, sums, mean)
    if isinstance(constraint, ForAll):
        rows = int(sums.true.rows.max())
        mean = replace(mean, rows=rows, left_out={"a weight of 0": mean.rows - rows})
        if constraint.share == 1:
            return replace(mean, basis="every row", statistic=highest)
        return _as_share(replace(mean, sign=-1.0, bound=constraint.share))
    if is_fixed:
        return replace(mean, basis="exact", statistic=highest)
    if constraint.size is not None and sums.true.rows.max() <= 1:
        return replace(mean, basis="own rows")
    return replace(mean, is_by_batch=constraint.size is None and sums.batches > 1)


@quietly
def _mean(constraint: Constraint, sums: Sums) -> Estimate:
    """The ratio p = Σx / Σy. With d = x - p·y for each unit:

    size        n = (Σy)² / Σy²     Kish's; without weights, the number of units
    variance    Σd² / Σy²           so that p has Σd² / (Σy)², as by the delta method
    skewness    √n · Σd³ / (Σd²)^1.5
    """
    m, heaviest = sums.units.summary()
    p, size = ratio(sums.true.x, sums.true.y), ratio(m.y * m.y, m.yy)
    variance = ratio(m.dd, m.yy)
    varies = variance > (1e-12 * p) ** 2  # By more than rounding.
    skewness = np.where(varies, np.sqrt(size) * m.ddd / m.dd**1.5, 0.0)
    region, has_heavy_tail = constraint._region, _has_heavy_tail(m, size)
    return Estimate(
        constraint,
        sums,
        "mean",
        sums.shape,
        statistic=p,
        seen=sums.smooth.mass > 0,
        # Kish's size misses the heavy units that a sample lacks. Take every one to be as heavy
        # as the heaviest, where the sample shows that there may be such.
        size=np.where(has_heavy_tail, m.y / heaviest, size),
        variance=np.where(varies, variance, 0.0),
        skewness=skewness,
        rows=int(sums.group_rows.sum()),
        unit=sums.unit,
        is_uneven=not np.allclose(size, m.count),
        has_heavy_tail=has_heavy_tail,
        correlations=(
            sums.units.correlations(p, region.groups) if isinstance(region, Spread) else None
        ),
        left_out=dict(sums.left_out),
    )


@quietly
def _of_pairs(constraint: Constraint, sums: Sums) -> Estimate:
    """An AUC, with DeLong's variance. Its size is mn / (m + n), for m positives and n others."""
    positives, negatives, both = pairs.placements(sums.scored, len(sums.highest))
    joint, _ = both.summary()
    p, seen = ratio(joint.x, joint.y), joint.y > 0
    inverse_kish, inverse_size, has_heavy_tail = 0.0, 0.0, np.zeros_like(seen)
    for units in (positives, negatives):
        m, heaviest = units.summary()
        kish = m.y * m.y / m.yy
        is_heavy = _has_heavy_tail(m, kish)
        inverse_kish += 1 / kish
        inverse_size += np.where(is_heavy, heaviest / m.y, 1 / kish)
        has_heavy_tail |= is_heavy
    region = constraint._region
    return Estimate(
        constraint,
        sums,
        "share",
        sums.shape,
        statistic=p.clip(0, 1),
        seen=seen,
        size=np.where(seen, 1 / inverse_size, 0.0),
        variance=np.where(seen, np.minimum(joint.dd / inverse_kish, p * (1 - p)).clip(0), 0.0),
        skewness=np.zeros_like(p),
        rows=int(sums.group_rows.sum()),
        unit=sums.unit,
        has_heavy_tail=has_heavy_tail,
        correlations=both.correlations(p, region.groups) if isinstance(region, Spread) else None,
        is_pairwise=True,
        left_out=dict(sums.left_out),
    )


def _has_heavy_tail(m: Moments, size: Array) -> Array:
    """Whether the weights y are very uneven, and too skewed for their sum to be nearly normal."""
    mean = m.y / m.count
    squares = m.yy - mean * m.y
    cubes = m.yyy - 3 * mean * m.yy + 2 * mean**2 * m.y
    return (size < _UNEVEN * m.count) & (cubes > NEARLY_NORMAL * squares**1.5)


def _rate(constraint: Comparison, sums: Sums, mean: Estimate) -> Estimate:
    if not constraint._is_band:
        sign = -1.0 if constraint._relation == ">=" else 1.0
        mean = replace(mean, sign=sign, bound=constraint._limits(mean.shape))
    if mean.is_pairwise:
        return mean
    if constraint._rate._is_share:
        return _as_share(mean)
    if declared_range(constraint):
        return replace(mean, basis="range")
    # Zeros and ones are taken for a share. Zeros alone could be a cost of any size that is rare.
    has_both = 0 < sums.true.x.sum() < sums.true.y.sum()
    if has_both and not sums.true.fractional.any():
        return _as_share(mean)
    return mean


@quietly
def _as_share(mean: Estimate) -> Estimate:
    """A share's units have a variance of at most p(1 - p), and lone rows have just that.

    Weights that go with the outcome make it seem larger, which is put down to a smaller size.
    """
    p = mean.statistic.clip(0, 1)
    most = p * (1 - p)
    size = np.where(
        (mean.variance > most) & (most > 0), mean.size * most / mean.variance, mean.size
    )
    variance = most if mean.unit == "rows" else np.minimum(mean.variance, most)
    return replace(mean, basis="share", statistic=p, size=size, variance=variance)
