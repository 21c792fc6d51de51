"""The sets in which a constraint's value must lie.

Every constraint is read as h - s = 0 with a slack s in its region, and s is eliminated in
closed form. Minimising <offset, h - s> + ρ/2 |h - s|² over s leaves the *residual* h - s and
the *force* offset + ρ (h - s), which is the weight on ∇h. `seen` marks the components that
count, and None marks all.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_sdd._arrays import Array, count_up, full_like, join, maximum, minimum, ratio, where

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
    def residual(
        self, level: Array, offset: Array, rho: Penalty, seen: Array | None = None
    ) -> Array:
        """h - s at the best slack s. Needs ρ > 0."""

    def marks(self, like: Array, kind: type) -> Array | float:
        """1 for each component whose region is of this kind, and 0 for the others."""
        return float(isinstance(self, kind))

    def excess(self, level: Tensor, seen: Tensor | None = None) -> Tensor:
        """The constraint's value as users read it."""
        return level if seen is None else torch.where(seen, level, 0.0)

    def violation(self, level: Tensor, seen: Tensor | None = None) -> Tensor:
        """How far each component is from being met."""
        return self.excess(level, seen).clamp(min=0)

    def least_violation(self, level: Tensor, error: Tensor, seen: Tensor) -> Tensor:
        """The violation that is left if every component is off by its `error`, in its favour."""
        return (self.violation(level, seen) - error).clamp(min=0)


@dataclass(frozen=True)
class Zero(Region):
    """h = 0."""

    kind = "equality"

    def force(self, pull: Array, rho: Penalty, seen: Array | None = None) -> Array:
        return pull

    def residual(
        self, level: Array, offset: Array, rho: Penalty, seen: Array | None = None
    ) -> Array:
        return level

    def violation(self, level: Tensor, seen: Tensor | None = None) -> Tensor:
        return self.excess(level, seen).abs()


@dataclass(frozen=True)
class NonPositive(Region):
    """h ≤ 0."""

    kind = "inequality"

    def force(self, pull: Array, rho: Penalty, seen: Array | None = None) -> Array:
        return maximum(pull, 0.0)

    def residual(
        self, level: Array, offset: Array, rho: Penalty, seen: Array | None = None
    ) -> Array:
        return maximum(level, -offset / rho)


@dataclass(frozen=True)
class Vanishing(NonPositive):
    """h ≤ 0 for an h that is a distance, and so never negative."""


@dataclass(frozen=True)
class Spread(Region):
    """Within each run of `groups` components, max h - min h ≤ `bound`; or min h ≥ `least` · max h.

    Either holds exactly when some band contains them all, so one signed multiplier per group
    stands for all the pairs.
    """

    groups: int
    bound: float
    least: float | None = None

    @property
    def kind(self) -> str:  # type: ignore[override]
        return "parity" if self.least is None else "ratio"

    def force(self, pull: Array, rho: Penalty, seen: Array | None = None) -> Array:
        if isinstance(rho, float | int) and rho == 0:
            return pull
        points, mass = pull / rho, _masses(pull, rho, seen)
        return mass * (points - self._nearest(points, mass))

    def residual(
        self, level: Array, offset: Array, rho: Penalty, seen: Array | None = None
    ) -> Array:
        return level - self._nearest(level + offset / rho, _masses(level, rho, seen))

    def _nearest(self, points: Array, mass: Array) -> Array:
        """`points`, moved into the band at which those above it and those below pull equally."""
        points, mass = points.reshape(-1, self.groups), mass.reshape(-1, self.groups)
        # The net pull is piecewise linear and decreasing in the lower edge. It kinks where a
        # point enters the band from above, and where it leaves the band below.
        above, heavy, runs = points - self.bound, mass, count_up(len(points), points)[:, None]
        if (least := self.least) is not None:
            # The upper edge is the lower over `least`, and moves that much faster.
            least = max(least, _LEAST)
            above, heavy = least * points, mass / least**2
        kinks = join([above, points])
        order = kinks.argsort(1)
        kinks, change = kinks[runs, order], join([-heavy, mass])[runs, order]
        slope = heavy.sum(1)[:, None] + change.cumsum(1)
        moment = (heavy * above).sum(1)[:, None] + (change * kinks).cumsum(1)
        piece = (moment > slope * kinks)[:, 1:-1].sum(1)[:, None]
        root = ratio(moment[runs, piece], slope[runs, piece])
        low = minimum(maximum(root, kinks[runs, piece]), kinks[runs, piece + 1])
        low = low if least is None else maximum(low, 0.0)
        high = low + self.bound if least is None else low / least
        return minimum(maximum(points, low), high).reshape(-1)

    def excess(self, level: Tensor, seen: Tensor | None = None) -> Tensor:
        """How far each group's worst comparison with another is beyond the bound."""
        return self._beyond(level, level, seen)

    def least_violation(self, level: Tensor, error: Tensor, seen: Tensor) -> Tensor:
        return self._beyond(level - error, level + error, seen).clamp(min=0)

    def widened(self, by: float) -> "Spread":
        """The region in which `excess` is at most `by`."""
        if self.least is None:
            return Spread(self.groups, max(self.bound + by, 0.0))
        return Spread(self.groups, 0.0, min(self.least - by, 1.0))

    def _beyond(self, least: Tensor, most: Tensor, seen: Tensor | None) -> Tensor:
        least, most = least.view(-1, self.groups), most.view(-1, self.groups)
        present = torch.ones_like(least, dtype=torch.bool) if seen is None else seen.view_as(least)
        top = where(present, least, -math.inf).amax(1, keepdim=True)
        bottom = where(present, most, math.inf).amin(1, keepdim=True)
        if self.least is None:
            gaps = torch.maximum(top - most, least - bottom)
            return where(present, gaps, 0.0).view(-1) - self.bound
        shares = torch.minimum(_share(most, top), _share(bottom, least))
        return self.least - where(present, shares, 1.0).view(-1)


def _share(low: Tensor, high: Tensor) -> Tensor:
    """low / high. Equal rates of 0 are as alike as can be, and a negative mean has no share."""
    return torch.where(high <= 0, (low >= 0).to(low), low / high)


@dataclass(frozen=True)
class Joint(Region):
    """Several regions, each over its own span of one vector."""

    parts: Sequence[tuple[slice, Region]]

    def force(self, pull: Array, rho: Penalty, seen: Array | None = None) -> Array:
        return join([region.force(*_cut(span, pull, rho, seen)) for span, region in self.parts])

    def residual(
        self, level: Array, offset: Array, rho: Penalty, seen: Array | None = None
    ) -> Array:
        given = level, offset, rho, seen
        return join([region.residual(*_cut(span, *given)) for span, region in self.parts])

    def marks(self, like: Array, kind: type) -> Array:
        return join(
            [full_like(like[span], region.marks(like, kind)) for span, region in self.parts]
        )

    def violation(self, level: Tensor, seen: Tensor | None = None) -> Tensor:
        return join([region.violation(*_cut(span, level, seen)) for span, region in self.parts])


def joined(regions: Sequence[Region], spans: Sequence[slice]) -> Region:
    """One region for neighbouring spans, in as few parts as will do."""
    if len(regions) == 1:
        return regions[0]
    parts: list[tuple[slice, Region]] = []
    for span, region in zip(spans, regions, strict=True):
        if parts and (parts[-1][1] is region or parts[-1][1] == region):
            span = slice(parts.pop()[0].start, span.stop)
        parts.append((span, region))
    return parts[0][1] if len(parts) == 1 else Joint(parts)


def _masses(like: Array, rho: Penalty, seen: Array | None) -> Array:
    masses = full_like(like, rho) if isinstance(rho, float | int) else rho
    return masses if seen is None else masses * seen


def _cut(span: slice, *arrays: Any) -> list[Any]:
    return [x if x is None or isinstance(x, float | int) else x[span] for x in arrays]
