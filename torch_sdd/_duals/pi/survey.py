"""The survey, which finds components that are in other units than the rest.

There are two witnesses to a component's size: the length of its gradient, which takes a backward
pass, and how much it moves, which is free. While the weights move fast, either can differ widely
between components that are alike. So a size is believed only as far as both agree.
"""

import math

import numpy as np

from torch_sdd._autodiff.probe import Probes, Request
from torch_sdd._constraints.layout import Reading
from torch_sdd._duals.history import History
from torch_sdd._duals.pi.constants import PASSES, SURVEY_BACKOFF, SURVEYED, Constants
from torch_sdd._duals.pi.state import Shared, Survey
from torch_sdd._host import Array


def motion(history: History, reading: Reading) -> Array:
    """The logarithm of how much each kind moves, less the median; 0 for one that has not."""
    kinds, count = _kinds(reading), reading.layout.kinds
    squares = history.noise_level.astype(float) ** 2
    logs = np.log(np.bincount(kinds, squares, count) / np.bincount(kinds, None, count)) / 2
    moved = np.isfinite(logs)
    if not moved.any():
        return np.zeros(count)
    return np.where(moved, logs - np.median(logs[moved]), 0.0)


def planned(shared: Shared, motion: Array, step: int, tuned: Constants) -> Shared:
    """`shared` with a new survey queued, if one is due."""
    if step < shared.survey.next_at:
        return shared
    next_at = step + (SURVEY_BACKOFF - 1) * max(shared.scales.age(step), 1)
    queue = _worth_measuring(motion, tuned)
    return shared._replace(survey=shared.survey._replace(queue=queue, next_at=next_at))


def request(shared: Shared, reading: Reading, error: Array) -> Request | None:
    """Passes for the next few kinds in the queue; None if this reading holds none of them."""
    kinds, queue = _kinds(reading), shared.survey.queue
    seen = reading.where_seen(np.ones(len(error)), 0.0)
    present = [kind for kind in queue if seen[kinds == kind].any()][:PASSES]
    if not present:
        return None
    directions = []
    for kind in present:
        # A violated component of this kind, if there is one.
        component = np.argmax((1 + (error != 0)) * seen * (kinds == kind))
        directions.append(np.eye(1, len(error), int(component))[0])
    rest = shared.survey._replace(queue=tuple(kind for kind in queue if kind not in present))
    return Request(directions, False, shared._replace(survey=rest), targets=present)


def recorded(survey: Survey, probes: Probes) -> Survey:
    measured = dict(survey.measured)
    for kind, probe in zip(probes.request.targets, probes.found, strict=True):
        if 0 < probe.length < math.inf:
            # A gradient that fades has saturated. Its units are what they were.
            measured[kind] = max(math.log(probe.length), measured.get(kind, -math.inf))
    return survey._replace(measured=tuple(measured.items()))


def sizes(shared: Shared, motion: Array, step: int, tuned: Constants) -> Array | None:
    """What the witnesses show of each kind's size; None if all are alike."""
    if not shared.survey.measured:
        return shared.survey.sizes
    kinds, lengths = map(np.array, zip(*shared.survey.measured, strict=True))
    if len(motion) <= SURVEYED:
        logs, scatter = _agreed(kinds, lengths, motion), math.log(tuned.scatter)
    elif shared.scales.age(step) <= tuned.motion_steps:
        logs, scatter = _extrapolated(kinds, lengths, motion), math.log(tuned.motion_scatter)
    else:
        return shared.survey.sizes  # By now, motion tells more of the control than of the units.
    # Components in the same units scatter too, and equal penalties suit them best. So each
    # logarithm is shrunk by the share of the variance that such scatter explains. One that lies
    # over two standard deviations out is judged as if it lay at two.
    logs *= np.maximum(1 - scatter**2 / np.maximum(np.mean(logs**2), logs**2 / 4), 0.0)
    return np.exp(logs) if logs.any() else None


def _kinds(reading: Reading) -> Array:
    return np.arange(len(reading.value)) if reading.kinds is None else reading.kinds


def _worth_measuring(motion: Array, tuned: Constants) -> tuple[int, ...]:
    """All of a few kinds. Of many, one that is typical, and those that move unlike the rest."""
    if len(motion) <= SURVEYED:
        return tuple(range(len(motion)))
    oddest = np.argsort(-abs(motion), kind="stable")[: SURVEYED - 1]
    odd = [int(kind) for kind in oddest if abs(motion[kind]) > math.log(tuned.odd_motion)]
    typical = np.argmin(np.where(motion == 0, math.inf, abs(motion)))
    return (int(typical), *odd) if odd else ()


def _agreed(kinds: Array, lengths: Array, motion: Array) -> Array:
    """Of few kinds: each one's logarithm by the witness that claims less."""
    logs = np.zeros(len(motion))
    logs[kinds] = lengths - np.median(lengths)
    both_claim = logs.clip(np.minimum(motion, 0.0), np.maximum(motion, 0.0))
    return np.where(motion == 0, logs, both_claim)


def _extrapolated(kinds: Array, lengths: Array, motion: Array) -> Array:
    """Of many kinds: motion is believed as far as it foretold the gradients that were measured."""
    moved = motion[kinds]
    measured = lengths - lengths[0] + moved[0]  # The typical one was queued first.
    trust = np.clip(measured.dot(moved) / moved.dot(moved), 0.0, 1.0) if moved.any() else 0.0
    logs = trust * motion
    logs[kinds] = measured
    return logs
