"""Warnings about runs that are going wrong quietly.

Each states what was seen, beyond what batch noise could explain, and is given once for a
constraint.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._checks import ConstraintWarning
from torch_sdd._control.controller import Clock, Controller, Duals
from torch_sdd._control.history import History
from torch_sdd._control.rules import DualAscent, UnscaledDualDescent
from torch_sdd._problem.declare import Constraint
from torch_sdd._problem.layout import Slot
from torch_sdd._problem.observation import Measurement, commonest

INTERVAL = 50  # Steps between reviews.
_STALL = 300  # Steps without progress before a penalty is said to stop short; else twice that.
_RUNAWAY = 100.0  # How far the multiplier must have grown in that time.
_UNHEARD = 1000  # Steps for which a constraint may go unmeasured before that looks like a slip.
_ABSENT = 100  # Steps in which even a rare group should have had a row.
_ONE_ANSWER = 4  # Reviews over which a classifier must have given one answer only.
_MANY_ROWS, _LONG_ABSENCE = 8, 3  # A group that fills one batch and then misses several is sorted.


class Standing(NamedTuple):
    """One constraint's duals and history, as tensors."""

    slot: Slot
    duals: Duals
    history: History
    controller: Controller[Any, Any]

    @property
    def rho(self) -> float:
        rho = self.duals.rho
        return float(rho.max() if isinstance(rho, Tensor) else rho)

    @property
    def average(self) -> Tensor:
        """Each component's recent mean, or its last reading if it is indexed."""
        return self.history.last if self.slot.indexed else self.history.average

    def shaped(self, flat: Tensor) -> Tensor:
        return flat.to(self.slot.dtype, copy=True).view(self.slot.shape)


class Tally(NamedTuple):
    """The rows of a batch: how many each group had, their decisions and their labels."""

    members: Tensor | None
    decisions: Tensor | None = None
    labels: Tensor | None = None

    @staticmethod
    def fits(measurement: Measurement) -> bool:
        return measurement.weight is not None and measurement.indices is None

    @classmethod
    def of(cls, measurement: Measurement) -> "Tally":
        rows = measurement.rows
        if rows is None:
            return cls(measurement.weight)
        return cls(rows.members(), rows.decisions, rows.labels)


class _Review(NamedTuple):
    step: int
    violation: float  # The worst component's, as estimated.
    certain: float  # The part of that which noise cannot explain.
    total: float  # Summed, which shows progress while the worst component still waits its turn.
    multiplier: float


class _Watch:
    """The recent history of one constraint."""

    def __init__(self, name: str, constraint: Constraint) -> None:
        self.name, self.constraint = name, constraint
        self.tallies: deque[Tally] = deque(maxlen=2 * INTERVAL)
        self._reviews: deque[_Review] = deque(maxlen=3)
        self._progress: _Review | None = None  # The last review that showed any.
        self._worst, self._one_answer = 0.0, 0
        self._negligible = 1e-6  # Stands in for `tol`: small beside all that h has done.
        self._filled: dict[str, Tensor] = {}  # The groups, and labels, that have filled a batch.
        self._missed: dict[str, Tensor] = {}
        self._given: set[str] = set()

    def review(self, standing: Standing, step: int) -> None:
        now = self._look(standing, step)
        self._reviews.append(now)
        mark = self._progress
        stuck = mark is not None and mark.multiplier > 0 and now.total >= 0.9 * mark.total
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
        if self.tallies:
            self._review_order()
            self._review_decisions(now)

    def miss(self, step: int) -> None:
        seen = f"has returned None on all {step} steps so far, and is not being enforced."
        self._warn("unheard", seen, "Check that its callable has a return statement.")

    def conclude(self, standing: Standing | None, clock: Clock) -> None:
        """Say so if the run ends with the constraint unmet."""
        declared = clock.total_steps is not None
        when = "at total_steps" if declared else "now that the learning rate has decayed away"
        if standing is None or not standing.history.count.any():
            self._warn("end", f"has never been measured, {when}.", "It was not enforced.")
            return
        self._review_absence(standing, clock.step + 1)
        now = self._look(standing, clock.step + 1)
        if self._is_violated(now) and (declared or not self._given & {"stalled", "diverging"}):
            tol = "" if self.constraint.tol is None else f", against tol={self.constraint.tol:g}"
            seen = f"is not met {when}: its violation is about {now.violation:.3g}{tol}."
            self._warn("end", seen, self._remedy(standing, now, clock))

    def _look(self, standing: Standing, step: int) -> _Review:
        history, region, level = standing.history, self.constraint._region, standing.average
        seen, error = history.count > 0, torch.zeros_like(level)
        if not standing.slot.indexed:
            # Of many components, one will be far out by chance.
            sigmas = math.sqrt(2 * math.log(4 * len(level)))
            # The average lags, so it counts only as far as the last reading allows.
            blur = (1 + sigmas) * history.jitter
            level = level.clamp(history.last - blur, history.last + blur)
            error = sigmas * history.error
        violation, certain = (
            region.violation(level, seen),
            region.least_violation(level, error, seen),
        )
        figures = [
            violation.max(),
            certain.max(),
            certain.sum(),
            standing.duals.multiplier.abs().max(),
        ]
        now = _Review(step, *torch.stack(figures).tolist())
        self._worst = max(self._worst, now.certain)
        self._negligible = max(
            self._negligible, now.certain / 100, float(history.jitter.median()) / 10
        )
        return now

    def _is_violated(self, now: _Review) -> bool:
        tol = self.constraint.tol
        return now.certain > (self._negligible if tol is None else tol)

    def _is_diverging(self) -> bool:
        if len(self._reviews) < 3 or self._reviews[-1].violation <= (self.constraint.tol or 1e-6):
            return False
        first, second, third = (review.violation for review in self._reviews)
        return third > 10 * second > 100 * first > 0 and third >= self._worst

    def _review_stall(self, standing: Standing, mark: _Review, now: _Review) -> None:
        seen = (
            f"has a violation of about {now.violation:.3g} that has stopped falling, for "
            f"{now.step - mark.step} steps."
        )
        if now.multiplier > _RUNAWAY * mark.multiplier > 0:
            self._warn("stalled", seen, "")
            udd = isinstance(standing.controller.rule, UnscaledDualDescent)
            self._warn(
                "runaway",
                f"has a multiplier that is running away, from {mark.multiplier:.3g} to "
                f"{now.multiplier:.3g}, to no effect.",
                _calm(standing) if udd else _INFEASIBLE,
            )
        elif _stops_short(standing):
            self._warn("stalled", seen, _raise_rho(standing))

    def _review_absence(self, standing: Standing, step: int) -> None:
        absent = (standing.history.count == 0).view(standing.slot.shape).nonzero().tolist()
        if absent and not standing.slot.indexed:
            names = "; ".join(self.constraint._describe(tuple(at)) for at in absent[:4])
            more = f" and {len(absent) - 4} more" if len(absent) > 4 else ""
            seen = f"has never seen a row{names and ' for '}{names}{more}, in {step} steps."
            remedy = "It is not enforced there. Check the declared groups, and the sampler."
            self._warn("absent", seen, remedy)

    def _review_order(self) -> None:
        """Notice batches that are sorted: a group fills one of them, and is missing from a run."""
        counts = {"group": [t.members for t in self.tallies if t.members is not None]}
        labelled = [t.labels for t in self.tallies if t.labels is not None]
        counts["label"] = [torch.stack([(y > 0).sum(), (y <= 0).sum()]) for y in labelled]
        for what, rows in counts.items():
            if len(rows) < _LONG_ABSENCE or len(rows[0]) < 2:
                continue
            table = torch.stack(rows).float()
            total = table.sum(1, keepdim=True)
            filled = ((table >= _MANY_ROWS) & (2 * table > total)).any(0)
            missed = (
                ((table == 0) & (total >= _MANY_ROWS)).unfold(0, _LONG_ABSENCE, 1).all(2).any(0)
            )
            self._filled[what] = filled | self._filled.get(what, False)
            self._missed[what] = missed | self._missed.get(what, False)
            if (self._filled[what] & self._missed[what]).any():
                seen = f"gets batches that seem sorted: a {what} fills some, and others lack it."
                self._warn("sorted", seen, _SHUFFLE)

    def _review_decisions(self, now: _Review) -> None:
        decisions = [t.decisions for t in list(self.tallies)[-INTERVAL:] if t.decisions is not None]
        if not decisions or self._is_violated(now):
            return
        share, answer = commonest(torch.cat(decisions).float().mean(0))
        self._one_answer = self._one_answer + 1 if share > 0.999 else 0
        if self._one_answer >= _ONE_ANSWER:
            self._warn(
                "constant",
                f"is met by a constant classifier, which predicts {answer} for every row.",
                "Loosen the bound, train for longer, or, if you gave rho, lower it.",
            )

    def _remedy(self, standing: Standing, now: _Review, clock: Clock) -> str:
        if "sorted" in self._given:
            return _SHUFFLE
        if "diverging" in self._given:
            return _calm(standing)
        if _stops_short(standing):
            return _raise_rho(standing)
        if (
            self._progress
            and now.step - self._progress.step >= _STALL
            and now.multiplier > 10 * self._progress.multiplier
        ):
            return _INFEASIBLE
        more = (
            "Train for longer" if clock.lr < clock.peak_lr / 10 else "Let the learning rate decay"
        )
        return f"{more}, or finish with restore_feasibility."

    def _warn(self, kind: str, seen: str, remedy: str) -> None:
        if kind not in self._given:
            self._given.add(kind)
            _checks.warn(f"Constraint {self.name!r} {seen} {remedy}".rstrip(), ConstraintWarning)


class Watchdog:
    def __init__(
        self, constraints: Mapping[str, Constraint], standings: Callable[[], dict[str, Standing]]
    ) -> None:
        self._watches = {name: _Watch(name, c) for name, c in constraints.items()}
        self._standings = standings
        self._reviewed_at, self._last_lr, self._ended = -INTERVAL, 0.0, False
        self.skipped = 0  # Steps of the user's loop that were not taken, and bring its end nearer.

    def note(self, tallies: Mapping[str, Tally], clock: Clock, *, may_read: bool) -> None:
        """Take in the step that was taken at `clock`."""
        for name, tally in tallies.items():
            self._watches[name].tallies.append(tally)
        if may_read:
            self.review(clock.step + 1)
        ended, self._ended = self._ended, self._is_over(clock)
        if self._ended and not ended:
            standings = self._standings()
            for name, watch in self._watches.items():
                watch.conclude(standings.get(name), clock)

    def review(self, step: int) -> None:
        """Look at the trends, if it is time. This reads from the device."""
        if step // INTERVAL > self._reviewed_at // INTERVAL and step:
            waited, self._reviewed_at = step - self._reviewed_at, step
            standings = self._standings()
            for name in self._watches.keys() - standings.keys() if step >= _UNHEARD else ():
                self._watches[name].miss(step)
            for name, standing in standings.items():
                # Looking at every row of a large indexed constraint costs as much as many steps.
                if not standing.slot.indexed or step % (standing.slot.size // 256 + 1) < waited:
                    self._watches[name].review(standing, step)

    def _is_over(self, clock: Clock) -> bool:
        if clock.total_steps is not None:
            return clock.step + 1 + self.skipped >= clock.total_steps
        # The rate is all but 0, or is small and one more such fall takes it there.
        lr, fall, self._last_lr = clock.lr, self._last_lr - clock.lr, clock.lr
        spent = lr < 1e-4 * clock.peak_lr or (
            lr < clock.peak_lr / 50 and lr <= 1.01 * fall < 4 * lr
        )
        return spent and clock.step + 1 >= 2 * INTERVAL  # A shorter cycle is hardly a whole run.


_SHUFFLE = "The duals then chase one batch after another: shuffle the data."
_INFEASIBLE = (
    "Either it is infeasible for this model, together with the others, or its gradient has "
    "vanished. Loosen it, or enlarge the model."
)


def _stops_short(standing: Standing) -> bool:
    """Whether only the penalty pushes, which at rest leaves a violation."""
    controller = standing.controller
    return not controller.has_anchor and not isinstance(controller.rule, DualAscent)


def _raise_rho(standing: Standing) -> str:
    remedy = (
        "leave anchor at None"
        if standing.controller.schedule is None
        else "raise rho, or leave it at None"
    )
    return f"A penalty alone stops short of feasibility: {remedy}."


def _calm(standing: Standing) -> str:
    if isinstance(standing.controller.rule, UnscaledDualDescent):
        return 'Unscaled dual descent is diverging: use a far smaller step, or dual="sdd".'
    return "Lower the learning rate" + (", or rho." if standing.controller.schedule else ".")
