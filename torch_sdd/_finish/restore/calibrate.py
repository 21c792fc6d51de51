"""Restoration with a confidence: weights whose bounds hold on new rows.

Weights that are fitted to some rows fit their accidents too, and then those rows' confidence
limits say nothing. So two sets of rows do two jobs:

1. The *steering* rows choose a direction d, and with it the path x(t) = x + t·d (`steer.py`).
2. The *test* rows choose t, by testing points of that path in a fixed order (`sequence.py`).

A comparison that falls along the path, such as the higher group against the lower, is safest at
the far end, and decides t. One that rises, such as the lower against the higher, is tested at
that t, and fails if the path has overshot.
"""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._finish.audit import findings, identity, limits
from torch_sdd._finish.audit.estimate import Estimates
from torch_sdd._finish.audit.evaluator import Evaluator, Unreadable
from torch_sdd._finish.audit.loop import BatchLoop
from torch_sdd._finish.restore import reasons, result, search, steer
from torch_sdd._finish.restore.gauss_newton import GaussNewton
from torch_sdd._finish.restore.goal import Goal
from torch_sdd._finish.restore.land import land
from torch_sdd._finish.restore.path import Path, solver_for
from torch_sdd._finish.restore.result import Restoration
from torch_sdd._finish.restore.sequence import nearest_safe
from torch_sdd._finish.restore.split import part_of
from torch_sdd._host import Array

_STEERING = 1 / 4  # The share of the loader's rows that steer, if no others are given.
# Where the tests may start. The steering rows flatter the direction, so t = 1 can fall short.
_STARTS = (1.0, 4.0, 16.0, 64.0)
# The shares of α for the weights as they are, for the falling comparisons, and for the rising.
_AT_ONCE, _FALLING, _RISING = 0.03, 0.85, 0.12


def calibrate(
    solver: GaussNewton, origin: Tensor, confidence: float, training: BatchLoop | None
) -> Restoration:
    """`solver` reads all the rows of the loader. `training` has the steering rows, if given."""
    whole, weights, goal = solver.evaluator, solver.weights, solver.goal
    try:
        before = whole(limits=True, decisions=True, fingerprints=True)
    except Unreadable:
        if whole.loop.loader is not None:
            raise
        return result.failure(reasons.NOT_FINITE, math.nan)
    _warn_of_rows_held(before)
    if not any(estimate.is_sampled for estimate in before.values()):
        return land(solver, origin)

    alpha = limits.alpha_of(before, confidence)
    violation = _violation(goal, before, alpha)
    reason = reasons.missing_rows(before, goal, needs_all=True)
    if reason := reason or reasons.too_few_rows(before, goal, alpha, confidence):
        return result.failure(reason, violation)
    if weights.contains(origin) and _violation(goal, before, _AT_ONCE * alpha) <= goal.tol:
        return result.already_met(violation, _notes_on_basis(before))

    walk = _Walk(solver, before, confidence, training)
    tested = walk.run(origin)
    if isinstance(tested, str):
        return result.failure(tested, violation, walk.steps)
    if weights.read().equal(origin):
        return result.already_met(_violation(goal, before | tested, alpha), _notes_on_basis(tested))
    after = whole(decisions=True, fingerprints=True)
    if reason := reasons.made_constant(before, after):
        return result.failure(reason, violation, walk.steps)
    changed = result.share_changed(before, after) if whole.loop.is_in_order else None
    violations = violation, _violation(goal, after | tested, alpha)
    notes = walk.notes + _notes_on_basis(tested)
    return result.moved(weights, origin, violations, changed, walk.steps, notes)


class _Walk:
    """Builds the path from the steering rows, and walks it with the test rows."""

    def __init__(
        self, solver: GaussNewton, before: Estimates, confidence: float, training: BatchLoop | None
    ) -> None:
        self._solver, self._before, self._goal = solver, before, solver.goal
        self._confidence, self._alpha = confidence, limits.alpha_of(before, confidence)
        self._sampled = [name for name, estimate in before.items() if estimate.is_sampled]
        self._is_split = training is None
        loop, constraints = solver.evaluator.loop, solver.evaluator.constraints
        if training is None:
            steering = part_of(loop, constraints, 0, _STEERING)
            test = part_of(loop, constraints, _STEERING, 1)
        else:
            steering, test = training, loop
        names = [name for name, e in before.items() if e.is_sampled or e.basis == "exact"]
        # Steering changes the scale of its weights, so it gets a view of its own.
        self._steering = solver_for(solver, names, steering, copy.copy(solver.weights))
        self._test = solver_for(solver, self._sampled, test, solver.weights).evaluator
        self._falling: dict[str, Array] = {}
        self._tested: dict[float, Estimates | None] = {}
        self.notes: list[str] = []

    @property
    def steps(self) -> int:
        return self._steering.steps

    def run(self, origin: Tensor) -> Estimates | str:
        """Leave the weights at the end, and give its estimates; or give the reason for failing."""
        at_origin = self._steering.evaluator(limits=True, fingerprints=not self._is_split)
        if reason := self._shared_rows():
            return reason
        direction = self._direction(at_origin, origin)
        t, is_met = self._along(origin, direction, at_origin)
        if t == 0 and not is_met and direction.any():
            # The steering rows took the wrong group for the higher, which a small gap allows.
            t, is_met = self._along(origin, direction.neg_(), at_origin)
        if reason := self._shared_rows():
            return reason
        if t is None or not is_met:
            return self._why_not(origin, has_overshot=t is not None and bool(direction.any()))
        end = self._estimates(t)
        assert end is not None  # It has passed.
        self._path.go_to(t)
        steered, tested = (max(e[name].rows for name in self._sampled) for e in (at_origin, end))
        self.notes.append(
            f"{steered:,} rows chose the direction, and {tested:,} others the length."
        )
        return end

    def _along(
        self, origin: Tensor, direction: Tensor, at_origin: Estimates
    ) -> tuple[float | None, bool]:
        """The t that the falling comparisons ask for, and whether the rising ones hold there."""
        held = [name for name in self._before if name not in self._sampled]
        self._path, self._tested = Path(self._solver, origin, direction, held), {}
        if not direction.any():  # There is one test, and nothing in it falls.
            return 0.0, self._slack(0.0, self._alpha, falling=False) >= 0
        t = nearest_safe(self._starts(at_origin), _FALLING * self._alpha, self._slack)
        return t, t is not None and self._slack(t, _RISING * self._alpha, falling=False) >= 0

    def _direction(self, at_origin: Estimates, origin: Tensor) -> Tensor:
        """0 if the steering rows give none."""
        rows, steering = (max(e[n].rows for n in self._sampled) for e in (self._before, at_origin))
        test_rows = rows - steering if self._is_split else rows
        if not steering or test_rows <= 0:
            return torch.zeros_like(origin)
        margins = steer.margins_of(at_origin, test_rows / steering, self._alpha)
        move = steer.direction(self._steering, origin, margins)
        return torch.zeros_like(origin) if move is None else move

    def _starts(self, at_origin: Estimates) -> list[float]:
        """Those that the steering rows find safe, from the farthest. It notes what falls, too."""
        starts: list[float] = []
        for t in _STARTS:
            there = _read(self._steering.evaluator, self._path, t, with_limits=False)
            if there is None:
                break
            values = {name: limits.comparisons(there[name], None) for name in self._sampled}
            if not starts:
                for name in self._sampled:
                    self._falling[name] = values[name] <= limits.comparisons(at_origin[name], None)
            elif any((values[n][self._falling[n]] > self._goal.tols[n]).any() for n in values):
                break
            starts.insert(0, t)
        return starts or [_STARTS[0]]

    def _estimates(self, t: float) -> Estimates | None:
        if t not in self._tested:
            self._tested[t] = _read(self._test, self._path, t, with_limits=True)
        return self._tested[t]

    def _slack(self, t: float, level: float | None, falling: bool = True) -> float:
        """How far inside the worst limit is, of the comparisons that fall or of those that rise."""
        if (estimates := self._estimates(t)) is None:
            return -math.inf
        slacks = []
        for name, estimate in estimates.items():
            chosen = self._falling.get(name, False) == falling
            upper = np.where(chosen, limits.comparisons(estimate, level), -math.inf)
            slacks.append(self._goal.tols[name] - upper.max())
        return float(np.min(slacks))

    def _shared_rows(self) -> str:
        """Why the test rows are not apart from the steering rows; "" if they are."""
        whole, test = self._solver.evaluator, self._test.loop
        if not self._is_split:
            steering = self._steering.evaluator.fingerprints
            if count := identity.rows_in_common(steering, whole.fingerprints):
                return (
                    f"training has {count:,} of the rows of loader, which can then vouch for "
                    "nothing. Give loader rows that the model was never fitted on."
                )
            return ""
        is_in_order = test.is_in_order and self._steering.evaluator.loop.is_in_order
        if test.cluster is None and (whole.loop.sampling.repeats > 1 or not is_in_order):
            return (
                "The loader repeats rows, or changes their order from pass to pass, so it cannot "
                "be split in two. Read each row once and in order, or pass training=."
            )
        return ""

    def _why_not(self, origin: Tensor, has_overshot: bool) -> str:
        self._solver.weights.write(origin)
        violations = _violations(self._goal, self._before, _AT_ONCE * self._alpha)
        search.check_paths(self._solver, [n for n in violations if violations[n] > self._goal.tol])
        remedy = "Use more rows, train under a tighter bound first, or loosen the bound."
        if self._is_split:
            remedy += " With training=, all of the loader's rows would be left for the test."
        try:
            estimates = self._test(limits=True)
        except Unreadable:
            return f"A constraint cannot be read on a part of the loader's rows. {remedy}"
        reason = reasons.missing_rows(estimates, self._goal, needs_all=True)
        level = _FALLING * self._alpha
        if reason := reason or reasons.too_few_rows(estimates, self._goal, level, self._confidence):
            split = " That is of the rows left for the test: with training=, all of them would be."
            return reason + (split if self._is_split else "")
        worst = max(violations, key=violations.__getitem__)
        if has_overshot:
            cause = "Where one limit came inside its bound, another was outside"
        else:
            cause = "No point along the direction that was found passed the test"
        confidence = f"confidence={self._confidence:g}"
        return f"Constraint {worst!r} could not be shown to hold at {confidence}. {cause}. {remedy}"


def _read(evaluator: Evaluator, path: Path, t: float, with_limits: bool) -> Estimates | None:
    """The estimates at x(t); None if they could not show that anything holds."""
    try:
        estimates = evaluator(limits=with_limits) if path.go_to(t) else None
    except Unreadable:
        return None
    if (
        with_limits
        and estimates
        and any(e.doubt or findings.without_rows(e) for e in estimates.values())
    ):
        return None
    return estimates


def _violations(goal: Goal, estimates: Estimates, alpha: float) -> dict[str, float]:
    """By their upper limits. A constraint that can have none is held on the rows there are."""
    return {
        name: goal.violation(name, limits.upper(e, alpha) if e.is_sampled else e.excess)
        for name, e in estimates.items()
    }


def _violation(goal: Goal, estimates: Estimates, alpha: float) -> float:
    return max(_violations(goal, estimates, alpha).values())


def _notes_on_basis(estimates: Estimates) -> list[str]:
    return [
        f"Basis for {name!r}: {findings.method_of(e)}."
        for name, e in estimates.items()
        if e.is_sampled
    ]


def _warn_of_rows_held(estimates: Estimates) -> None:
    for name, estimate in estimates.items():
        if estimate.basis in ("every row", "own rows"):
            _checks.warn(
                f"Constraint {name!r} will be held on these rows only, since no sample can vouch "
                "for every new row. ForAll(..., share=) states a share that can be calibrated."
            )
