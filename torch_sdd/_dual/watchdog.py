"""Warnings about runs that are going wrong quietly. Each is given once per constraint."""

import warnings
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sdd._dual import window
from torch_sdd._dual.rules import UnscaledDualDescent
from torch_sdd._dual.track import Track

INTERVAL = 100  # Steps between reviews.
SPAN = 4  # Reviews over which a trend must hold.
_DECISIONS = 50  # Batches in which a classifier must have given one answer only.


class ConstraintWarning(UserWarning):
    """Training is not meeting a constraint, or is meeting it in a useless way."""


class _Review(NamedTuple):
    violation: float
    multiplier: float


class Watchdog:
    def __init__(self, tracks: Mapping[str, Track]) -> None:
        self._tracks = tracks
        self._reviews: dict[str, list[_Review]] = {name: [] for name in tracks}
        self._decisions: dict[str, deque[Tensor]] = {n: deque(maxlen=_DECISIONS) for n in tracks}
        self._given: set[tuple[str, str]] = set()
        self._worst = dict.fromkeys(tracks, 0.0)
        self._reviewed_at = 0

    def note(self, entries: Mapping[str, Any]) -> None:
        for name, entry in entries.items():
            if entry.positive is not None:
                self._decisions[name].append(entry.positive)

    def review(self, step: int) -> None:
        """Look at the trends, if it is time. This reads from the device."""
        if step < self._reviewed_at + INTERVAL:
            return
        self._reviewed_at = step
        for name, track in self._tracks.items():
            if track.state is not None:
                self._review_trend(name, track)
                self._review_decisions(name)

    def _review_trend(self, name: str, track: Track) -> None:
        assert track.state is not None
        state = track.state
        violation = track.average_violation()
        if not state["indexed"]:
            # What batch noise alone could explain is no evidence.
            violation = violation - 4 * (state["noise"] / window.MEMORY).sqrt()
        now = _Review(float(violation.max()), float(state["multiplier"].abs().max()))
        self._worst[name] = max(self._worst[name], now.violation)
        reviews = self._reviews[name] = [*self._reviews[name][-SPAN:], now]
        tol = track.constraint.tol
        unmet = now.violation > (max(0.01 * self._worst[name], 1e-6) if tol is None else tol)
        if not unmet or len(reviews) <= SPAN:
            return
        first = reviews[0]
        stalled = min(review.violation for review in reviews[1:]) > 0.9 * first.violation > 0
        if stalled:
            self._warn(name, "stalled", _stalled(track, now))
        grown = now.multiplier > 100 * first.multiplier > 0
        if stalled and (grown or bool(track.control.saturated(state))):
            self._warn(name, "runaway", _runaway(track, now))

    def _review_decisions(self, name: str) -> None:
        if len(self._decisions[name]) < _DECISIONS:
            return
        share = float(torch.cat(list(self._decisions[name])).float().mean())
        if min(share, 1 - share) < 1e-3:
            self._warn(
                name,
                "constant",
                f"is met by a constant classifier: the model predicts {round(share)} for "
                "every row. Loosen the bound, train for longer, or, if you gave rho, lower it.",
            )

    def _warn(self, name: str, kind: str, message: str) -> None:
        if (name, kind) not in self._given:
            self._given.add((name, kind))
            warnings.warn(f"Constraint {name!r} {message}", ConstraintWarning, stacklevel=2)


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
