"""Where a constraint stands, as far as its readings in training can tell."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torch_sdd._duals.pack import Standing
from torch_sdd._host import Array

_WANDER = 0.3  # The share of a reading's variance that a fast loop feeds back into the weights.
_SETTLED = 1e-3  # Noise would seldom leave a change as small as this share of the usual ones.


class RecentValue(NamedTuple):
    value: Array
    error: Array  # How far noise may have put `value` off the recent mean of h.
    reach: Array  # How far from `value` the h of the present weights may be.


Estimator = Callable[[Standing], RecentValue]


def recent(standing: Standing) -> RecentValue:
    """The mean of recent readings. An indexed component's last reading is exact."""
    history, h = standing.state.history, standing.average
    if standing.slot.indexed:
        return RecentValue(h, np.zeros_like(h), np.zeros_like(h))
    error = _sigmas(h) * history.standard_error
    if standing.controller.reads_few_rows(standing.state.components):
        return RecentValue(h, error, error)
    # The average lags, so it counts only as far as the last reading allows.
    blur = (1 + _sigmas(h)) * history.noise_level
    return RecentValue(h.clip(history.last - blur, history.last + blur), error, error)


def in_motion(standing: Standing) -> RecentValue:
    """At a high learning rate, the weights wander about the mean, or swing past it."""
    found, history = recent(standing), standing.state.history
    if standing.slot.indexed:
        return found
    wander = history.noise_level * np.maximum(1 - history.noise_share, _WANDER) ** 0.5
    return found._replace(reach=np.hypot(found.error, _sigmas(wander) * wander))


def at_rest(standing: Standing) -> RecentValue:
    """Readings that have settled with the weights are exact, whatever they did before."""
    history = standing.state.history
    change = abs(history.change)
    # A count of few rows can repeat exactly, and be noisy all the same.
    if change.max() > 0 and (change <= _SETTLED * history.noise_level).all():
        return RecentValue(history.last, change, change)
    return recent(standing)


def _sigmas(h: Array) -> float:
    """Of many components, one will be this many standard deviations out by chance."""
    return math.sqrt(2 * math.log(4 * len(h)))
