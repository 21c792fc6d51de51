"""The gains, which are revised every few steps.

    1/ρ = G/κ + σ/(cF)           as stiff as stability and noise allow
    γ = `integral`, adjusted     the anchor's gain is γρ

G is how far h moves in a step under a unit force, σ is the noise level of h, and F is the force
scale: the force that balances the loss, or the anchor's length if that is more. ρ is the net ρ.
"""

import math
from dataclasses import dataclass

import numpy as np

from torch_sdd._constraints.layout import Reading
from torch_sdd._constraints.region import Zero
from torch_sdd._duals.controller import Clock
from torch_sdd._duals.history import History
from torch_sdd._duals.pi import disturbance, windup
from torch_sdd._duals.pi.constants import SURVEYED, Constants
from torch_sdd._duals.pi.state import TINY, Components, Gains, Shared, active_error
from torch_sdd._duals.pi.timetable import Timetable
from torch_sdd._host import Array, norm, ratio


@dataclass
class Review:
    """One revision of the gains. `net_share` is the share of ρ that μ does not take back."""

    history: History
    reading: Reading
    clock: Clock
    timetable: Timetable
    tuned: Constants
    smoothed: bool
    net_share: float

    def __post_init__(self) -> None:
        history, reading, timetable = self.history, self.reading, self.timetable
        self.interval = history.means.interval / reading.coverage  # Steps between readings.
        self.delivered = 1 - timetable.momentum**self.interval  # Of a push, by the next reading.
        self.sigma = history.noise_level
        # A sample's own value is exact, however it differs from one visit to the next.
        self.is_whole = reading.coverage == 1.0
        self.noise_share = history.noise_share * self.is_whole
        self.floored_lr_ratio = max(timetable.lr_ratio, self.tuned.least_rate)
        # A few rows give way only after a long push. Their loop is well damped, and bears more γ.
        self.boost = 0.0 if history.is_regular else self.tuned.small_group_gain * history.unevenness
        # A run of unknown length has time, except for rows that its approach seldom visits.
        self.hurry = 1.0
        if self.clock.total_steps or (timetable.approach_left and reading.kinds is not None):
            shortness = self.tuned.unhurried_steps / timetable.horizon
            self.hurry = min(shortness, self.tuned.most_hurry)

    def with_rho(self, own: Components, net_rho: Array) -> Gains:
        """The gains that go with this ρ, whether it is the user's or ours."""
        tuned, history = self.tuned, self.history
        present_weight = np.ones_like(net_rho)
        if self.smoothed:
            present_weight = 1 - self.noise_share / history.means.pushes
        # A force that no longer moves the weights says little about the price.
        price_rate = self.timetable.lr_ratio / np.maximum(tuned.price_memory * history.count, 1.0)
        return own.gains._replace(
            rho=net_rho / self.net_share,
            integral=self._gamma() * net_rho,
            present_weight=present_weight,
            slow_rate=np.minimum(tuned.slow_smoothing * self.interval, tuned.smoothing),
            price_rate=price_rate,
            force_noise=net_rho * self.sigma * self.noise_share**0.5,
            margin=0 * net_rho if history.is_regular else self._margin(own.anchor),
        )

    def from_probes(self, own: Components, shared: Shared) -> tuple[Components, Shared]:
        """The state, with ρ and the limits set from what the probes have found."""
        tuned, reading, scales = self.tuned, self.reading, shared.scales
        size = shared.survey.sizes_in(reading)  # From here on, all is in the same units.
        is_current = self.history.is_current  # What is no longer read has no say.
        fast = is_current * active_error(own, own.filtered.fast, reading) / size
        slow = is_current * active_error(own, own.filtered.slow, reading) / size
        own, shared, most_force = windup.unwound(own, shared, float(norm(fast)), reading, tuned)
        anchor_length = float(norm(own.anchor * size))
        force_scale = self._force_scale(shared, anchor_length, most_force)

        gain, sigma = scales.plant_gain * self.timetable.peak_lr * self.interval, self.sigma / size
        persistence = self._persistence(slow, sigma * own.gains.slow_rate**0.5)
        # Sizes that only motion has told are rough, and each component's own σ corrects them.
        if len(sigma) > 1 and (shared.survey.sizes is None or reading.layout.kinds <= SURVEYED):
            sigma = self._pooled(sigma)
        ones = np.ones_like(fast)
        balance = ones * scales.balancing_force * reading.coverage
        headroom = self._headroom()
        stability = headroom * self._stability()
        for_stability = self._response(gain, anchor_length / balance) / stability
        allowance = self._noise_allowance(fast, persistence)
        if not math.isnan(scales.disturbance):
            found = self._allowance_for(scales.disturbance, persistence)
            corrected = disturbance.corrected(allowance, found, self._progress(), tuned)
            allowance = np.where(self.is_whole, corrected, allowance)
        for_noise = sigma / (force_scale * allowance)
        net_rho = 1 / np.maximum(for_stability + for_noise, TINY)

        gains = self.with_rho(own, np.maximum(net_rho / size**2, TINY))
        # A lag takes damping from the loop, so a fast loop must use the present reading.
        loop_gain = net_rho * gain * self.timetable.lr_ratio
        bearable_lag = tuned.fast_loop / (loop_gain + TINY)
        typical = abs(own.filtered.fast) + self.sigma + size * gain * balance
        gains = gains._replace(
            integral=headroom * gains.integral * persistence ** (tuned.exponent * self.noise_share),
            present_weight=np.maximum(gains.present_weight, 1 - bearable_lag),
            force_scale=force_scale / size,
            windup_limit=ones * (tuned.windup * self.hurry**tuned.windup_exponent),
            outlier_limit=np.where(
                self.history.count > 0, tuned.outlier * typical, gains.outlier_limit
            ),
        )
        return own._replace(gains=gains), shared

    def _force_scale(self, shared: Shared, anchor_length: float, most_force: float) -> Array:
        """F. It follows the anchor, so that a force which is far too small grows geometrically."""
        share = np.ones_like(self.sigma) * self.reading.coverage
        peak = share * shared.scales.peak_balancing_force
        balance = share * shared.scales.balancing_force
        if self.timetable.approach_left:
            balance = peak  # A loss that falls to its minimum early has yet to show its resistance.
        # Even a saturated proportional term must stay within `most_force`.
        largest = np.minimum(self.tuned.largest_scale * peak, most_force / self.tuned.saturation)
        return np.minimum(np.maximum(balance, anchor_length), largest)

    def _stability(self) -> float:
        """κ. It starts low, since the first probes are of weights that are about to change."""
        return self.tuned.stability / (1 + self.tuned.soft_start * self.timetable.approach_left**2)

    def _headroom(self) -> Array | float:
        """Gains are sized for the lags of momentum and the filter. Plain SGD may have neither."""
        if self.clock.adaptive:
            return 1.0
        promptness = self.is_whole * (1 - self.noise_share) * (1 - self.timetable.momentum)
        return 1 + self.tuned.headroom * promptness

    def _response(self, gain: Array, relative_anchor: Array) -> Array:
        """G, from its value at the peak rate, and the anchor over the balancing force."""
        response = gain * self.floored_lr_ratio * self.delivered
        if not self.clock.adaptive:
            return response
        # A large force shortens an adaptive base's steps, so more ρ is stable. But more ρ makes
        # more force, so this is used only where the readings are too few to do without.
        excess = np.minimum(np.maximum(relative_anchor, 1.0), self.tuned.most_relief) - 1
        return response / (1 + excess * (1 - 1 / (self.interval * self.hurry)))

    def _persistence(self, slow: Array, by_chance: Array) -> Array:
        """z: how many times the slow mean's violation exceeds what noise would leave; from 1."""
        slow = self.is_whole * slow
        z = ratio(norm(slow), norm(np.sign(slow) * by_chance * (1 + self.boost) ** 0.5))
        return np.minimum(np.maximum(z, 1.0), self.tuned.most_persistence)

    def _noise_allowance(self, violation: Array, persistence: Array) -> Array:
        """A guess at c. Noise is worth bearing for a lasting violation, or in a short run."""
        # z² compares variances. Slow weights average more of the noise away.
        urgency = persistence**2 / self.floored_lr_ratio
        if self.clock.total_steps:
            urgency = urgency * self.hurry**self.noise_share
        # The active components share the allowance. An equality's noise cancels over time, where
        # a one-sided force turns it into a steady push, so equalities need share it less.
        active = max(int(np.count_nonzero(violation)), 1) * self.reading.coverage
        is_equality = self.reading.region.is_of(Zero, len(violation))
        sharers = np.where(is_equality, active**0.5, active).astype(violation.dtype)
        urgency = urgency / (sharers * self.history.means.pushes)  # A held reading weighs more.
        return self.tuned.noise * urgency**self.tuned.exponent

    def _allowance_for(self, share: float, persistence: Array) -> Array:
        """c for a disturbance of this share of F, and more while the violation persists."""
        # Chance pushes weaken with the learning rate just as the force does, but a drift does not.
        # So the rate counts half as much here as in the guess.
        urgency = persistence**2 / (self.floored_lr_ratio**0.5 * self.history.means.pushes)
        return share * urgency**self.tuned.exponent

    def _progress(self) -> float:
        """How near the run is to its end. Without `total_steps`, only the learning rate tells."""
        if self.clock.total_steps:
            return min(self.clock.step / self.clock.total_steps, 1.0)
        return 1 - self.timetable.lr_ratio

    def _pooled(self, sigma: Array) -> Array:
        """Like components get one σ, or the anchor would drift where their gradients cancel."""
        typical = norm(sigma) / np.maximum(np.sign(sigma).sum(), 1.0) ** 0.5
        typical = np.clip(typical, sigma / self.tuned.alike, sigma * self.tuned.alike)
        return np.where(self.history.is_even & self.is_whole, typical, sigma)

    def _gamma(self) -> Array:
        """γ. Readings that are far apart count for more, as far as momentum has caught up."""
        tuned = self.tuned
        gamma = tuned.integral * self.hurry**tuned.exponent * self.interval
        gamma = np.minimum(gamma, tuned.most_integral * self.delivered) * (1 + self.boost)
        # As the weights slow down, a noisy anchor would wander faster than they can follow.
        return gamma * (1 - self.noise_share * (1 - self.timetable.lr_ratio**tuned.exponent))

    def _margin(self, anchor: Array) -> Array:
        """Few rows, or readings that are held for long, let noise into the weights. Aim inside."""
        tuned = self.tuned
        for_rows = tuned.margin * self.boost * (1 - self.timetable.lr_ratio) ** 2
        held = tuned.margin * (self.history.means.pushes - 1)
        for_holding = self.noise_share * held / (1 + held / tuned.held_margin)
        margin = (for_rows + for_holding) * self.sigma * np.sign(anchor)
        return np.where(self.reading.region.is_of(Zero, len(anchor)), 0.0, margin)
