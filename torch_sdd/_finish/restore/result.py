"""What `restore_feasibility` returns, and what a move cost."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torch_sdd._finish.audit.estimate import Estimates
from torch_sdd._finish.restore.scaled import ScaledBlocks


@dataclass(frozen=True)
class Restoration:
    """What `restore_feasibility` did. It is true on success.

    Attributes:
        success: Whether every violation is now within `tol`.
        violation: The worst violation at the weights as they now are; with `confidence`, its
            upper limit.
        distance: How far the weights moved, in the Euclidean norm; 0 on failure.
        steps: The number of Gauss-Newton steps taken.
        message: What happened, what it cost and, on failure, what to try.
        changed: The share of the decisions on the loader's rows that changed; 0 if the weights
            did not move. Otherwise None if no constraint reads a classifier's decisions, or if
            the rows come in another order on each pass.
    """

    success: bool
    violation: float
    distance: float
    steps: int
    message: str
    changed: float | None = 0.0

    def __bool__(self) -> bool:
        return self.success

    def __repr__(self) -> str:
        changed = "None" if self.changed is None else f"{self.changed:.3g}"
        return (
            f"Restoration(success={self.success}, violation={self.violation:.3g}, "
            f"distance={self.distance:.3g}, changed={changed}, steps={self.steps})\n"
            f"  {self.message}"
        )


def failure(reason: str, violation: float, steps: int = 0) -> Restoration:
    return Restoration(False, violation, 0.0, steps, f"{reason} The weights are unchanged.")


def already_met(violation: float, notes: Iterable[str] = ()) -> Restoration:
    message = " ".join(["The constraints were already met.", *notes])
    return Restoration(True, violation, 0.0, 0, message)


def moved(
    weights: ScaledBlocks,
    origin: Tensor,
    violations: tuple[float, float],
    changed: float | None,
    steps: int,
    notes: Iterable[str],
) -> Restoration:
    """A success at the present weights. `violations` are those before and after."""
    end = weights.read()
    distance, length = weights.distance(end, origin), float(origin.norm())
    cost = f"The weights moved by {distance:.3g}"
    if length:
        cost += f", or {distance / length:.1%} of their norm"
    if changed is not None:
        cost += f", and {changed:.1%} of the decisions changed"
    outside = weights.outside_penalties_zeros(origin)
    if outside is not None and ((end != origin) & ~outside).any():
        notes = ["Weights that a penalty held at zero had to move.", *notes]
    before, after = violations
    message = " ".join([f"The violation went from {before:.3g} to {after:.3g}. {cost}.", *notes])
    return Restoration(True, after, distance, steps, message, changed)


def share_changed(before: Estimates, after: Estimates) -> float | None:
    """The largest of any constraint. Both are of the same rows, read in the same order."""
    shares = []
    for name, estimate in after.items():
        old, new = before[name].sums, estimate.sums
        if old is not None and new is not None and old.classified == new.classified > 0:
            differs = np.concatenate(old.each_decision) != np.concatenate(new.each_decision)
            shares.append(float(differs.mean()))
    return max(shares, default=None)
