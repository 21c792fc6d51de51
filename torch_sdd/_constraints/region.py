"""The sets in which a constraint's value must lie.

Every constraint is read as h - s = 0 with a slack s in its region, and s is eliminated in
closed form. Minimising <offset, h - s> + ρ/2 |h - s|² over s leaves the *residual* h - s and
the *force* offset + ρ (h - s), which is the weight on ∇h. `seen` marks the components that
count, and None marks all.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from torch_sdd._host import Array, cumulative_sum, ratio, sum_along

Penalty = Any
"""ρ: a number, or an array with one for each component."""

_LEAST = 0.01  # Below this ratio, float32 could not place the band.


class Region(ABC):
    """A closed convex set of allowed constraint values."""

    kind: ClassVar[str]

    @abstractmethod
    def force(self, pull: Array, rho: Penalty, seen: Array | None = None) -> Array:
        """The weight on ∇h, given `pull` = offset + ρh."""

    @abstractmethod
    def residual(self, h: Array, offset: Array, rho: Penalty, seen: Array | None = None) -> Array:
        """h - s at the best slack s. Needs ρ > 0."""

    def is_of(self, kind: type, size: int) -> Array:
        """For each of `size` components, whether its region is of this kind."""
        return np.full(size, isinstance(self, kind))

    def excess(self, h: Array, seen: Array | None = None) -> Array:
        """The constraint's value as users read it."""
        return h if seen is None else np.where(seen, h, 0.0)

    def violation(self, h: Array, seen: Array | None = None) -> Array:
        """How far each component is from being met."""
        return np.maximum(self.excess(h, seen), 0.0)

    def least_violation(self, h: Array, error: Array, seen: Array) -> Array:
        """The violation that is left if every component is off by its `error`, in its favour."""
        return np.maximum(self.violation(h, seen) - error, 0.0)

    def most_violation(self, h: Array, error: Array, seen: Array) -> Array:
        """The violation if every component is off by its `error`, against it."""
        return np.maximum(self.violation(h + error, seen), self.violation(h - error, seen))


@dataclass(frozen=True)
class Zero(Region):
    """h = 0."""

    kind = "equality"

    def force(self, pull: Array, rho: Penalty, seen: Array | None = None) -> Array:
        return pull

    def residual(self, h: Array, offset: Array, rho: Penalty, seen: Array | None = None) -> Array:
        return h

    def violation(self, h: Array, seen: Array | None = None) -> Array:
        return abs(self.excess(h, seen))


@dataclass(frozen=True)
class NonPositive(Region):
    """h ≤ 0."""

    kind = "inequality"

    def force(self, pull: Array, rho: Penalty, seen: Array | None = None) -> Array:
        return np.maximum(pull, 0.0)

    def residual(self, h: Array, offset: Array, rho: Penalty, seen: Array | None = None) -> Array:
        return np.maximum(h, -offset / rho)


@dataclass(frozen=True)
class Vanishing(NonPositive):
    """h ≤ 0 for an h that is a distance, and so never negative."""


@dataclass(frozen=True)
class Spread(Region):
    """Within each run of `groups` components, max h - min h ≤ `bound`; or min h ≥ `least` · max h.

    Either holds exactly when some band contains them all, so one signed multiplier per group
    stands for all the pairs. A tuple has an entry for each run.
    """

    groups: int
    bound: float | tuple[float, ...]
    least: float | tuple[float, ...] | None = None

    @property
    def kind(self) -> str:  # type: ignore[override]
        return "parity" if self.least is None else "ratio"

    def limit(self, like: Array) -> Any:
        """`least`, or else `bound`: a number, or a column with a row for each run."""
        limit = self.bound if self.least is None else self.least
        return np.array(limit, like.dtype)[:, None] if isinstance(limit, tuple) else limit

    def force(self, pull: Array, rho: Penalty, seen: Array | None = None) -> Array:
        if isinstance(rho, float) and rho == 0:
            return pull
        points = pull / rho
        return _masses(pull, rho, seen) * (points - self._nearest(points, rho, seen))

    def residual(self, h: Array, offset: Array, rho: Penalty, seen: Array | None = None) -> Array:
        return h - self._nearest(h + offset / rho, rho, seen)

    def _nearest(self, points: Array, rho: Penalty, seen: Array | None) -> Array:
        """`points`, clipped to the band that minimises Σ ρ · distance².

        The slope of that sum in the band's lower edge is piecewise linear. It kinks where a point
        enters the band from above, and where it leaves the band below. Its root is the edge.
        """
        mass = _masses(points, rho, seen).reshape(-1, self.groups)
        points = points.reshape(-1, self.groups)
        limit = self.limit(points)
        if self.least is None:
            entries, mass_above = points - limit, mass
        else:
            # The upper edge is the lower over `least`, and moves that much faster.
            least = limit.clip(_LEAST) if isinstance(limit, np.ndarray) else max(limit, _LEAST)
            entries, mass_above = least * points, mass / least**2
        total: Any = np.add.reduce
        running: Any = np.add.accumulate
        if isinstance(rho, float):  # A given ρ keeps the rounding that it was released with.
            total, running = sum_along, cumulative_sum

        run, kinks = np.arange(len(points))[:, None], np.concatenate([entries, points], 1)
        order = kinks.argsort(1, kind="stable")
        kinks, change = kinks[run, order], np.concatenate([-mass_above, mass], 1)[run, order]
        slope = total(mass_above, 1)[:, None] + running(change, 1)
        moment = total(mass_above * entries, 1)[:, None] + running(change * kinks, 1)
        piece = (moment > slope * kinks)[:, 1:-1].sum(1)[:, None]
        root = ratio(moment[run, piece], slope[run, piece])
        low = np.minimum(np.maximum(root, kinks[run, piece]), kinks[run, piece + 1])
        if self.least is None:
            high = low + limit
        else:
            low = np.maximum(low, 0.0)
            high = low / least
        return np.minimum(np.maximum(points, low), high).reshape(-1)

    def excess(self, h: Array, seen: Array | None = None) -> Array:
        """How far each group's worst comparison with another is beyond the bound."""
        return self._beyond(h, h, seen)

    def least_violation(self, h: Array, error: Array, seen: Array) -> Array:
        return np.maximum(self._beyond(h - error, h + error, seen), 0.0)

    def most_violation(self, h: Array, error: Array, seen: Array) -> Array:
        return np.maximum(self._beyond(h + error, h - error, seen), 0.0)

    def widened(self, by: float, run: int) -> "Spread":
        """The region of one run in which `excess` is at most `by`."""
        limit = self.bound if self.least is None else self.least
        limit = limit[run] if isinstance(limit, tuple) else limit
        if self.least is None:
            return Spread(self.groups, max(limit + by, 0.0))
        return Spread(self.groups, 0.0, min(limit - by, 1.0))

    def _beyond(self, least: Array, most: Array, seen: Array | None) -> Array:
        least, most = least.reshape(-1, self.groups), most.reshape(-1, self.groups)
        present = True if seen is None else seen.reshape(-1, self.groups)
        top = np.where(present, least, -math.inf).max(1, keepdims=True)
        bottom = np.where(present, most, math.inf).min(1, keepdims=True)
        with np.errstate(all="ignore"):
            if self.least is None:
                gaps = np.maximum(top - most, least - bottom)
                return (np.where(present, gaps, 0.0) - self.limit(gaps)).reshape(-1)
            shares = np.minimum(_share(most, top), _share(bottom, least))
        return (self.limit(shares) - np.where(present, shares, 1.0)).reshape(-1)


def _share(low: Array, high: Array) -> Array:
    """low / high. Equal rates of 0 are as alike as can be, and a negative mean has no share."""
    return np.where(high <= 0, low >= 0, low / high)


@dataclass(frozen=True)
class Joint(Region):
    """Several regions, each over its own span of one vector."""

    parts: Sequence[tuple[slice, Region]]

    def force(self, pull: Array, rho: Penalty, seen: Array | None = None) -> Array:
        return self._by_part("force", pull, rho, seen)

    def residual(self, h: Array, offset: Array, rho: Penalty, seen: Array | None = None) -> Array:
        return self._by_part("residual", h, offset, rho, seen)

    def violation(self, h: Array, seen: Array | None = None) -> Array:
        return self._by_part("violation", h, seen)

    def is_of(self, kind: type, size: int) -> Array:
        return np.concatenate([r.is_of(kind, span.stop - span.start) for span, r in self.parts])

    def _by_part(self, method: str, *arguments: Any) -> Array:
        results = []
        for span, region in self.parts:
            own = [x[span] if isinstance(x, np.ndarray) else x for x in arguments]
            results.append(getattr(region, method)(*own))
        return np.concatenate(results)


def joined(regions: Sequence[Region], spans: Iterable[slice]) -> Region:
    """One region for neighbouring spans, in as few parts as will do."""
    parts: list[tuple[slice, Region]] = []
    for span, region in zip(spans, regions, strict=True):
        if parts and (parts[-1][1] is region or parts[-1][1] == region):
            span = slice(parts.pop()[0].start, span.stop)
        parts.append((span, region))
    return parts[0][1] if len(parts) == 1 else Joint(parts)


def _masses(like: Array, rho: Penalty, seen: Array | None) -> Array:
    masses = np.full_like(like, rho) if isinstance(rho, float) else rho
    return masses if seen is None else masses * seen
