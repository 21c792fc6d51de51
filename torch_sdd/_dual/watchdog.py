"""Warnings about runs that are going wrong quietly. Each is given once per constraint."""

from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._dual import window
from torch_sdd._dual.rules import UnscaledDualDescent
from torch_sdd._dual.track import Track

INTERVAL = 50  # Steps between reviews; an indexed constraint waits for a pass over its components.
_TREND = 6  # Reviews over which a violation must have failed to fall; twice that while ρ adapts.
_ONE_ANSWER = 4  # Reviews over which a classifier must have given one answer only.


class ConstraintWarning(UserWarning):
    """Training is not meeting a constraint, or is meeting it in a useless way."""


class _Review(NamedTuple):
    violation: float  # The worst component's.
    total: float  # Summed, which shows progress while the worst component still waits its turn.
    multiplier: float


class _Watch:
    """The recent history of one constraint."""

    def __init__(self, track: Track) -> None:
        self.track = track
        self.batch_size = 1
        self.decisions: deque[Tensor] = deque(maxlen=INTERVAL)
        self._reviews: list[_Review] = []
        self._reviewed_at = 0
        self._worst = self._first_multiplier = 0.0
        self._one_answer = 0
        self._given: set[str] = set()

    def review(self, step: int) -> None:
        state = self.track.state
        if state is None or step < self._reviewed_at + len(state["dual"]) // self.batch_size:
            return
        self._reviewed_at = step
        violation = self.track.average_violation()
        if not state["indexed"]:
            # What batch noise alone could explain is no evidence.
            violation = (violation - 4 * (state["noise"] / window.MEMORY).sqrt()).relu()
        figures = [violation.max(), violation.sum(), state["multiplier"].abs().max()]
        now = _Review(*torch.stack(figures).tolist())
        self._reviews = [*self._reviews[-2 * _TREND :], now]
        self._worst = max(self._worst, now.violation)
        self._first_multiplier = self._first_multiplier or now.multiplier
        tol = self.track.constraint.tol
        if now.violation > (max(0.01 * self._worst, 1e-6) if tol is None else tol):
            self._review_trend(now, bool(self.track.control.saturated(state)))
        elif self.decisions:
            self._review_decisions()

    def _review_trend(self, now: _Review, saturated: bool) -> None:
        trend = _TREND if saturated or self.track.control.schedule is not None else 2 * _TREND
        first, *later = self._reviews[-trend - 1 :]
        # A falling multiplier means that the control is unwinding, not that it is stuck.
        stalled = (
            len(later) == trend
            and min(review.total for review in later) > 0.98 * first.total > 0
            and (saturated or now.multiplier >= 0.9 * first.multiplier)
        )
        exploded = now.total > 1e3 * first.total > 0 and now.multiplier > 1e3 * first.multiplier > 0
        grown = now.multiplier > max(10 * self._first_multiplier, 1.1 * first.multiplier)
        if stalled:
            self._warn("stalled", _stalled(self.track, now))
        if exploded or (stalled and (saturated or grown)):
            self._warn("runaway", _runaway(self.track, now))

    def _review_decisions(self) -> None:
        share = float(torch.cat(list(self.decisions)).float().mean())
        self._one_answer = self._one_answer + 1 if min(share, 1 - share) < 1e-3 else 0
        if self._one_answer >= _ONE_ANSWER:
            self._warn(
                "constant",
                f"is met by a constant classifier: the model predicts {round(share)} for "
                "every row. Loosen the bound, train for longer, or, if you gave rho, lower it.",
            )

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._given:
            self._given.add(kind)
            _checks.warn(f"Constraint {self.track.name!r} {message}", ConstraintWarning)


class Watchdog:
    def __init__(self, tracks: Mapping[str, Track]) -> None:
        self._watches = {name: _Watch(track) for name, track in tracks.items()}
        self._reviewed_at = 0

    def note(self, entries: Mapping[str, Any]) -> None:
        for name, entry in entries.items():
            watch = self._watches[name]
            watch.batch_size = entry.reading.level.numel()
            if entry.positive is not None:
                watch.decisions.append(entry.positive)

    def review(self, step: int) -> None:
        """Look at the trends, if it is time. This reads from the device."""
        if step >= self._reviewed_at + INTERVAL:
            self._reviewed_at = step
            for watch in self._watches.values():
                watch.review(step)


def _stalled(track: Track, now: _Review) -> str:
    remedy = (
        "Check that it can be met by this model, together with the others; or train with a "
        "larger learning rate and let it decay."
        if track.control.schedule is None
        else "A fixed penalty stops short of feasibility: raise rho, or leave it at None."
    )
    return f"has a violation of about {now.violation:.3g} that has stopped falling. {remedy}"


def _runaway(track: Track, now: _Review) -> str:
    remedy = (
        'Unscaled dual descent is diverging: use a far smaller step, or dual="sdd".'
        if isinstance(track.control.rule, UnscaledDualDescent)
        else "The problem is probably infeasible: loosen the constraint or enlarge the model."
    )
    return f"has a multiplier that is running away, now {now.multiplier:.3g}. {remedy}"
