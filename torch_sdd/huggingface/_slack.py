"""Spending slack: a step down the loss, as far as a bound that training has overshot."""

import math
from contextlib import ExitStack, suppress
from typing import NamedTuple

from torch import Tensor

from torch_sdd._finish.audit.evaluator import Unreadable
from torch_sdd._finish.restore.scaled import ScaledBlocks
from torch_sdd.huggingface._survey import Positions, Survey

_TRIALS = 8
_FIRST_FALL = 0.01  # The share of the loss that the first trial is to save.
_STRIDE = 4.0  # The most by which one trial is longer or shorter than the last.
_LEAST_SPENT = 0.1  # A step that uses less of the slack shows that the loss does not want it.


class _Trial(NamedTuple):
    length: float
    positions: Positions  # Empty where a constraint is not finite.
    loss: float  # Infinite beyond a bound, where it is not read.


def spend(survey: Survey) -> bool:
    """Returns whether the weights have moved.

    The step is kept only if it leaves every constraint met, and lowers the loss on rows that had
    no say in its direction.
    """
    weights, start = survey.weights(), _Trial(0.0, survey.positions, survey.loss())
    origin = weights.read()
    with ExitStack() as undo:
        undo.callback(weights.write, origin)
        undo.callback(setattr, survey, "positions", start.positions)
        end = _search(survey, weights, origin, start)
        survey.positions = end.positions
        if not _has_spent(start.positions, end.positions):
            return False
        if _is_worse(start.positions, end.positions):  # For one that was at its bound already.
            if survey.restore() or _is_worse(start.positions, survey.read()):
                return False
            if not (_has_spent(start.positions, survey.positions) and survey.loss() < start.loss):
                return False
        undo.pop_all()
    return True


def _has_spent(start: Positions, end: Positions) -> bool:
    held_back = [name for name, position in start.items() if position.is_held_back]
    return any(end[name].h > (1 - _LEAST_SPENT) * start[name].h for name in held_back)


def _is_worse(start: Positions, end: Positions) -> bool:
    """Whether any constraint is outside, and further than it was."""
    return any(end[name].h > max(before.tol, before.h) for name, before in start.items())


def _search(survey: Survey, weights: ScaledBlocks, origin: Tensor, start: _Trial) -> _Trial:
    """Move down the loss's gradient until a constraint reaches its bound, or the loss rises."""
    weights.free = weights.outside_penalties_zeros(origin)
    direction = weights.times_scale_(survey.loss_gradient(weights))
    slope = float(direction @ direction)
    if not 0 < slope < math.inf or not math.isfinite(start.loss):
        return start
    weights.times_scale_(direction).div_(-slope)  # A length is now the fall that it predicts.
    inside = [name for name, position in start.positions.items() if position.is_inside]

    def go_to(length: float) -> None:
        weights.move_to(origin.add(direction, alpha=length))

    def trial_at(length: float) -> _Trial:
        go_to(length)
        positions = {}
        with suppress(Unreadable):
            positions = survey.read()
        is_within = positions and all(positions[name].h <= 0 for name in inside)
        return _Trial(length, positions, survey.loss() if is_within else math.inf)

    near, far, length = start, None, _FIRST_FALL * (abs(start.loss) or 1.0)
    for _ in range(_TRIALS):
        trial = trial_at(length)
        if trial.loss < near.loss:
            near = trial
            if any(-near.positions[name].h <= near.positions[name].margin for name in inside):
                break
        elif math.isfinite(trial.loss) and near is not start:
            break
        else:
            far = trial
        length = _next_length(start, near, far, inside)
    go_to(near.length)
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
