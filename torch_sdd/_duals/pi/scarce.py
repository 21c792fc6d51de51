"""The law for a ratio N/D, such as precision, while its batches hold few right decisions.

There the PI law fails in three ways. A batch's ratio is 0, 1 or 0/0, and a proportional term
turns that noise into a steady push. A force on N/D pushes harder as D shrinks, which shrinks D
further. And once the model has stopped saying yes, no reading takes the force back. Recall
has only the first of these faults. So:

    force       λ multiplies the plain sum N - c·D, on every batch. c is the bound; or for a gap,
                the group's running ratio.
    gain        λ ← λ + g · (F + |λ|) · h / √n, at the nth reading: Robbins and Monro's rule, with
                no proportional term. F is a share of the force that balances the loss.
    warm-up     g rises from 0. A new model says yes to half the rows, which the loss mends by
                itself, and a force from that time would take thousands of readings to undo.
    ceiling     In a gap, λ is at most a few F. It pushes one group's negatives up, and beyond that
                would outweigh the loss on them and flatten all the logits.
    silence     If the model long says no to every row, λ fades. Where 0/0 breaks the bound, a
                second force, the appeal, pushes N up until it says yes again.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_sdd._autodiff.probe import Probes, Request
from torch_sdd._constraints.layout import Reading
from torch_sdd._constraints.region import Spread
from torch_sdd._duals.controller import Clock, Duals
from torch_sdd._duals.history import History
from torch_sdd._duals.pi.constants import LONGEST_WAIT, RETRY_SHARE, Constants
from torch_sdd._duals.pi.state import TINY, Scales, Shared
from torch_sdd._host import Array, clipped, ratio


class Forces(NamedTuple):
    """One entry for each component. They multiply plain sums over a batch."""

    multiplier: Array  # λ.
    appeal: Array
    gain: Array  # What h is multiplied by, in a step's change of λ.
    centre: Array  # The h at which the gradient of N/D is taken.
    denominator: Array  # A typical step's D.

    @classmethod
    def none(cls, zeros: Array) -> "Forces":
        return cls(zeros, zeros, zeros, zeros, zeros)

    @property
    def total(self) -> Array:
        return self.multiplier + self.appeal

    @property
    def duals(self) -> Duals:
        """As forces on the ratio itself."""
        force = self.total * self.denominator
        rho = np.maximum(self.gain * self.denominator, TINY)
        return Duals(force, np.zeros_like(force), force, rho)


@dataclass
class Law:
    """One step of it. `at_zero` is the h of a ratio of 0, which is what 0/0 reads."""

    history: History
    reading: Reading
    clock: Clock
    tuned: Constants
    at_zero: Array

    def __post_init__(self) -> None:
        tuned, total_steps = self.tuned, self.clock.total_steps
        self.warm_up = tuned.warm_up_share * total_steps if total_steps else tuned.unknown_horizon
        self.patience = tuned.patience_share * self.warm_up
        self.is_band = isinstance(self.reading.region, Spread)

    @property
    def warmth(self) -> float:
        """Rises from 0 to 1 over the warm-up."""
        progress = (self.clock.step - self.patience) / (self.warm_up - self.patience)
        return min(max(progress, 0.0), 1.0)

    @property
    def is_silent(self) -> Array:
        """Whether rows keep coming, and the ratio has been 0/0 for far longer than is usual."""
        history = self.history
        return (history.pushes > self.patience) & ~history.is_current

    def carried_over(self, force: Array) -> Forces:
        """The forces that go on from the PI law's `force` on the ratio."""
        denominator = self._denominator()
        multiplier = self.warmth * ratio(force, denominator)
        forces = Forces.none(np.zeros_like(force))
        return forces._replace(multiplier=multiplier, denominator=denominator)

    def updated(self, own: Forces, scales: Scales, right_decisions: Array) -> Forces:
        """`right_decisions` is how many a step has."""
        tuned, history, is_silent = self.tuned, self.history, self.is_silent
        least = tuned.scarce_scale * scales.balancing_force if scales.jacobian_norm else 0.0
        scale = least + abs(own.multiplier)
        information = clipped(right_decisions, 1.0, tuned.plenty) / np.maximum(history.count, 1)
        gain = tuned.scarce_gain * self.warmth * scale * information**0.5 / history.means.interval
        gain = np.maximum(gain, TINY)

        most = tuned.scarce_step * scale / gain
        centre = history.average if self.is_band else np.zeros_like(gain)
        share = ratio(self.reading.weight, denominator := self._denominator())
        # Whether or not this batch has a decision, its mean over batches is the pooled ratio's h.
        h = centre + clipped(share * (self.reading.value - centre), -most, most)
        multiplier = self.reading.region.force(own.multiplier + gain * h, gain, history.count > 0)
        is_fading = is_silent
        if self.is_band:  # Its forces add up to 0, and so shrink together.
            is_fading, largest = is_silent.any(), abs(multiplier).max()
            if largest > tuned.band_force * least > 0:
                multiplier = multiplier * (tuned.band_force * least / largest)
        multiplier = np.where(is_fading, own.multiplier * (1 - 1 / self.warm_up), multiplier)

        appeal = self._appeal(own.appeal, least, is_silent)
        if appeal.any():
            # The appeal's own gradient is that of N alone, which is the ratio's at a value of 0.
            centre = self.at_zero * clipped(ratio(appeal, multiplier + appeal), 0.0, 1.0)
        return Forces(multiplier, appeal, gain, centre, denominator)

    def request(self, own: Forces, shared: Shared) -> Request | None:
        """A probe of all the components together, unless they are idle."""
        reading = self.reading
        if self.clock.step < max(shared.scales.next_probe, self.patience):
            return None
        h = self.history.average if self.is_band else reading.value
        is_violated = reading.region.violation(h, reading.seen).any()
        if not (is_violated or own.total.any() or self._calls_for_appeal(self.is_silent).any()):
            return None
        return Request([np.ones(len(h))], objective=True, shared=shared)

    def calibrate(self, probes: Probes) -> Shared:
        """A batch with a positive row differs widely from one without, so probes blend slowly."""
        shared, (probe,), step = probes.request.shared, probes.found, self.clock.step
        scales = shared.scales
        if scales.violated_at is None:
            scales = scales._replace(violated_at=step)
        wait = min(1 + int(RETRY_SHARE * scales.age(step)), LONGEST_WAIT)
        scales = scales._replace(probed_at=step, next_probe=step + wait)
        if 0 < probe.length < math.inf and probes.objective < math.inf:
            overlap = max(probe.overlap, self.tuned.least_overlap)
            scales = scales._replace(
                loss_gradient=self._blend(scales.loss_gradient, probes.objective),
                loss_shares=tuple(slope / (probes.objective or 1.0) for slope in probes.slopes),
                jacobian_norm=self._blend(scales.jacobian_norm, probe.length),
                overlap=self._blend(scales.overlap, overlap),
            )
        return shared._replace(scales=scales)

    def _blend(self, old: float, new: float) -> float:
        return old * (new / old) ** self.tuned.scarce_blend if old and new else old or new

    def _denominator(self) -> Array:
        return self.history.means.weight / self.history.means.interval

    def _calls_for_appeal(self, is_silent: Array) -> Array:
        is_broken = self.reading.region.violation(self.at_zero) > 0
        return is_silent & is_broken & (not self.is_band)

    def _appeal(self, appeal: Array, least: float, is_silent: Array) -> Array:
        """It grows while the silence lasts, and falls more slowly with each reading after."""
        size = abs(appeal)
        change = (least + size) / self.warm_up
        fall = change * np.sign(self.reading.totals.weight) * self.tuned.appeal_fall
        size = np.where(self._calls_for_appeal(is_silent), size + change, size - fall)
        return np.maximum(size, 0.0) * np.sign(self.at_zero)
