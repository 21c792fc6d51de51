"""Where a constraint stands against its bound, as far as a sample of the training rows can tell."""

import math
from dataclasses import dataclass

from torch_sdd._constraints.constraint import Constraint
from torch_sdd._constraints.region import Vanishing, Zero
from torch_sdd._finish.audit import findings, intervals, limits
from torch_sdd._finish.audit.estimate import Estimate
from torch_sdd._finish.audit.summary import summary_of

_NEAR = 0.05  # Within this share of its size, a value is at its bound.
_ALPHA = 0.16  # Limits at this level are one standard error away.
_CLEAR = 3  # The standard errors by which an idle constraint is clearly inside.


def is_equality(constraint: Constraint) -> bool:
    return isinstance(constraint._region, Zero | Vanishing)


def has_size(constraint: Constraint) -> bool:
    """Whether its tol or its bound says what is near."""
    return bool(constraint.tol or constraint._room())


def has_verdict(constraint: Constraint) -> bool:
    """An equality is never met exactly."""
    return not is_equality(constraint) or has_size(constraint)


@dataclass(frozen=True)
class Position:
    """Of the constraint's worst component.

    Attributes:
        h: Negative is inside. It is NaN if no row bears on the constraint.
        value: The same in the units of the bound.
        tol: The violation that counts as met.
        room: The size of the bound; 0 if it shows none.
        below: How much lower h may be on all the training rows.
        above: How much higher.
        doubt: Why these rows cannot show it to be met; "" if they can.
        has_pushed: Whether training gave it any force.
    """

    h: float
    value: float
    tol: float
    room: float
    below: float
    above: float
    doubt: str
    has_pushed: bool
    is_equality: bool

    @classmethod
    def of(cls, estimate: Estimate, error_scale: float, has_pushed: bool) -> "Position":
        """`error_scale` multiplies the standard errors. It is 0 if every row was read."""
        constraint, h = estimate.constraint, estimate.value
        room, tol = constraint._room(), constraint.tol or 0.0
        if estimate.basis == "share" and room < 1:
            room = min(room, 1 - room)  # A recall of 0.9 is a miss rate of 0.1.
        if is_equality(constraint) and not tol:
            tol = _NEAR * room or max(h, 1e-6)  # With nothing to go by, it is to get no worse.
        below, above = (error * error_scale for error in _errors(estimate))
        doubt = estimate.doubt
        if constraint.size is None and (missing := findings.without_rows(estimate)):
            doubt = f"No row bears on {missing}."
        elif error_scale and has_pushed and estimate.basis in ("every row", "own rows"):
            doubt = "It is about each row, and the others were not read."
        value = summary_of(estimate, findings.finding_of(estimate, None), None).value
        return cls(h, value, tol, room, below, above, doubt, has_pushed, is_equality(constraint))

    @property
    def margin(self) -> float:
        """How near its bound it counts as being at it; 0 if nothing says."""
        return max(_NEAR * self.room, self.tol)

    @property
    def is_outside(self) -> bool:
        """At all, if h is exact. A sample is only large enough to tell what is near the bound."""
        return self.h - self.tol > (max(self.below, _NEAR * self.room) if self.below else 0.0)

    @property
    def may_be_outside(self) -> bool:
        """By an amount that matters."""
        is_blind = 0 < self.room < self.h + self.above - self.tol
        return self.h > self.tol + _NEAR * self.room or is_blind or bool(self.doubt)

    @property
    def is_inside(self) -> bool:
        """By more than its margin and its error."""
        return not self.is_equality and not self.doubt and -self.h > max(self.margin, self.above)

    @property
    def is_held_back(self) -> bool:
        """Whether training has pushed it further inside than it had to."""
        return self.has_pushed and self.is_inside and self.margin > 0

    @property
    def rows_wanted(self) -> float:
        """How many times as many rows would tell whether it is at its bound."""
        error = max(self.below, self.above)
        if self.doubt:
            return math.inf
        if not error or (not self.has_pushed and self.h + _CLEAR * self.above < 0):
            return 1.0
        return (error / self.margin) ** 2 if self.margin else math.inf


def _errors(estimate: Estimate) -> tuple[float, float]:
    """The standard error of h downwards, and upwards."""
    if not estimate.is_sampled or not estimate.seen.any():
        return 0.0, 0.0
    errors = []
    for limit in (limits.lower, limits.upper):
        found = float(limit(estimate, _ALPHA).max())
        if not math.isfinite(found):  # An audit gives a skewed mean no limit; a rough one will do.
            found = float(limit(estimate, _ALPHA, intervals.scatter).max())
        errors.append(abs(found - estimate.value) if math.isfinite(found) else 0.0)
    return errors[0], errors[1]
