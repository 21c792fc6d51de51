"""The sets in which a constraint's value must lie.

Every constraint is read as h - s = 0 with a slack s in its region, and s is eliminated in
closed form. Minimising <offset, h - s> + ρ/2 |h - s|² over s leaves the *residual* h - s and
the *force* offset + ρ (h - s), which is the weight on ∇h. Tensors here are flat.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

Penalty = float | Tensor


class Region(ABC):
    """A closed convex set of allowed constraint values."""

    kind: str

    @abstractmethod
    def force(self, pull: Tensor, rho: Penalty, seen: Tensor | None = None) -> Tensor:
        """The weight on ∇h, given `pull` = offset + ρh."""

    @abstractmethod
    def residual(
        self, level: Tensor, offset: Tensor, rho: Penalty, seen: Tensor | None = None
    ) -> Tensor:
        """h - s at the best slack s. Needs ρ > 0."""

    def excess(self, level: Tensor, seen: Tensor | None = None) -> Tensor:
        """The constraint's value as users read it."""
        return level if seen is None else torch.where(seen, level, 0.0)

    def violation(self, level: Tensor, seen: Tensor | None = None) -> Tensor:
        """How far each component is from being met."""
        return self.excess(level, seen).clamp(min=0)


class Zero(Region):
    """h = 0."""

    kind = "equality"

    def force(self, pull: Tensor, rho: Penalty, seen: Tensor | None = None) -> Tensor:
        return pull

    def residual(
        self, level: Tensor, offset: Tensor, rho: Penalty, seen: Tensor | None = None
    ) -> Tensor:
        return level

    def violation(self, level: Tensor, seen: Tensor | None = None) -> Tensor:
        return self.excess(level, seen).abs()


class NonPositive(Region):
    """h ≤ 0."""

    kind = "inequality"

    def force(self, pull: Tensor, rho: Penalty, seen: Tensor | None = None) -> Tensor:
        return pull.relu()

    def residual(
        self, level: Tensor, offset: Tensor, rho: Penalty, seen: Tensor | None = None
    ) -> Tensor:
        return torch.maximum(level, -offset / rho)


class Spread(Region):
    """Within each run of `groups` components, max h - min h ≤ `bound`.

    That holds exactly when some band of width `bound` contains them all, so one signed
    multiplier per group stands for all the pairs.
    """

    kind = "parity"

    def __init__(self, groups: int, bound: float) -> None:
        self.groups = groups
        self.bound = bound

    def force(self, pull: Tensor, rho: Penalty, seen: Tensor | None = None) -> Tensor:
        if not isinstance(rho, Tensor) and rho == 0:
            return pull
        zero = torch.zeros_like(pull)
        return rho * self.residual(pull / rho, zero, rho, seen) * (1 if seen is None else seen)

    def residual(
        self, level: Tensor, offset: Tensor, rho: Penalty, seen: Tensor | None = None
    ) -> Tensor:
        points = (level + offset / rho).view(-1, self.groups)
        mass = (rho * (torch.ones_like(level) if seen is None else seen.to(level))).view_as(points)
        low = self._best_band(points, mass)
        return level - points.clamp(low, low + self.bound).view(-1)

    def _best_band(self, points: Tensor, mass: Tensor) -> Tensor:
        """The lower edge at which the points above the band and those below it pull equally."""
        # The net pull is piecewise linear and decreasing in the edge. It kinks where a point
        # enters the band from above, and where it leaves the band below.
        kinks, order = torch.cat([points - self.bound, points], 1).sort(1)
        change = torch.cat([-mass, mass], 1).gather(1, order)
        slope = mass.sum(1, keepdim=True) + change.cumsum(1)
        moment = (mass * (points - self.bound)).sum(1, keepdim=True) + (change * kinks).cumsum(1)
        piece = ((moment > slope * kinks).sum(1, keepdim=True) - 1).clamp(0, kinks.shape[1] - 2)
        root = (moment / slope).gather(1, piece).nan_to_num()
        return root.clamp(kinks.gather(1, piece), kinks.gather(1, piece + 1))

    def excess(self, level: Tensor, seen: Tensor | None = None) -> Tensor:
        """Each group's largest difference from any other group, less the bound."""
        rates = level.view(-1, self.groups)
        present = torch.ones_like(rates, dtype=torch.bool) if seen is None else seen.view_as(rates)
        top = torch.where(present, rates, -math.inf).amax(1, keepdim=True)
        bottom = torch.where(present, rates, math.inf).amin(1, keepdim=True)
        gap = torch.where(present, torch.maximum(top - rates, rates - bottom), 0.0)
        return gap.view(-1) - self.bound
