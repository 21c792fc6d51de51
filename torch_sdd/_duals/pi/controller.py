"""Automatic mode: a PI controller whose integral term estimates the multiplier.

    λ = a + μ + ρ ĥ        the force, which is the weight on ∇h
    a ← a + γρ h           the integral term, or anchor

h holds the constraints' values, which should be 0, or at most 0, or within a *band* of each other.
μ is the paper's dual. At rest it only takes a fixed share off ρ, and what is left is the *net* ρ.
A reading has `kinds` if it holds some rows of an indexed constraint.
A step passes through these stages, some of which are paced by timetable.py:

    outliers      `admit`                A reading far beyond all others is cut.
    scales        scales.py, survey.py   Probes find the units of f and h, so that none is assumed.
    disturbance   disturbance.py         They also find how hard batches push h, and so how much
                                         correcting is worth its noise.
    filter        `_filtered`, `_act`    ĥ leans on earlier batches as far as h is noisy.
    gains         gains.py               ρ and γ are as high as stability and noise allow.
    margin        gains.py               A bound that is read from few rows is aimed inside.
    saturation    `_act`                 One wild reading cannot throw the weights far.
    anti-windup   `_act`, windup.py      The anchor cannot run away from a violation that lasts.
    governor      governor.py            The first approach is no faster than it can stop.
    price         `_priced`              What is reported is the force's long average.
    spreading     `_spread_over_steps`   A component that is seldom read pushes harder when it is.
    gradient      gradient.py            A large force does not upset the base optimizer.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from torch_sdd._autodiff.probe import Probes, Request
from torch_sdd._constraints.layout import Reading
from torch_sdd._duals.controller import Clock, Controller, Duals, State
from torch_sdd._duals.pi import constants, governor, scales, windup
from torch_sdd._duals.pi.constants import FIRST_REVIEWS, REVIEW, Constants
from torch_sdd._duals.pi.gains import Review
from torch_sdd._duals.pi.state import (
    TINY,
    Components,
    Filtered,
    Gains,
    Scales,
    Shared,
    active_error,
)
from torch_sdd._duals.pi.timetable import Timetable
from torch_sdd._host import Array, clipped, everywhere, norm, ratio


class _Rows(NamedTuple):
    """What a reading's weights say. Both are None if it has none."""

    share: Array | None  # Its rows over a typical batch's, so that each row is heard equally.
    known: Array | None  # The components that have ever been read.


@dataclass(frozen=True)
class Automatic(Controller[Components, Shared]):
    """With a `schedule`, ρ is the user's, and only the anchor or the smoothing is added."""

    components_type, shared_type = Components, Shared
    mode, for_minibatches = "automatic", True

    smoothed: bool = True
    tuned: Constants = field(default_factory=lambda: constants.CONSTANTS)

    @property
    def law(self) -> str:
        return f"governed PI, probed {self.probes}, anchored {self.anchored}"

    @property
    def probes(self) -> bool:
        return self.schedule is None

    def update(self, state: State, reading: Reading, clock: Clock) -> tuple[State, Array]:
        own, shared, history = state
        rows = _Rows(None, None)
        if reading.weight is not None:
            rows = _Rows(ratio(reading.weight, history.means.weight), history.count > 0)
        earlier = own.filtered.fast
        own = own._replace(filtered=self._filtered(state, reading, rows))
        is_reviewed = self._is_review_due(shared.scales, reading, clock)
        is_governed = not shared.governor.is_released and shared.scales.violated_at is not None
        is_fading = self._is_fading(own, shared.scales)
        if is_reviewed or is_governed or is_fading:
            timetable = Timetable.of(shared.scales, clock, self.tuned)
            if is_reviewed:
                own, shared = self._reviewed(State(own, shared, history), reading, clock, timetable)
            if is_governed:
                governed = governor.governed(own, shared, history, reading, timetable, self.tuned)
                shared = shared._replace(governor=governed)
            if is_fading:
                own = self._faded(own, timetable)
        if shared.scales.started_at is None:
            force = own.recent_force
        else:
            own, force = self._act(own, shared, reading, rows, earlier)
        state = State(own, shared, history)
        return state, _spread_over_steps(force, state, reading)

    def _filtered(self, state: State, reading: Reading, rows: _Rows) -> Filtered:
        """The running means of h, with this reading. They start as plain averages."""
        own, newest = state.components, 1 / state.history.count
        fast_rate, slow_rate = self.tuned.smoothing, own.gains.slow_rate
        if rows.share is not None:
            fast_rate, slow_rate = fast_rate * rows.share, slow_rate * rows.share
        fast = _mean(own.filtered.fast, reading, np.maximum(newest, fast_rate))
        slow = _mean(own.filtered.slow, reading, np.maximum(newest, slow_rate))
        return Filtered(fast, slow)

    def _is_review_due(self, found: Scales, reading: Reading, clock: Clock) -> bool:
        if found.started_at is None:
            return False
        has_news = found.probed_at == clock.step or reading.kinds is not None
        return has_news or clock.step < found.started_at + FIRST_REVIEWS or clock.step % REVIEW == 0

    def _is_fading(self, own: Components, found: Scales) -> bool:
        if self.anchored or not self.probes or found.started_at is None:
            return False
        return not everywhere(own.anchor == 0)

    def _reviewed(
        self, state: State, reading: Reading, clock: Clock, timetable: Timetable
    ) -> tuple[Components, Shared]:
        own, shared, history = state
        net_share = self.rule._net_share()
        review = Review(history, reading, clock, timetable, self.tuned, self.smoothed, net_share)
        if not self.probes:
            net_rho = np.full_like(own.anchor, max(self.rho_at(clock.step), TINY) * net_share)
            return own._replace(gains=review.with_rho(own, net_rho)), shared
        if timetable.approach_left and shared.scales.probed_at == clock.step:
            own, shared = windup.after_surge(own, shared, reading)
        if not shared.scales.jacobian_norm:
            return own, shared  # A survey has changed the units, and no probe has followed.
        return review.from_probes(own, shared)

    def _faded(self, own: Components, timetable: Timetable) -> Components:
        """Without an anchor, the force that a checkpoint brought gives way over the approach."""
        steps_left = timetable.approach_left * self.tuned.approach_share * timetable.horizon
        return own._replace(anchor=own.anchor * (steps_left / (steps_left + 1)))

    def _act(
        self, own: Components, shared: Shared, reading: Reading, rows: _Rows, earlier: Array
    ) -> tuple[Components, Array]:
        """The PI law. `earlier` is the fast mean of h before this reading."""
        gains, region = own.gains, reading.region
        # Leaning on earlier batches keeps the force apart from this batch's gradient. If the two
        # were correlated, the penalty would act on the variance of h, and favour a constant model.
        smoothed = earlier + gains.present_weight * (reading.value - earlier)
        error = reading.where_seen(smoothed, own.filtered.fast) + gains.margin

        offset = own.anchor + own.dual
        proportional = region.force(offset + gains.rho * error, gains.rho, rows.known) - offset
        load = norm(proportional / gains.force_scale)
        if load > self.tuned.saturation:
            proportional = proportional * (self.tuned.saturation / load)
        force = offset + proportional

        anchor = own.anchor
        if self.anchored:
            rate = gains.integral if rows.share is None else rows.share * gains.integral
            rate = rate / np.maximum(load / gains.windup_limit, 1.0)
            # A band pulls its ends together, so its anchors add up to 0. To keep that, unseen
            # components stay in, at a rate of 0.
            rate = np.maximum(rate, TINY)
            anchor = region.force(anchor + rate * (reading.value + gains.margin), rate, rows.known)

        if not shared.governor.is_released:
            force = governor.limited(force, shared, reading)
            anchor = governor.limited(anchor, shared, reading)  # Or it would wind up meanwhile.
            proportional = force - offset
        dual = self.rule._update_from(own.dual, proportional, gains.rho, error)
        recent_force, price = self._priced(own, force)
        after = Components(
            recent_force=reading.where_seen(recent_force, own.recent_force),
            price=reading.where_seen(price, own.price),
            dual=reading.where_seen(dual, own.dual),
            anchor=reading.where_seen(anchor, own.anchor),
            filtered=own.filtered,
            gains=gains,
        )
        return after, force

    def _priced(self, own: Components, force: Array) -> tuple[Array, Array]:
        """The short and the long average of the force."""
        weight = np.maximum(own.gains.present_weight, self.tuned.least_recent)
        recent_force = own.recent_force + weight * (force - own.recent_force)
        return recent_force, own.price + own.gains.price_rate * (force - own.price)

    def duals(self, own: Components, shared: Shared) -> Duals:
        # The long average is reported only as far as noise explains its distance from the force.
        # So an exact h gives the force itself, and a constraint that has gone idle gives 0.
        blur = self.tuned.price_blur * np.minimum(own.gains.force_noise, abs(own.recent_force))
        multiplier = own.price.clip(own.recent_force - blur, own.recent_force + blur)
        return Duals(multiplier, own.dual, own.anchor + own.dual, own.gains.rho)

    def price(self, state: State) -> Array:
        return state.components.price

    def force(self, state: State, reading: Reading) -> Array:
        return _spread_over_steps(state.components.recent_force, state, reading)

    def is_spent(self, shared: Shared) -> bool:
        return shared.effort.is_spent

    def admit(self, own: Components, reading: Reading) -> Reading:
        limit = own.gains.outlier_limit
        if everywhere(abs(reading.value) <= limit):
            return reading
        return replace(reading, value=clipped(reading.value, -limit, limit))

    def request(self, state: State, reading: Reading, clock: Clock) -> Request | None:
        if clock.step < state.shared.scales.next_probe or not (self.probes and clock.peak_lr):
            return None
        error = active_error(state.components, reading.value, reading)
        return scales.request(state.shared, state.history, reading, error, clock, self.tuned)

    def calibrate(self, state: State, reading: Reading, probes: Probes, clock: Clock) -> Shared:
        return scales.calibrate(probes, state.components.anchor, reading, clock, self.tuned)

    def begin(self, step: int, earlier: Duals | None) -> Shared:
        if not self.probes:
            return Shared(Scales(started_at=step), governor=governor.RELEASED)
        if earlier is not None and earlier.multiplier.any():
            return Shared(governor=governor.RELEASED)  # A ceiling would drop the force that it had.
        return Shared()

    def grown(self, shared: Shared) -> Shared:
        """A constraint has joined, so only what was measured of the loss still holds."""
        if not self.probes:
            return shared
        found = shared.scales
        of_the_loss = Scales(found.loss_gradient, found.peak_loss_gradient, found.loss_shares)
        if found.started_at is None and not shared.governor.is_released:
            return Shared(of_the_loss)
        return Shared(of_the_loss, governor=governor.RELEASED)

    def resume(self, duals: Duals) -> Components:
        anchor = zeros = np.zeros_like(duals.dual)
        if self.anchored or self.probes:
            # An integral term goes on as it was. Without one, the force must be carried until
            # new probes have set ρ.
            held = duals.offset if self.anchored else duals.multiplier
            anchor = np.where(duals.rho > 0, held - duals.dual, 0.0)
        wide = zeros + float(np.finfo(zeros.dtype).max) ** 0.4  # Its square must not overflow.
        gains = Gains(
            rho=np.maximum(duals.rho, TINY),
            integral=zeros + TINY,
            present_weight=zeros + 1,
            slow_rate=zeros,
            price_rate=zeros,
            force_noise=zeros,
            margin=zeros,
            force_scale=wide,
            windup_limit=wide,
            outlier_limit=wide,
        )
        force = duals.multiplier
        return Components(force, force, duals.dual, anchor, Filtered(zeros, zeros), gains)


def _mean(mean: Array, reading: Reading, weight: Array) -> Array:
    """A running mean of h, with this reading."""
    if reading.weight is not None:
        weight = reading.where_seen(np.minimum(weight, 1.0), 0.0)
    return mean + weight * (reading.value - mean)


def _spread_over_steps(force: Array, state: State, reading: Reading) -> Array:
    """What to apply in this step, so that over all steps a component's force averages `force`."""
    if state.history.is_regular and reading.weight is None and reading.indices is None:
        return force
    means = state.history.means
    if reading.weight is not None:
        force = force * ratio(reading.weight, means.weight)
    if reading.stale is not None:  # A repeated reading is no news, and keeps the force that was.
        force = reading.where_seen(force, state.components.recent_force * np.sign(reading.stale))
    force = force * (means.interval / means.pushes)  # It acts in `pushes` of `interval` steps.
    return force / reading.coverage if reading.kinds is not None else force
