"""Running statistics of each component's readings."""

from typing import NamedTuple

from torch_sdd._arrays import Array, maximum, minimum, ratio, sign, stack, towards, where

MEMORY = 100  # The readings that the means look back over, once there have been enough.
_YOUTH = 5  # Until then they look back over one in this many, and so forget the start.
_PAUSE = 10  # A wait of this many usual gaps is a pause, and not the rhythm of the readings.


class History(NamedTuple):
    """A component that is not seen changes only `waits` and `pushes`.

    Attributes:
        count: The readings so far.
        last: The latest.
        change: How it differed from the one before.
        waits: The steps since then.
        pushes: How many of them pushed on the component.
        means: Seven rows of running means, which the properties name.
    """

    count: Array
    last: Array
    change: Array
    waits: Array
    pushes: Array
    means: Array

    @classmethod
    def start(cls, zeros: Array) -> "History":
        ones = zeros + 1
        return cls(zeros, zeros, zeros, zeros, zeros, stack([zeros] * 5 + [ones] * 2))

    def after(
        self, level: Array, weight: Array | None, stale: Array | None, scatter: Array | None
    ) -> "History":
        """With one more reading. `scatter` is its variance as its micro-batches show it."""
        seen = sign(self.presence if weight is None else weight)
        count = self.count + seen
        rate = maximum(_YOUTH / (count + (_YOUTH - 1)), 1 / MEMORY)
        change, waits = (level - self.last) * sign(self.count), self.waits + 1
        moment = change if weight is None else weight * change
        square, echo = moment * change, moment * self.change
        if scatter is not None:
            # Each micro-batch gets a force of its own, so their differences are noise to it even
            # where the joined batch is the same in every step.
            extra = maximum(2 * scatter * (1 if weight is None else weight) - self.means[2], 0.0)
            square, echo = square + extra, echo - extra / 2
        if weight is None:
            new = [seen, level, square, echo, seen, waits, self.pushes + 1]
            means, idle = towards(self.means, new, rate), seen - seen
            return History(count, level, change, idle, idle, means)
        pushes, unseen = self.pushes + (seen if stale is None else sign(weight + stale)), 1 - seen
        gap = minimum(waits, _PAUSE * self.gap)
        new = [weight, weight * level, square, echo, weight * weight, gap, minimum(pushes, gap)]
        means = towards(self.means, new, rate * seen)
        last, change = where(weight > 0, level, self.last), where(weight > 0, change, self.change)
        return History(count, last, change, waits * unseen, pushes * unseen, means)

    @property
    def weight(self) -> Array:
        """The usual weight of a reading."""
        return self.means[0]

    @property
    def average(self) -> Array:
        return ratio(self.means[1], self.means[0])

    @property
    def jitter(self) -> Array:
        """σ: the standard deviation that would explain the changes between readings as noise."""
        return ratio(self.means[2], 2 * self.means[0]) ** 0.5

    @property
    def noise_share(self) -> Array:
        """How much of those changes is noise, from 0 to 1.

        A change that was noise is undone by the next one, on average by half. Motion goes on.
        """
        return minimum(maximum(ratio(-2 * self.means[3], self.means[2]), 0.0), 1.0)

    @property
    def error(self) -> Array:
        """The standard error of `average`."""
        return self.jitter / maximum(minimum(2 * self.count / _YOUTH, 2 * MEMORY), 1.0) ** 0.5

    @property
    def unevenness(self) -> Array:
        """The spread of the weights over their mean: about 1/√n for a group of n rows a batch."""
        return maximum(ratio(self.means[4], self.means[0] ** 2) - 1, 0.0) ** 0.5

    @property
    def is_even(self) -> Array:
        """Whether the readings all had the same weight, to within a few percent."""
        return self.means[4] <= 1.001 * self.means[0] ** 2

    @property
    def is_current(self) -> Array:
        """Whether it has been read, and is not pausing."""
        return (self.count > 0) & (self.waits < _PAUSE * self.gap)

    @property
    def gap(self) -> Array:
        """The usual number of steps from one reading to the next."""
        return self.means[5]

    @property
    def presence(self) -> Array:
        """How many of those steps push on the component."""
        return self.means[6]
