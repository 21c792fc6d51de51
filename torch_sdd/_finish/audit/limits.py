"""One-sided confidence limits on h, each of which is wrong with a chance of at most α.

1. The constraints share out 1 - confidence (`alpha_of`).
2. Each component's statistic p gets limits l and u (`intervals.py`).
3. A constraint is a set of one-sided *comparisons*: of each p with the bound, or of each two
   groups' p. Their limits follow from l and u (`comparisons`).
4. The constraint's limits are those of its worst comparison (`upper`, `lower`).
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from torch_sdd._constraints.region import Spread, Zero
from torch_sdd._finish.audit.estimate import Estimate, Estimates
from torch_sdd._finish.audit.intervals import Interval, interval
from torch_sdd._host import Array, quietly

Method = Callable[[Estimate, float], Interval]


def alpha_of(estimates: Estimates, confidence: float) -> float:
    """Bonferroni's α = (1 - confidence) / the number of constraints with a sampling error."""
    return (1 - confidence) / max(sum(e.is_sampled for e in estimates.values()), 1)


def upper(estimate: Estimate, alpha: float, method: Method = interval) -> Array:
    """A limit for each component's `excess`, whose largest is a limit for the worst.

    That needs no allowance for their number: it fails only if the limit of the truly worst
    comparison does.
    """
    if estimate.basis == "exact":
        return estimate.excess
    if not estimate.is_sampled:
        return np.where(estimate.seen, math.inf, -math.inf)
    return _worst(estimate, method(estimate, alpha), is_upper=True)


def lower(estimate: Estimate, alpha: float, method: Method = interval) -> Array:
    """The same from below. Any comparison could make the largest too high, so they share α."""
    if not estimate.is_sampled:
        return estimate.excess
    region, count = estimate.constraint._region, int(estimate.seen.sum())
    if isinstance(region, Spread):
        count *= region.groups - 1
    elif isinstance(region, Zero):
        count *= 2
    limits = _worst(estimate, method(estimate, alpha / count), is_upper=False)
    if isinstance(region, Zero):
        return np.where(estimate.seen, np.maximum(limits, 0.0), -math.inf)
    return limits


def comparisons(estimate: Estimate, alpha: float | None) -> Array:
    """The upper limit of every comparison's h, in a fixed order; or with None, its value."""
    p = estimate.statistic
    ends = Interval(p, p) if alpha is None else interval(estimate, alpha)
    return np.stack(list(_limits(estimate, ends, is_upper=True))).ravel()


def _worst(estimate: Estimate, ends: Interval, is_upper: bool) -> Array:
    """For each component, the highest limit of any comparison that it is in."""
    region, found = estimate.constraint._region, _limits(estimate, ends, is_upper)
    if not isinstance(region, Spread):
        return np.stack(list(found)).max(0)
    worst = np.full((len(estimate.seen) // region.groups, region.groups), -math.inf)
    for k, pairs in enumerate(found):
        worst = np.maximum(worst, pairs)
        worst[:, k] = np.maximum(worst[:, k], pairs.max(1))
    return worst.ravel()


def _limits(estimate: Estimate, ends: Interval, is_upper: bool) -> Iterator[Array]:
    """The comparisons' limits, some at a time; -inf for those that no row bears on."""
    region = estimate.constraint._region
    if isinstance(region, Spread):
        for k in range(region.groups):
            yield _pairs(estimate, region, ends, k, is_upper)
        return
    for sign in (1.0, -1.0) if isinstance(region, Zero) else (estimate.sign,):
        end = ends.high if (sign > 0) == is_upper else ends.low
        yield np.where(estimate.seen, sign * (end - estimate.bound), -math.inf)


@quietly
def _pairs(estimate: Estimate, region: Spread, ends: Interval, k: int, is_upper: bool) -> Array:
    """The limit of h for group k, as the higher one, against each group j.

    A gap has h = p_k - p_j - bound, and a ratio h = least - p_j / p_k. Their limits recover each
    group's variance from its own limits (the MOVER method), and so keep the lopsidedness of a
    share near 0 or 1. With r the correlation of the two groups' p, those of a gap are

        upper   h + √(a² + b² - 2rab)       a = u_k - p_k,  b = p_j - l_j
        lower   h - √(a² + b² - 2rab)       a = p_k - l_k,  b = u_j - p_j
    """
    arrays = estimate.statistic, *ends, estimate.seen
    p, low, high, seen = (x.reshape(-1, region.groups) for x in arrays)
    p_k, low_k, high_k, seen_k = (x[:, k, None] for x in (p, low, high, seen))
    limit, r = region.limit(p), 0.0
    if estimate.correlations is not None:
        r = np.minimum(estimate.correlations[:, k], 0.0)  # It may widen a limit, but not narrow it.
    if region.least is None and is_upper:
        pairs = p_k - p + _combined(high_k - p_k, p - low, r) - limit
    elif region.least is None:
        pairs = p_k - p - _combined(p_k - low_k, high - p, r) - limit
    elif is_upper:
        pairs = limit - _least_ratio(p, low, p_k, high_k, r)
    else:
        pairs = limit - 1 / np.maximum(_least_ratio(p_k, low_k, p, high, r), 1e-300)
    pairs[:, k, None] = -limit if region.least is None else limit - 1  # With itself.
    return np.where(seen & seen_k, pairs, -math.inf)


def _combined(a: Array, b: Array, r: Array) -> Array:
    return np.where(np.isfinite(a + b), np.sqrt(a**2 + b**2 - 2 * r * a * b), math.inf)


def _least_ratio(p: Array, p_low: Array, q: Array, q_high: Array, r: Array) -> Array:
    """MOVER's lower limit for p / q, from the lower limit l of p and the upper limit u of q.

    It is a / (c + √(c² - a · u(2q - u))), with a = l(2p - l) and c = pq - r(p - l)(u - q).
    """
    a = p_low * (2 * p - p_low)
    c = p * q - r * (p - p_low) * (q_high - q)
    root = np.sqrt(np.maximum(c**2 - a * q_high * (2 * q - q_high), 0))
    # The formula fails where q is 0, and the limits alone are safe there.
    limit = np.where(q > 0, a / (c + root), p_low / q_high)
    return np.where((p_low > 0) & np.isfinite(limit), limit, 0.0)
