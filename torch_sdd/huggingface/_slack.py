"""Spending slack: moving back out to a bound that training has overshot, if the loss gains by it.

The move is up the constraint's gradient. Where a bound binds, that is down the loss's, whose own
gradient on a sample is mostly noise.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import NamedTuple

from torch_sdd._finish.audit.evaluator import Unreadable
from torch_sdd.huggingface._survey import Positions, Survey

_TRIALS = 10
_STRIDE = 4.0  # The most by which one trial is longer than the last.
_LEAST_SPENT = 0.1  # A move that uses less of the slack shows that the loss does not want it.


class _Trial(NamedTuple):
    length: float
    positions: Positions  # Empty where a constraint is not finite.
    loss: float  # Infinite beyond a bound, where it is not read.


def spend(survey: Survey, name: str) -> bool:
    """Returns whether the weights moved, as they do only to a lower loss within every bound."""
    weights, start = survey.weights(), _Trial(0.0, survey.positions, survey.loss())
    direction, origin = survey.ascent(name, weights), weights.read()
    if direction is None:
        return False

    def go_to(length: float) -> None:
        weights.move_to(origin.add(direction, alpha=length))

    with ExitStack() as undo:
        undo.callback(weights.write, origin)
        undo.callback(setattr, survey, "positions", start.positions)
        end = _search(survey, name, go_to, start)
        if not _has_spent(name, start, end.positions):
            return False
        go_to(end.length)
        survey.positions = end.positions
        if _is_worse(start, end.positions):  # For one that was at its bound already.
            if survey.restore() or _is_worse(start, survey.read()):
                return False
            if not (_has_spent(name, start, survey.positions) and survey.loss() < start.loss):
                return False
        undo.pop_all()
    return True


def _has_spent(name: str, start: _Trial, end: Positions) -> bool:
    return end[name].h > (1 - _LEAST_SPENT) * start.positions[name].h


def _is_worse(start: _Trial, end: Positions) -> bool:
    """Whether any constraint is outside, and further than it was."""
    return any(end[name].h > max(old.tol, old.h) for name, old in start.positions.items())


def _search(survey: Survey, name: str, go_to: Callable[[float], None], start: _Trial) -> _Trial:
    """Go on until a constraint that was inside reaches its bound, or the loss rises."""
    inside = [other for other, position in start.positions.items() if position.is_inside]

    def trial_at(length: float) -> _Trial:
        go_to(length)
        positions = {}
        with suppress(Unreadable):
            positions = survey.read()
        is_within = positions and all(positions[other].h <= 0 for other in inside)
        return _Trial(length, positions, survey.loss() if is_within else math.inf)

    near, far, length = start, None, -start.positions[name].h
    for _ in range(_TRIALS):
        trial = trial_at(length)
        if trial.loss < near.loss:
            near = trial
            if any(-near.positions[other].h <= near.positions[other].margin for other in inside):
                break
        elif trial.loss == math.inf or (near is start and _has_spent(name, start, trial.positions)):
            far = trial
        else:
            break
        length = _next_length(start, near, far, inside)
    return near


def _next_length(start: _Trial, near: _Trial, far: _Trial | None, inside: list[str]) -> float:
    """By a secant, kept well away from the trials so far: a counted rate rises in steps."""
    if far is None:
        return near.length * min(max(_reach(start, near, inside), 1.25), _STRIDE)
    is_beyond = far.positions and far.loss == math.inf
    share = min(max(_reach(near, far, inside), 0.1), 0.8) if is_beyond else 1 / _STRIDE
    return near.length + share * (far.length - near.length)


def _reach(first: _Trial, second: _Trial, inside: list[str]) -> float:
    """Where on the line from `first`, at 0, through `second`, at 1, a bound is first reached."""
    shares = []
    for name in inside:
        before, after = first.positions[name], second.positions[name]
        if after.h > before.h:
            shares.append((-before.margin / 2 - before.h) / (after.h - before.h))
    return min(shares, default=math.inf)
