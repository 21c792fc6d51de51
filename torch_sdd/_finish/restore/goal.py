"""What restoration has to reach, and the slightly smaller region that its steps aim for."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torch_sdd._constraints.constraint import Constraint
from torch_sdd._constraints.region import Spread, Vanishing, Zero
from torch_sdd._finish.audit.estimate import Estimate, Estimates
from torch_sdd._host import Array, quietly, to_device, to_host

_AIM = 0.8  # The share of tol that steps aim for, since they approach it from outside.
_INSIDE = 0.02  # With no tol, how far inside they aim, as a share of the violation.


class Goal:
    """Every constraint's value at or under its tolerance.

    Attributes:
        tols: Each constraint's tolerance, which is `tol` except for an equality under tol=0.
        depths: How much further inside some constraints have to be, in each component.
        spans: For some gaps and ratios, the groups' rates between which the new ones are to lie.
    """

    def __init__(self, constraints: Mapping[str, Constraint], tol: float) -> None:
        self.tol, self.tols = tol, dict.fromkeys(constraints, tol)
        self.depths: dict[str, Array] = {}
        self.spans: dict[str, Array] = {}
        self.reset()
        for name, constraint in constraints.items():
            if not tol and isinstance(constraint._region, Zero | Vanishing):
                if not constraint.tol:
                    raise ValueError(
                        f"tol must be greater than 0 for constraint {name!r}, since no step lands "
                        "exactly on an equality. Raise tol, or give that constraint its own."
                    )
                self.tols[name] = constraint.tol

    def reset(self) -> None:
        """Aim at the goal itself again."""
        self._inside = dict.fromkeys(self.tols, 0.0)

    def violation(self, name: str, excess: Array) -> float:
        """The worst component's, less any tolerance of the constraint's own beyond `tol`."""
        return max(float(excess.max()) - (self.tols[name] - self.tol), 0.0)

    def violations(self, estimates: Estimates) -> dict[str, float]:
        return {
            name: self.violation(name, estimate.excess + self.depths.get(name, 0.0))
            for name, estimate in estimates.items()
        }

    def aim(self, estimates: Estimates, stalled: int) -> None:
        """Set the aim from the present point, further inside the longer progress has stalled."""
        for name, violation in self.violations(estimates).items():
            if not self.tols[name]:
                step = _INSIDE * violation * 2 ** min(stalled, 8)
                self._inside[name] = max(self._inside[name], step)

    def excess(
        self, name: str, estimate: Estimate, h: Tensor, weight: Tensor, seen: Tensor
    ) -> Tensor:
        """h less its projection onto the constraint's region, widened by aim - depth."""
        if estimate.basis == "every row":
            return h.clamp(min=0)  # Its h is the mean excess, which has a margin already.
        region, aim = estimate.constraint._region, _AIM * self.tols[name] - self._inside[name]
        depth = self.depths.get(name)
        if isinstance(region, Spread):
            rates, weights, counts = (
                x.reshape(-1, region.groups) for x in to_host([h, weight, seen.long()])
            )
            depth = np.zeros(len(h)) if depth is None else depth
            depths = depth.reshape(rates.shape).max(1).tolist()
            bands = [region.widened(aim - own, run) for run, own in enumerate(depths)]
            nearest = list(map(_in_band, bands, rates, weights, counts > 0))
            if name in self.spans:
                starts = self.spans[name].reshape(rates.shape)
                nearest = list(map(_between, rates, nearest, counts > 0, starts))
            return to_device((rates - np.stack(nearest)).astype(rates.dtype).ravel(), h)
        room = aim - (torch.zeros_like(h) if depth is None else to_device(depth, h))
        if isinstance(region, Zero):
            return h - h.clamp(-room.relu(), room.relu())
        return (h - room).clamp(min=0)


@quietly
def _in_band(band: Spread, rates: Array, weight: Array, seen: Array) -> Array:
    """The nearest rates that the band allows, wherever it has to lie for that."""
    return rates - band.residual(rates, np.zeros_like(rates), weight, seen)


def _between(rates: Array, nearest: Array, seen: Array, start: Array) -> Array:
    """`nearest`, with its band moved back if it has left the span of the rates `start`."""
    if not seen.any():
        return nearest
    low, high = nearest[seen].min(), nearest[seen].max()
    shift = max(start[seen].min() - low, 0) - max(high - start[seen].max(), 0)
    return rates.clip(low + shift, high + shift)
