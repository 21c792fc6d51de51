"""One-sided confidence limits for shares and means, and for their differences and ratios."""

import math
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from torch_sdd._arrays import Array


def share_limits(share: Array, rows: Array, risk: float) -> tuple[Array, Array]:
    """Clopper and Pearson's limits, each wrong with a chance of at most `risk`.

    They are exact however few the rows, whose effective number need not be whole.
    """

    def lower(hits: float, misses: float) -> float:
        return beta_quantile(risk, hits, misses + 1) if hits > 1e-9 else 0.0

    limit = np.vectorize(lower, otypes=[float])
    hits, misses = share * rows, (1 - share) * rows
    return np.minimum(limit(hits, misses), share), np.maximum(1 - limit(misses, hits), share)


def mean_limits(mean: Array, error: Array, freedom: Array, risk: float) -> tuple[Array, Array]:
    """Student's limits, for a mean with this standard error and these degrees of freedom."""
    known = freedom >= 1
    factor = np.vectorize(t_quantile, otypes=[float])(risk, np.where(known, freedom, 1.0))
    reach = np.where(known, factor * error, math.inf)
    return mean - reach, mean + reach


def gap_limit(high: Array, high_limit: Array, low: Array, low_limit: Array) -> Array:
    """How far high - low may be from its estimate, from one limit of each.

    This and `ratio_limit` recover the variances from the limits (Zou and Donner's MOVER), and so
    keep the lopsidedness of a share near 0 or 1.
    """
    return np.hypot(high_limit - high, low - low_limit)


def ratio_limit(low: Array, low_limit: Array, high: Array, high_limit: Array) -> Array:
    """A lower limit for low / high, from the lower limit of `low` and the upper one of `high`."""
    first, product = low_limit * (2 * low - low_limit), low * high
    root = np.sqrt(np.maximum(product**2 - first * high_limit * (2 * high - high_limit), 0))
    with np.errstate(all="ignore"):
        limit = np.where(high > 0, first / (product + root), math.inf)
        # The formula fails where `high` is 0, and the limits alone are safe there.
        limit = np.where(high > 0, limit, low_limit / high_limit)
    return np.where((low_limit > 0) & np.isfinite(limit), limit, 0.0)


@lru_cache(maxsize=4096)
def t_quantile(risk: float, freedom: float) -> float:
    """The value that Student's t exceeds with the chance `risk`."""
    if risk >= 0.5:
        return 0.0
    x = beta_quantile(2 * risk, min(freedom, 1e6) / 2, 0.5)
    return math.sqrt(min(freedom, 1e6) * (1 - x) / x)


@lru_cache(maxsize=4096)
def beta_quantile(chance: float, a: float, b: float) -> float:
    """By Newton's method on the logarithm of the distribution function, inside a bracket."""
    low, high, mean = 0.0, 1.0, a / (a + b)
    x = mean + NormalDist().inv_cdf(chance) * math.sqrt(mean * (1 - mean) / (a + b + 1))
    for _ in range(200):
        x = x if low < x < high else (low + high) / 2
        found, density = _beta(x, a, b)
        if abs(found - chance) < 1e-9 * chance or high - low < 1e-15:
            break
        low, high = (x, high) if found < chance else (low, x)
        if found > 0 and density > 0:
            x *= math.exp(min(math.log(chance / found) * found / (density * x), 50))
    return x


def _beta(x: float, a: float, b: float) -> tuple[float, float]:
    """The beta distribution function and its density."""
    scale = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    front = math.exp(scale + a * math.log(x) + b * math.log1p(-x))
    # The continued fraction converges fast on the nearer side of the mean.
    if x < (a + 1) / (a + b + 2):
        return front * _fraction(x, a, b) / a, front / (x * (1 - x))
    return 1 - front * _fraction(1 - x, b, a) / b, front / (x * (1 - x))


def _fraction(x: float, a: float, b: float) -> float:
    """1 / (1 + d1 / (1 + d2 / ...)), the incomplete beta function's, by Lentz's method."""
    value, upper, lower = 1.0, 1.0, 0.0
    for k in range(1, 100_000):
        m = k // 2
        top = -(a + m) * (a + b + m) if k % 2 else m * (b - m)
        term = top * x / ((a + k - 1) * (a + k))
        upper, lower = (1 + term / upper) or 1e-300, 1 / ((1 + term * lower) or 1e-300)
        value *= upper * lower
        if abs(upper * lower - 1) < 1e-14:
            break
    return 1 / value
