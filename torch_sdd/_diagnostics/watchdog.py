"""Warnings about runs that are going wrong quietly.

Each states what was seen, beyond what batch noise could explain, and is given once for a
constraint. To add one, write a `_review_...` method of `_Watch` that calls `_warn`, and call it
from `_Watch.review`; or from `_Watch.conclude`, for the end of a run.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torch_sdd import _checks
from torch_sdd._constraints.constraint import Constraint
from torch_sdd._constraints.region import Zero
from torch_sdd._diagnostics import estimates
from torch_sdd._diagnostics.ending import Ending
from torch_sdd._diagnostics.estimates import Estimator
from torch_sdd._diagnostics.losses import Losses
from torch_sdd._diagnostics.tallies import Tallies, Tally
from torch_sdd._duals.controller import Clock
from torch_sdd._duals.pack import Standing
from torch_sdd._duals.rules import UnscaledDualDescent
from torch_sdd._host import Array, quietly
from torch_sdd.rates._rate import Comparison

INTERVAL = 50  # Steps between reviews.
_STALL = 300  # Steps without progress before a penalty is said to stop short; else twice that.
_RUNAWAY = 100.0  # How far the multiplier must have grown in that time.
_UNHEARD = 1000  # Steps for which a constraint may go unmeasured before that looks like a slip.
_ABSENT = 100  # Steps in which even a rare group should have had a row.
_FAR_INSIDE = 0.1  # The share of its worst violation by which a component has overshot its bound.
_BLIND_TOLS, _BLIND_BOUNDS = 10.0, 2.0  # A violation that noise could hide is large beyond these.


class _Review(NamedTuple):
    step: int
    violation: float  # The worst component's, as estimated.
    certain: float  # The part of that which noise cannot explain.
    possible: float  # The most that noise could hide.
    total: float  # Summed, which shows progress while the worst component still waits its turn.
    multiplier: float
    slack: Array  # How far each component is inside its bound, beyond what noise could explain.


class _Watch:
    """The recent history of one constraint."""

    def __init__(self, name: str, constraint: Constraint) -> None:
        self.name, self.constraint = name, constraint
        self.tallies = Tallies(INTERVAL)
        # Whether it is a ratio such as precision, which is 0/0 if the model never says yes.
        self._can_be_silent = (
            isinstance(constraint, Comparison) and constraint._rate._denominator_has_decisions
        )
        self._reviews: deque[_Review] = deque(maxlen=3)
        self._progress: _Review | None = None  # The last review that showed any.
        self._worst = np.zeros(())  # Each component's largest certain violation.
        self._nearest = math.inf  # The least that the worst component's violation has been.
        self._at_last_trough = math.inf
        self._final: _Review | None = None
        self._negligible = 1e-6  # Stands in for `tol`: small beside all that h has done.
        self.given: set[str] = set()

    def review(self, standing: Standing, step: int) -> None:
        now = self._look(standing, step, estimates.recent)
        self._reviews.append(now)
        mark = self._progress
        stuck = mark is not None and mark.multiplier > 0 and now.total >= 0.9 * mark.total
        stuck = stuck and not self.tallies.steps_without_a_yes  # That has a warning of its own.
        if mark is None or not stuck or not self._is_violated(now):
            self._progress = mark = now
        if self._is_diverging():
            self._warn(
                "diverging",
                f"is diverging: its violation has grown to {now.violation:.3g}.",
                _calm(standing),
            )
        elif now.step - mark.step >= _STALL * (1 if _stops_short(standing) else 2):
            self._review_stall(standing, mark, now)
        if step >= _ABSENT:
            self._review_absence(standing, step)
        if self.tallies.recent:
            self._review_order()
            self._review_decisions(standing, now)

    def miss(self, step: int) -> None:
        seen = f"has returned None on all {step} steps so far, and is not being enforced."
        self._warn("unheard", seen, "Check that its callable has a return statement.")

    def conclude(self, standing: Standing | None, clock: Clock, ending: Ending) -> None:
        """Say so if the run ends with the constraint unmet, or too noisy to tell."""
        declared = clock.total_steps is not None
        when = "at total_steps" if declared else "now that the learning rate has decayed away"
        if standing is None or not standing.state.history.count.any():
            self._warn("end", f"has never been measured, {when}.", "It was not enforced.")
            return
        self._review_absence(standing, clock.step + 1)
        is_moving = _is_moving(clock)
        estimate = estimates.in_motion if is_moving else estimates.at_rest
        now = self._final = self._look(standing, clock.step + 1, estimate)
        if self._review_silence(standing):
            return
        before, self._at_last_trough = self._at_last_trough, now.possible
        is_violated, is_blind = self._is_violated(now), self._is_blind(now)
        if not (is_violated or is_blind):
            return
        if now.possible < 0.9 * before and ending.may_be_a_trough(clock):
            return  # It is still getting better from one cycle to the next.
        if not is_violated and is_moving:
            seen = (
                f"may not be met {when}: the weights are still moving, and its readings scatter so "
                f"widely that its violation could be anything up to {now.possible:.3g}."
            )
            self._warn("blind", seen, "Only an audit can tell. Let the learning rate decay.")
        elif not is_violated:
            seen = (
                f"may not be met {when}: its batches are so noisy that its violation could be "
                f"anything up to {now.possible:.3g}."
            )
            self._warn("blind", seen, "Only an audit can tell. Larger batches would steady it.")
        elif declared or not self.given & {"stalled", "diverging"}:
            tol = "" if self.constraint.tol is None else f", against tol={self.constraint.tol:g}"
            seen = f"is not met {when}: its violation is about {now.violation:.3g}{tol}."
            remedy = self._remedy(standing, now, clock)
            if not declared:
                remedy += " If the run is not over, pass total_steps."
            self._warn("end", seen, remedy)

    def binds(self) -> bool:
        """Whether a component that was once violated has ended at its bound, or beyond it."""
        if self._final is None:
            return False
        is_held = (self._worst > 0) & (self._final.slack <= 0)
        return isinstance(self.constraint._region, Zero) or bool(is_held.any())

    def review_overshoot(self, low: float, last: float) -> None:
        """Notice a push that went far inside the bound, in a run whose loss has risen."""
        if self._final is None:
            return
        slack = self._final.slack
        far = np.maximum(_FAR_INSIDE * self._worst, 3 * (self.constraint.tol or 0.0))
        if (overshot := (self._worst > 0) & (slack > far)).any():
            self._warn(
                "overshoot",
                f"was pushed too far: it ends {slack[overshot].max():.3g} inside its bound, "
                f"while the loss has risen from {low:.3g} to {last:.3g}.",
                "The loss may have paid for nothing. Train for longer at a lower learning rate; "
                "or, if you gave rho, lower it.",
            )

    @quietly
    def _look(self, standing: Standing, step: int, estimate: Estimator) -> _Review:
        history, region = standing.state.history, self.constraint._region
        seen, (h, error, reach) = history.count > 0, estimate(standing)
        certain = region.least_violation(h, error, seen)
        now = _Review(
            step=step,
            violation=float(region.violation(h, seen).max()),
            certain=float(certain.max()),
            possible=float(region.most_violation(h, reach, seen).max()),
            total=float(certain.sum()),
            multiplier=float(abs(standing.duals.multiplier).max()),
            slack=-region.excess(h, seen) - error,
        )
        self._worst = np.maximum(self._worst, certain)
        self._nearest = min(self._nearest, now.violation)
        typical_noise = float(np.sort(history.noise_level)[(len(h) - 1) // 2])
        self._negligible = max(self._negligible, now.certain / 100, typical_noise / 10)
        return now

    def _is_violated(self, now: _Review) -> bool:
        tol = self.constraint.tol
        return now.certain > (self._negligible if tol is None else tol)

    def _is_blind(self, now: _Review) -> bool:
        """Whether noise could hide a violation that is large beside the bound, or beside `tol`."""
        tol, room = self.constraint.tol or 0.0, self.constraint._room()
        limits = [limit for limit in (_BLIND_TOLS * tol, _BLIND_BOUNDS * room) if limit > 0]
        return now.possible > max(min(limits, default=math.inf), tol)

    def _is_diverging(self) -> bool:
        if len(self._reviews) < 3 or self._reviews[-1].violation <= (self.constraint.tol or 1e-6):
            return False
        first, second, third = (review.violation for review in self._reviews)
        return third > 10 * second > 100 * first > 0 and third >= self._worst.max()

    def _review_stall(self, standing: Standing, mark: _Review, now: _Review) -> None:
        seen = (
            f"has a violation of about {now.violation:.3g} that has stopped falling, for "
            f"{now.step - mark.step} steps."
        )
        is_spent = standing.controller.is_spent(standing.state.shared)
        if is_spent or now.multiplier > _RUNAWAY * mark.multiplier > 0:
            self._warn("stalled", seen, "")
            udd = isinstance(standing.controller.rule, UnscaledDualDescent)
            self._warn(
                "runaway",
                f"has a multiplier that is running away, to {now.multiplier:.3g}, to no effect.",
                _calm(standing) if udd else self._out_of_reach(),
            )
        elif _stops_short(standing):
            self._warn("stalled", seen, _raise_rho(standing))

    def _review_absence(self, standing: Standing, step: int) -> None:
        absent = np.argwhere(
            (standing.state.history.count == 0).reshape(standing.slot.shape)
        ).tolist()
        if absent and not standing.slot.indexed:
            names = "; ".join(self.constraint._describe(tuple(at)) for at in absent[:4])
            more = f" and {len(absent) - 4} more" if len(absent) > 4 else ""
            evidence = self.constraint._evidence
            seen = f"has never seen {evidence}{names and ' for '}{names}{more}, in {step} steps."
            remedy = "It is not enforced there. Check the declared groups, and the sampler."
            self._warn("absent", seen, remedy)

    def _review_order(self) -> None:
        if what := self.tallies.sorted_by():
            seen = f"gets batches that seem sorted: a {what} fills some, and others lack it."
            self._warn("sorted", seen, _SHUFFLE)

    def _review_decisions(self, standing: Standing, now: _Review) -> None:
        if self._can_be_silent:
            # A model of a rare event says no to everything for a while, and then recovers.
            self.tallies.note_silence()
            if self.tallies.steps_without_a_yes >= _UNHEARD:
                self._review_silence(standing)
        elif not self._is_violated(now) and (answer := self.tallies.only_answer()) is not None:
            self._warn(
                "constant",
                f"is met by a constant classifier, which predicts {answer} for every row.",
                "Loosen the bound, train for longer, or, if you gave rho, lower it.",
            )

    def _review_silence(self, standing: Standing) -> bool:
        """Returns whether the model has stopped saying yes, though the constraint needs it to."""
        constraint, steps = self.constraint, self.tallies.steps_without_a_yes
        if not (steps and isinstance(constraint, Comparison)):
            return False
        seen = (
            f"for {steps} steps the model has made no positive decision, so the rate counts as 0."
        )
        remedy = "Train for longer, or add a floor on Recall."
        if standing.controller.schedule is not None:
            remedy = "Leave rho at None, or add a floor on Recall."
        is_broken = constraint._region.violation(constraint._h_at_zero(standing.slot.shape)).any()
        verdict = "is not met" if is_broken else "is met by a constant classifier"
        self._warn("silent", f"{verdict}: {seen}", remedy)
        return bool(is_broken)

    def _remedy(self, standing: Standing, now: _Review, clock: Clock) -> str:
        if "sorted" in self.given:
            return _SHUFFLE
        if "diverging" in self.given:
            return _calm(standing)
        if _stops_short(standing):
            return _raise_rho(standing)
        mark = self._progress
        if standing.controller.is_spent(standing.state.shared):
            return self._out_of_reach()
        if mark and now.step - mark.step >= _STALL and now.multiplier > 10 * mark.multiplier:
            return self._out_of_reach()
        if not _is_moving(clock):
            return "Train for longer, or finish with restore_feasibility."
        return "Let the learning rate decay, or finish with restore_feasibility."

    def _out_of_reach(self) -> str:
        return (
            f"The nearest that it came was a violation of {self._nearest:.3g}. Either it is "
            "infeasible for this model, together with the others, or its gradient has vanished. "
            "Loosen it by that much, or enlarge the model."
        )

    def _warn(self, kind: str, seen: str, remedy: str) -> None:
        if kind not in self.given:
            self.given.add(kind)
            _checks.warn(f"Constraint {self.name!r} {seen} {remedy}".rstrip())


class Watchdog:
    def __init__(
        self,
        constraints: Mapping[str, Constraint],
        standings: Callable[[], dict[str, Standing]],
        ending: Ending,
    ) -> None:
        self._watches = {name: _Watch(name, c) for name, c in constraints.items()}
        self._standings, self.ending = standings, ending
        self._reviewed_at, self._losses = -INTERVAL, Losses()
        self._has_inequality = any(not isinstance(c._region, Zero) for c in constraints.values())

    def note(self, tallies: Mapping[str, Tally], losses: Sequence[float], clock: Clock) -> None:
        """Take in the step that was taken at `clock`."""
        for name, tally in tallies.items():
            self._watches[name].tallies.recent.append(tally)
        if self._has_inequality:
            self._losses.note(losses)
        self.review(clock.step + 1)
        if self.ending.begins_at(clock):
            self._conclude(clock)

    def withhold(self, name: str, *kinds: str) -> None:
        """Never give these kinds of warning for a constraint: the caller will know better."""
        self._watches[name].given.update(kinds)

    def _conclude(self, clock: Clock) -> None:
        standings, watches = self._standings(), self._watches
        for name, watch in watches.items():
            watch.conclude(standings.get(name), clock, self.ending)
        self._losses.close_window()
        # Slack that the loss chose costs nothing, and a constraint that binds explains a rise.
        if (rise := self._losses.rise()) and not any(watch.binds() for watch in watches.values()):
            for watch in watches.values():
                watch.review_overshoot(*rise)

    def review(self, step: int) -> None:
        """Look at the trends, if it is time."""
        if step // INTERVAL > self._reviewed_at // INTERVAL and step:
            waited, self._reviewed_at = step - self._reviewed_at, step
            self._losses.close_window()
            standings = self._standings()
            if step >= _UNHEARD:
                for name in self._watches.keys() - standings.keys():
                    self._watches[name].miss(step)
            for name, standing in standings.items():
                # Looking at every row of a large indexed constraint costs as much as many steps.
                if not standing.slot.indexed or step % (standing.slot.size // 256 + 1) < waited:
                    self._watches[name].review(standing, step)


_SHUFFLE = "The duals then chase one batch after another: shuffle the data."


def _is_moving(clock: Clock) -> bool:
    """Whether the learning rate is still high enough for the weights to wander."""
    return clock.lr >= clock.peak_lr / 10


def _stops_short(standing: Standing) -> bool:
    """Whether only the penalty pushes, which at rest leaves a violation."""
    controller = standing.controller
    return not controller.anchored and not controller.rule._accumulates


def _raise_rho(standing: Standing) -> str:
    if standing.controller.schedule is None:
        return "A penalty alone stops short of feasibility: leave anchor at None."
    return "A penalty alone stops short of feasibility: raise rho, or leave it at None."


def _calm(standing: Standing) -> str:
    if isinstance(standing.controller.rule, UnscaledDualDescent):
        return 'Unscaled dual descent is diverging: use a far smaller step, or dual="sdd".'
    return "Lower the learning rate" + (", or rho." if standing.controller.schedule else ".")
