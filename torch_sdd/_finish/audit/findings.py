"""The verdict on each constraint. With a confidence, "met" needs a limit that has a basis."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from torch_sdd._constraints.constraint import Constraint
from torch_sdd._constraints.for_all import ForAll
from torch_sdd._constraints.region import Spread, Vanishing, Zero
from torch_sdd._finish.audit import intervals, limits
from torch_sdd._finish.audit.estimate import NEARLY_NORMAL, Estimate
from torch_sdd.rates import _bounds as bounds
from torch_sdd.rates._rate import Comparison

Verdict = Literal["met", "violated", "undecided"]

_POWER = 0.9  # The chance with which `rows_needed` rows would decide.
_MOST_DOUBLINGS = 32


@dataclass(frozen=True)
class Finding:
    """What an audit found of one constraint. It is true if the constraint is met.

    Attributes:
        value: The worst component's h, pooled over all the rows; negative is inside. For an
            equality it is |h|.
        upper: Its upper confidence limit, which is infinite if there is no basis for one.
            Without `confidence`, it is `value`.
        lower: Its lower confidence limit.
        verdict: "met" if `upper` is at most the constraint's `tol`, or 0 if it has none;
            "violated" if `lower` is above that; and otherwise "undecided".
        rows_needed: If undecided, how many rows in all would decide it with a chance of 90%,
            were the true value the one found. None if that cannot be told.
        note: What would decide it, and what its limits assume.
        method: What the limits rest on. It ends in "(approximate)" if they are.
    """

    value: float
    upper: float
    lower: float
    verdict: Verdict
    rows_needed: int | None = None
    note: str = ""
    method: str = ""

    def __bool__(self) -> bool:
        return self.verdict == "met"


def checked_confidence(confidence: Any) -> float | None:
    if confidence is None:
        return None
    if isinstance(confidence, bool) or not isinstance(confidence, Real):
        raise TypeError(f"confidence must be a number such as 0.95, or None, got {confidence!r}")
    if not 0 < float(confidence) < 1:
        raise ValueError(
            f"confidence must lie between 0 and 1, as 0.95 does, got {confidence!r}. Leave it out "
            "for a verdict on these rows alone."
        )
    return float(confidence)


def finding_of(estimate: Estimate, alpha: float | None) -> Finding:
    value, tol = estimate.value, estimate.constraint.tol or 0.0
    upper = lower = value
    if alpha is not None and estimate.seen.any():
        upper = max(float(limits.upper(estimate, alpha).max()), value)
        lower = min(float(limits.lower(estimate, alpha).max()), value)
    obstacle, needed = estimate.doubt, None
    if missing := without_rows(estimate):
        obstacle = f"No row bears on {missing}. It takes rows that do to decide that."
    if obstacle:
        upper = math.inf
    verdict = verdict_of(lower, upper, tol)
    if estimate.basis == "share" and not estimate.size[estimate.seen].all():
        verdict = "undecided"  # A precision of 0/0 reads 0, which is no evidence either way.
    if verdict == "undecided" and not obstacle and alpha is not None:
        obstacle = without_basis(estimate, alpha)
        if not obstacle:
            needed = _rows_needed(estimate, alpha, tol)
            obstacle = _more_rows(needed)
    notes = [obstacle, _assumption(estimate, alpha), schedule_of(estimate.constraint)]
    note = " ".join(filter(None, notes))
    return Finding(value, upper, lower, verdict, needed, note, _method(estimate, alpha, upper))


def verdict_of(lower: float, upper: float, tol: float) -> Verdict:
    if upper <= tol:
        return "met"
    return "violated" if lower > tol else "undecided"


def without_rows(estimate: Estimate) -> str:
    """The components that no row bears on, in words; "" if there are none."""
    if estimate.sums is None and not estimate.seen.any():
        return "any component: it returned None on every batch"
    empty = np.flatnonzero(~estimate.seen | ((estimate.size == 0) & (estimate.basis == "share")))
    names = "; ".join(describe(estimate, k) or "its rate" for k in empty[:4])
    return names + (f" and {len(empty) - 4} more" if len(empty) > 4 else "")


def without_basis(estimate: Estimate, alpha: float) -> str:
    """Why it has no upper limit, and what would give it one; "" if it has one."""
    if estimate.basis == "every row":
        units = estimate.size.min() or estimate.rows
        return (
            f"No sample can show that it holds on every row. It does on {alpha ** (1 / units):.2%} "
            "or more of them; ForAll(..., share=) states a share that can be decided."
        )
    if estimate.basis == "own rows":
        return (
            "Each component is one row, which says nothing of new rows. For these rows, audit "
            "without confidence; for new ones, state ForAll(..., share=)."
        )
    if estimate.basis != "mean":
        return ""
    has_no_limit = ~np.isfinite(intervals.interval(estimate, alpha))
    if not isinstance(estimate.constraint._region, Spread | Zero):
        has_no_limit = has_no_limit[[int(estimate.sign > 0)]]
    lacking = np.flatnonzero(has_no_limit.any(0) & estimate.seen)
    return _why_not_normal(estimate, lacking[0], alpha) if len(lacking) else ""


def describe(estimate: Estimate, component: int) -> str:
    position = np.unravel_index(component, estimate.shape) if estimate.shape else ()
    return estimate.constraint._describe(tuple(map(int, position)))


def schedule_of(constraint: Constraint) -> str:
    if not isinstance(constraint, Comparison) or not callable(constraint.bound):
        return ""
    if constraint._is_trained:
        return ""
    return (
        f"Its bound follows a schedule, and is taken at step {constraint._step}, where it is "
        f"{bounds.text(constraint._value)}."
    )


def _why_not_normal(estimate: Estimate, k: int, alpha: float) -> str:
    fewest, size = intervals.fewest_units(alpha), estimate.size[k]
    where = describe(estimate, k)
    where = where and f" for {where}"
    if estimate.is_resampled:
        return (
            f"It has no limit{where}: it is no mean, and rests on a few rows, as a maximum or an "
            "outer quantile does. Use more rows, or state a share with ForAll(..., share=)."
        )
    if size < fewest:
        cause = f"it rests on {size:.0f} independent {estimate.unit}, and needs {fewest}"
    elif not estimate.variance[k]:
        cause = "all its values are equal, which says nothing of rare ones"
    else:
        needed = _rounded_up(estimate.rows * (estimate.skewness[k] / NEARLY_NORMAL) ** 2 / size)
        cause = f"a few values far out carry the mean, which takes {needed:,} rows or more"
    return (
        f"It has no limit{where}: {cause}. Use more {estimate.unit}, or say what the values can be "
        "with rates.Mean(..., range=)."
    )


def _rows_needed(estimate: Estimate, alpha: float, tol: float) -> int | None:
    """The fewest rows at which the limit clears the bound, even if chance goes against it.

    The margin of the limit and the value's own scatter both shrink as rows are added.
    """
    value = estimate.value
    limit = limits.upper if value < tol else limits.lower

    def decides(doublings: float) -> bool:
        more = estimate.scaled(2**doublings)
        margin = abs(limit(more, alpha).max() - value)
        bad_luck = abs(limit(more, 1 - _POWER, intervals.scatter).max() - value)
        return margin + bad_luck < abs(tol - value)

    few, enough = 0.0, float(_MOST_DOUBLINGS)
    while enough - few > 1 / 16:
        middle = (few + enough) / 2
        if decides(middle):
            enough = middle
        else:
            few = middle
    return None if enough == _MOST_DOUBLINGS else _rounded_up(estimate.rows * 2**enough)


def _more_rows(needed: int | None) -> str:
    if needed is None:
        return "It is right on its bound."
    return (
        f"About {needed:,} rows like these would decide it with a chance of {_POWER:.0%}, if the "
        "true value is the one found."
    )


def _rounded_up(rows: float) -> int:
    """To two digits."""
    step = 10 ** max(int(math.log10(max(rows, 1))) - 1, 0)
    return math.ceil(rows / step) * step


def _assumption(estimate: Estimate, alpha: float | None) -> str:
    constraint = estimate.constraint
    if isinstance(constraint._region, Zero | Vanishing) and not constraint.tol and estimate.value:
        return "An equality is never met exactly: give it a tol."
    if alpha is None:
        return "It is pooled as a mean over the batches." if estimate.is_by_batch else ""
    if estimate.is_sampled and _reads_a_mean(estimate) and not without_basis(estimate, alpha):
        return (
            f"The limit assumes independent {estimate.unit}, and no rare values beyond those seen."
        )
    return ""


def _reads_a_mean(estimate: Estimate) -> bool:
    """Whether nothing is known of its values but what the rows show."""
    constraint = estimate.constraint
    if isinstance(constraint, Comparison):
        return not constraint._rate._is_share and estimate.basis != "range"
    return not isinstance(constraint, ForAll)


def _method(estimate: Estimate, alpha: float | None, upper: float) -> str:
    if estimate.basis == "exact" and estimate.seen.any():
        return "exact, on the weights alone"
    if alpha is None:
        return "these rows alone"
    return method_of(estimate) if math.isfinite(upper) else "none"


def method_of(estimate: Estimate) -> str:
    """What the limits of a sampled constraint rest on."""
    if estimate.is_resampled:
        method = "jackknife"
    elif estimate.is_pairwise:
        method = "beta limits on DeLong's variance"
    else:
        names = {"share": "Clopper-Pearson", "range": "betting in its range", "mean": "Student's t"}
        method = names[estimate.basis]
    if estimate.unit != "rows":
        method += f" over {estimate.unit}"
    if isinstance(estimate.constraint._region, Spread):
        method += ", MOVER"
    is_clustered_share = estimate.basis == "share" and estimate.unit != "rows"
    if _reads_a_mean(estimate) or estimate.is_uneven or is_clustered_share or estimate.is_pairwise:
        method += " (approximate)"
    return method
