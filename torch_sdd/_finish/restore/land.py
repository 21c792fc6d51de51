"""Restoration without a confidence: landing inside the bounds on the rows that are given."""

import copy
import math

import numpy as np
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._finish.audit.estimate import Estimate, Estimates
from torch_sdd._finish.restore import reasons, result, search
from torch_sdd._finish.restore.gauss_newton import GaussNewton
from torch_sdd._finish.restore.linearise import Linearisation
from torch_sdd._finish.restore.result import Restoration
from torch_sdd._finish.restore.scaled import largest

# A small move changes only the decisions near the boundary, which a sharper sigmoid picks out.
# One that is too sharp sees no rows at all, so these are tried in turn.
_SHARPNESS = (4.0, 16.0, 1.0)
_DRAWS = 4  # Of a loader that gives other rows on each pass.
_VARIES = (
    "The values differ from pass to pass, as they do if the loader augments at random, or has "
    "drop_last with shuffle."
)
_REMEDY = "Give the rows as they are deployed, or calibrate with confidence=."


def land(solver: GaussNewton, origin: Tensor) -> Restoration:
    """`origin` is where the weights are."""
    evaluator, weights, goal = solver.evaluator, solver.weights, solver.goal
    loop, tol = evaluator.loop, goal.tol
    with search.sharpened(evaluator.constraints, _SHARPNESS[0]):
        start = Linearisation(evaluator, weights, solver.extra, origin)
    before = solver.violation(start)
    if not start.estimates and loop.loader is not None:
        raise start.error
    if not start.estimates or not math.isfinite(largest(origin)):
        return result.failure(reasons.NOT_FINITE, before)
    if reason := reasons.missing_rows(start.estimates, goal, needs_all=loop.eval_mode or not tol):
        return result.failure(reason, before)
    found = _on_every_draw(solver, start)
    if isinstance(found, str):
        return result.failure(found, before, solver.steps)
    end, notes = found
    if end is start.estimates:
        return result.already_met(before, notes)
    goal.depths.clear()
    changed = result.share_changed(start.estimates, end) if loop.is_in_order else None
    violations = before, max(goal.violations(end).values())
    return result.moved(weights, origin, violations, changed, solver.steps, notes)


def _on_every_draw(solver: GaussNewton, start: Linearisation) -> tuple[Estimates, list[str]] | str:
    """The estimates at the end and any notes on them, or else the reason for failing.

    Steps see one draw of a loader that augments or samples at random, and may fit it. So the end
    is checked on a new draw, and where that is outside, they start again and aim further inside.
    """
    evaluator, goal = solver.evaluator, solver.goal
    for draw in range(1, _DRAWS + 1):
        end = _descend(solver, start)
        if isinstance(end, str):
            if draw == 1:
                return end
            break
        if evaluator.loop.loader is None:
            return end, []
        with evaluator.loop.redrawn(draw):
            other = evaluator()
        if all(abs(e.value - end[n].value) <= _rounding(e) for n, e in other.items()):
            return end, []
        outside = [n for n, e in other.items() if goal.violation(n, e.excess) > goal.tol]
        if not outside:
            note = f"{_VARIES} The constraints held on two passes, and may not on others."
            _checks.warn(f"{note} {_REMEDY}")
            return end, [note]
        for name in outside:
            rise = other[name].value - end[name].value
            goal.depths[name] = goal.depths.get(name, 0.0) + np.full(
                len(other[name].seen), 2 * rise
            )
    return f"{_VARIES} Weights that fit one pass were outside on the next. {_REMEDY}"


def _descend(solver: GaussNewton, start: Linearisation) -> Estimates | str:
    """Move to the end of the first descent from `start` that meets the goal; or say why not."""
    evaluator, weights, goal = solver.evaluator, solver.weights, solver.goal
    loop, tol, origin, made_constant = evaluator.loop, goal.tol, start.point, ""
    if solver.is_met(start) and weights.contains(origin):
        return start.estimates
    for free, sharpness in search.settings(weights, origin, start.estimates, _SHARPNESS):
        weights.free = free
        goal.reset()
        with search.sharpened(evaluator.constraints, sharpness):
            if sharpness == _SHARPNESS[0] and not weights.has_sets:
                at = solver.descend(copy.copy(start).revisit())
            else:
                at = solver.descend(solver.linearise(origin))
            if not solver.is_met(at):
                at.release()
                continue
            # Over a loader, the many passes of a search for the nearest point would buy little.
            if not loop.eval_mode:
                at = solver.shorten(at, origin)
            if loop.eval_mode or not tol:
                at = solver.retreat(at, origin)
        at.release()
        if not (reason := reasons.made_constant(start.estimates, at.estimates)):
            return at.estimates
        made_constant = reason

    if made_constant:
        return made_constant
    violations = goal.violations(at.estimates or start.estimates)
    weights.write(origin)
    search.check_paths(solver, [name for name, violation in violations.items() if violation > tol])
    worst = max(violations, key=violations.__getitem__)
    return (
        f"Constraint {worst!r} stopped at a violation of {violations[worst]:.3g}, above "
        f"tol={tol:g}. {reasons.advice(start.estimates[worst], solver.steps)}"
    )


def _rounding(estimate: Estimate) -> float:
    """How much another order of the same rows may change the value."""
    size = abs(estimate.statistic) + abs(estimate.bound) + np.sqrt(estimate.variance)
    return 1e-5 * float(size.max())
