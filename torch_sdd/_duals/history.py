"""Running statistics of each component's readings."""

from typing import NamedTuple

import numpy as np

from torch_sdd._constraints.layout import Reading
from torch_sdd._host import Array, clipped, ratio

MEMORY = 100  # The readings that the means look back over, once there have been enough.
_YOUTH = 5  # Until then they look back over one in this many, and so forget the start.
_PAUSE = 10  # A wait of this many typical intervals is a pause, and not the readings' rhythm.


def running_rate(count: Array) -> Array:
    """The weight that reading number `count` has in a running mean."""
    return np.maximum(_YOUTH / (count + (_YOUTH - 1)), 1 / MEMORY)


class Means(NamedTuple):
    """Running means over readings h of weight w. Δ is the change in h since the reading before."""

    weight: Array  # Of w, and `weight_squared` of w².
    value: Array  # Of w h.
    variation: Array  # Of w Δ².
    autocovariance: Array  # Of w Δ times the Δ before it.
    weight_squared: Array
    interval: Array  # Of the steps from one reading to the next.
    pushes: Array  # Of how many of those steps push on the component, as a stale reading does.


class History(NamedTuple):
    """A component that is not seen changes only `waits` and `pushes`."""

    count: Array  # The readings so far.
    last: Array  # The latest, and `change` how it differed from the one before.
    change: Array
    waits: Array  # The steps since then, and `pushes` how many of them pushed on the component.
    pushes: Array
    means: Means
    # Whether all were read in every step, with no weights. It only saves work.
    is_regular: bool = False

    @classmethod
    def start(cls, zeros: Array) -> "History":
        means = Means(zeros, zeros, zeros, zeros, zeros, interval=zeros + 1, pushes=zeros + 1)
        return cls(zeros, zeros, zeros, zeros, zeros, means, is_regular=True)

    def after(self, reading: Reading, variance: Array | None) -> "History":
        """With one more reading. `variance` is what its micro-batches show of it."""
        h, weight, means = reading.value, reading.weight, self.means
        is_regular = self.is_regular and weight is None and reading.indices is None
        seen = means.pushes if is_regular else np.sign(means.pushes if weight is None else weight)
        count = self.count + seen
        rate = running_rate(count)
        change = (h - self.last) * np.sign(self.count)
        weighted_change = change if weight is None else weight * change
        variation, autocovariance = weighted_change * change, weighted_change * self.change
        if variance is not None:
            # Each micro-batch gets a force of its own, so their differences are noise to it even
            # where the joined batch is the same in every step.
            expected = 2 * variance * (1 if weight is None else weight)
            extra = np.maximum(expected - means.variation, 0.0)
            variation, autocovariance = variation + extra, autocovariance - extra / 2
        if is_regular:
            # The other means are exactly 1, as `seen` is.
            value = means.value + rate * (h - means.value)
            variation = means.variation + rate * (variation - means.variation)
            autocovariance = means.autocovariance + rate * (autocovariance - means.autocovariance)
            means = Means(seen, value, variation, autocovariance, seen, seen, seen)
            return History(count, h, change, self.waits, self.pushes, means, is_regular=True)

        weight, waits = seen if weight is None else weight, self.waits + 1
        pushes = self.pushes + (seen if reading.stale is None else np.sign(weight + reading.stale))
        interval, pushed = waits, pushes
        if reading.weight is not None:
            interval = np.minimum(waits, _PAUSE * means.interval)
            pushed = np.minimum(pushes, interval)
        rate = rate * seen
        new = Means(weight, weight * h, variation, autocovariance, weight**2, interval, pushed)
        return History(
            count=count,
            last=reading.where_seen(h, self.last),
            change=reading.where_seen(change, self.change),
            waits=waits * (1 - seen),
            pushes=pushes * (1 - seen),
            means=Means._make([old + rate * (x - old) for old, x in zip(means, new, strict=True)]),
        )

    @property
    def average(self) -> Array:
        return ratio(self.means.value, self.means.weight)

    @property
    def noise_level(self) -> Array:
        """σ = √(mean Δ² / 2): the standard deviation that would explain the changes as noise."""
        return ratio(self.means.variation, 2 * self.means.weight) ** 0.5

    @property
    def noise_share(self) -> Array:
        """How much of those changes is noise, from 0 to 1: -2 times their autocorrelation.

        A change that was noise is undone by the next one, on average by half. Motion goes on.
        """
        share = ratio(-2 * self.means.autocovariance, self.means.variation)
        return clipped(share, 0.0, 1.0)

    @property
    def standard_error(self) -> Array:
        """That of `average`."""
        return self.noise_level / np.clip(2 * self.count / _YOUTH, 1.0, 2 * MEMORY) ** 0.5

    @property
    def unevenness(self) -> Array:
        """The spread of the weights over their mean: about 1/√n for a group of n rows a batch."""
        return np.maximum(ratio(self.means.weight_squared, self.means.weight**2) - 1, 0.0) ** 0.5

    @property
    def is_even(self) -> Array:
        """Whether the readings all had the same weight, to within a few percent."""
        return self.means.weight_squared <= 1.001 * self.means.weight**2

    @property
    def is_current(self) -> Array:
        """Whether it has been read, and is not pausing."""
        return (self.count > 0) & (self.waits < _PAUSE * self.means.interval)
