"""Why a restoration fails, in the user's terms. Each function gives "" if it sees no reason."""

import math
from dataclasses import replace

import numpy as np

from torch_sdd import _checks
from torch_sdd._constraints.observation import commonest
from torch_sdd._constraints.region import Spread, Zero
from torch_sdd._finish.audit import findings, limits
from torch_sdd._finish.audit.estimate import Estimate, Estimates
from torch_sdd._finish.restore.goal import Goal

NOT_FINITE = "A constraint or a weight is NaN or infinite. Check the inputs."
_CONSTANT = 0.25  # A classifier that keeps less than this of its rarer decisions is given up.


def missing_rows(estimates: Estimates, goal: Goal, needs_all: bool) -> str:
    """Without `needs_all`, a component that has no rows only brings a warning."""
    for name, estimate in estimates.items():
        if estimate.constraint.size is not None:
            continue
        if estimate.doubt and estimate.seen.any():
            return f"Constraint {name!r} cannot be judged on these rows. {estimate.doubt}"
        if not (missing := findings.without_rows(estimate)):
            continue
        # A precision of 0/0 reads 0. Under a floor that is a violation, which steps can mend.
        if estimate.seen.all() and estimate.value > goal.tol:
            continue
        reason = f"Constraint {name!r} has no rows for {missing}, and cannot be made to hold there."
        if needs_all:
            return f"{reason} Add some, or do not declare the group."
        _checks.warn(reason)
    return ""


def too_few_rows(estimates: Estimates, goal: Goal, alpha: float, confidence: float) -> str:
    """Whether the limit of some constraint would miss its bound under any model."""
    for name, estimate in estimates.items():
        if estimate.is_sampled and not estimate.seen.all():
            return f"Constraint {name!r} has no rows for {findings.without_rows(estimate)}."
        # The rows behind a precision of 0/0 are the model's to choose.
        if not estimate.is_sampled or findings.without_rows(estimate):
            continue
        if reason := findings.without_basis(estimate, alpha):
            return f"Constraint {name!r} cannot be calibrated. {reason}"
        miss = float(limits.upper(_at_best(estimate), alpha).max()) - goal.tols[name]
        if miss > 0:
            by = f" by {miss:.3g}" if math.isfinite(miss) else ""
            return (
                f"Constraint {name!r} has too few rows for confidence={confidence:g}: with the "
                f"best of models its limit would miss the bound{by}. {_smallest(estimate)} Use "
                "more rows, merge small groups, or loosen the bound or the confidence."
            )
    return ""


def _smallest(estimate: Estimate) -> str:
    k = int(estimate.size.argmin())
    where = findings.describe(estimate, k)
    return f"It rests on {estimate.size[k]:.0f} rows{where and ' in '}{where}, which is too small."


def advice(estimate: Estimate, steps: int) -> str:
    bound = getattr(estimate.constraint, "_limit", 1.0)
    # One row may move a rate by more than its bound allows.
    room = np.min(np.minimum(bound, 1 - bound))
    if estimate.basis == "share" and estimate.size[estimate.seen].min() * room <= 2:
        return f"{_smallest(estimate)} Merge small groups, or loosen the bound."
    if steps:
        return (
            "The constraints may be infeasible near these weights, or tol too small for their "
            "precision: raise tol, or train for longer first."
        )
    return (
        "No step lowered it. Its gradient may be zero here, or the constraints infeasible; "
        "check too that `inputs` runs the model anew on each call."
    )


def made_constant(before: Estimates, after: Estimates) -> str:
    for name, estimate in after.items():
        old, new = before[name].sums, estimate.sums
        if old is None or new is None or not (old.classified and new.classified):
            continue
        (was, _), (now, answer) = (commonest(s.decisions / s.classified) for s in (old, new))
        if 1 - now < _CONSTANT * (1 - was):
            return (
                f"Constraint {name!r} could be met only by a nearly constant classifier, which "
                f"predicts {answer} for {now:.1%} of the rows. Loosen the bound, or train under "
                "the constraint first."
            )
    return ""


def _at_best(estimate: Estimate) -> Estimate:
    """As if the model were as far inside the bound as it could be, on the same rows."""
    region, (least, most) = estimate.constraint._region, estimate.ends
    if isinstance(region, Spread):
        rates, sizes = (x.reshape(-1, region.groups) for x in (estimate.statistic, estimate.size))
        pooled = (rates * sizes).sum(1) / np.maximum(sizes.sum(1), 1e-300)
        best = pooled.repeat(region.groups)
    else:
        value = estimate.bound if isinstance(region, Zero) else -estimate.sign * 1e30
        best = np.full_like(estimate.statistic, np.clip(value, least, most))
    variance = estimate.variance
    if estimate.basis != "mean":
        largest = (most - best) * (best - least)
        is_binomial = estimate.basis == "share" and estimate.unit == "rows"
        is_binomial &= not estimate.is_pairwise
        variance = largest if is_binomial else np.minimum(variance, largest)
    return replace(estimate, statistic=best, variance=variance)
