"""Automatic mode: a PI controller whose integral term is the multiplier estimate.

    λ = a + μ + ρ (ĥ - r)        the weight on ∇h
    a ← a + γρ (h - r)           the integral term, or anchor
    1/ρ = G/κ + σ/(cF)           as stiff as stability and noise allow

ĥ is h, smoothed as far as it is noisy, and the target r closes to 0 early in the run. G is how
far h moves in a step under a unit force, σ is the jitter of h, and F the usual force. μ follows
the dual rule. docs/method.md gives the reasons.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sdd._arrays import Array, full_like, like, maximum, minimum, norm, ratio, sign, where
from torch_sdd._control import constants, scales
from torch_sdd._control.constants import REVIEW, Constants
from torch_sdd._control.controller import Clock, Controller, Duals, Probes, Request, Sample, State
from torch_sdd._control.scales import Scales
from torch_sdd._problem.regions import Vanishing, Zero

_TINY = 1e-30


class Rows(NamedTuple):
    """For each component: the duals, then what each review sets.

    Attributes:
        multiplier: The force, averaged as far as it is noisy.
        estimate: The running mean of h.
        start: The first violation, from which the target is set.
        rate: γρ, the anchor's step.
        trust: The weight of the present reading in ĥ.
        usual: F, the size of all the forces together, in this component's units.
        limit: The most that the penalty may push, in usual forces.
        credible: The largest |h| that is believed.
        margin: How far inside its bound a small group aims.
    """

    multiplier: Array
    dual: Array
    anchor: Array
    estimate: Array
    start: Array
    rho: Array
    rate: Array
    trust: Array
    usual: Array
    limit: Array
    credible: Array
    margin: Array


@dataclass(frozen=True)
class Automatic(Controller[Rows, Scales]):
    """With a `schedule`, ρ is the user's, and only the anchor or the smoothing is added."""

    rows_type, shared_type = Rows, Scales
    for_minibatches = True

    anchored: bool = True
    smoothed: bool = True
    tuned: Constants = field(default_factory=lambda: constants.CONSTANTS)

    @property
    def law(self) -> str:
        return f"PI, probed {self.probes}, anchored {self.anchored}"

    @property
    def mode(self) -> str:
        return "automatic"

    @property
    def probes(self) -> bool:
        return self.schedule is None

    @property
    def has_anchor(self) -> bool:
        return self.anchored

    def resume(self, duals: Duals) -> Rows:
        zeros = torch.zeros_like(duals.dual)
        # The target starts at the present violation, so the anchor must carry all the force.
        held = duals.multiplier if self.probes else duals.offset
        anchor = torch.where(duals.rho > 0, held - duals.dual, 0.0) * (self.anchored or self.probes)
        wide = zeros + torch.finfo(torch.float32).max
        unset = dict.fromkeys(("usual", "limit", "credible"), wide)
        unset |= {"estimate": zeros, "start": zeros, "margin": zeros, "trust": zeros + 1}
        unset |= {"rho": duals.rho.clamp(min=_TINY), "rate": zeros + _TINY}
        return Rows(multiplier=duals.multiplier, dual=duals.dual, anchor=anchor, **unset)

    def begin(self, step: int, earlier: Duals | None) -> Scales:
        return Scales() if self.probes else Scales(opened=step)

    def grown(self, shared: Scales) -> Scales:
        return Scales(shared.objective, shared.peak) if self.probes else shared

    def duals(self, rows: Rows, shared: Scales) -> Duals:
        return Duals(rows.multiplier, rows.dual, rows.anchor + rows.dual, rows.rho)

    def loss_gradient(self, shared: Scales) -> float | None:
        return shared.objective or None

    def request(self, state: State, sample: Sample, clock: Clock) -> Request | None:
        if not (self.probes and clock.peak_lr) or clock.step < state.shared.next_probe:
            return None
        # A probe that is due waits for a violation. On an accelerator, looking is a wait too.
        overdue = clock.step - max(state.shared.next_probe, state.shared.probed_at + 1)
        if isinstance(sample.level, Tensor) and overdue % REVIEW:
            return None
        error = self._error(state.rows, sample.level, sample)
        return scales.request(state.shared, state.history, sample, error, clock, self.tuned)

    def calibrate(self, state: State, sample: Sample, probes: Probes, clock: Clock) -> Scales:
        return scales.calibrate(probes, clock.step, self._funnel(0, clock), self.tuned)

    def admit(self, rows: Rows, level: Array) -> Array:
        return minimum(maximum(level, -rows.credible), rows.credible)

    def update(self, state: State, sample: Sample, clock: Clock) -> tuple[State, Array]:
        rows, found, history = state
        level, region, tuned, opened = sample.level, sample.region, self.tuned, found.opened
        # A batch counts by its rows, so that each row of a rare group is heard equally.
        share = 1.0 if sample.weight is None else ratio(sample.weight, history.weight)
        known = None if sample.weight is None else history.count > 0
        fill = minimum(maximum(1 / history.count, tuned.smoothing * share), 1.0)
        estimate = rows.estimate + sample.where_seen(fill, 0.0) * (level - rows.estimate)
        start = rows.start
        funnel = self._funnel(opened or 0, clock)
        left = 1.0 if opened is None else max(1 - (clock.step - opened) / funnel, 0.0) * self.probes
        if left:
            # While J is still steepening the force is off, and the funnel starts wherever h goes.
            restarts = opened is None and found.latest > 0
            first = sample.where_seen(history.count >= 1 if restarts else history.count == 1, False)
            start = where(first, region.residual(estimate, 0 * level, 1.0, known), start)
        if opened is None:
            state = State(rows._replace(estimate=estimate, start=start), found, history)
            return state, self.force(state, sample)

        # A run of unknown length has time, except for rows that its funnel visits only a few times.
        hurries = clock.total_steps or (left and sample.kinds is not None)
        haste = min(tuned.funnel_steps / funnel, tuned.limit) if hurries else 1.0
        is_news = found.probed_at == clock.step or sample.kinds is not None
        if is_news or clock.step < opened + REVIEW or clock.step % REVIEW == 0:
            rows = self._review(state, estimate, sample, clock, left, haste)
        anchor = rows.anchor
        # Leaning on earlier batches keeps the force apart from this batch's gradient. If the two
        # were correlated, the penalty would act on the variance of h, and favour a constant model.
        current = sample.where_seen(rows.estimate + rows.trust * (level - rows.estimate), estimate)
        if sample.weight is not None:
            level, current = level + rows.margin, current + rows.margin
        if left:
            target = (tuned.funnel_mouth * left**2) * start
            level, current = level - target, current - target
            if not self.anchored:  # What a checkpoint brought gives way to the penalty.
                anchor = anchor * (left / (left + 1 / funnel))

        offset = anchor + rows.dual
        push = region.force(offset + rows.rho * current, rows.rho, known) - offset
        strain = norm(push / rows.usual)
        push = push / maximum(strain / rows.limit, 1.0)
        force, dual = offset + push, self.rule._answer(rows.dual, push, rows.rho, current)
        if self.anchored:
            # The anchor takes up no more than its share of the usual force, or it would wind up.
            rate = maximum(share * rows.rate / maximum(strain / haste, 1.0), _TINY)
            # Unseen components stay in at a rate of 0, because a band's anchors must add up to 0.
            anchor = region.force(anchor + rate * level, rate, known)
        weight = maximum(rows.trust, tuned.integral)
        multiplier = rows.multiplier + weight * (force - rows.multiplier)
        if sample.seen is not None:
            multiplier, dual, anchor = map(sample.where_seen, (multiplier, dual, anchor), rows)
        state = State(Rows(multiplier, dual, anchor, estimate, start, *rows[5:]), found, history)
        return state, _spread_over_steps(force, state, sample)

    def force(self, state: State, sample: Sample) -> Array:
        return _spread_over_steps(state.rows.multiplier, state, sample)

    def _review(
        self, state: State, estimate: Array, sample: Sample, clock: Clock, left: float, haste: float
    ) -> Rows:
        """Set ρ, γρ and the trust in one reading.

        In the module's formula G is `response`, κ is `tuned.stability`, σ is `jitter` and cF is
        `bearable`. `left` is the share of the funnel to go, and `haste` is how many times
        shorter than a long run's it is.
        """
        (rows, found, history), tuned = state, self.tuned
        gap, jitter = history.gap / sample.coverage, history.jitter
        carry = clock.momentum**gap  # The share of a push that is still to come at the next.
        heat = clock.lr / clock.peak_lr if clock.peak_lr else 0.0  # 1 at the peak rate.
        # A sample's own value is exact, however it differs from one visit to the next.
        noisy = history.noise_share * (sample.coverage == 1.0)
        lag = noisy * float(self.smoothed) / history.presence
        if self.probes:
            # In what follows, dividing h by `size` puts all components in the same units.
            size: Array = 1.0 if found.sizes is None else like(found.sizes, jitter)
            size = size if found.sizes is None or sample.kinds is None else size[sample.kinds]
            error = self._error(rows, estimate, sample) / size
            unit = full_like(gap, found.unit) * sample.coverage
            # A distance never turns negative, so nothing else would stop its anchor growing.
            surplus = maximum(rows.anchor - tuned.alike * unit / size, 0.0)
            rows = rows._replace(
                anchor=rows.anchor - sample.region.marks(unit, Vanishing) * surplus
            )
            usual = minimum(maximum(unit, norm(rows.anchor * size)), unit / tuned.least_loss**2)

            gain = found.gain * clock.peak_lr * gap
            # A large force shortens an adaptive base's steps, so more ρ is stable. But more ρ
            # makes more force, so this is used only where the readings are too few to do without.
            shortening = clock.adaptive * (usual / unit - 1) * (1 - 1 / (gap * haste))
            response = gain * max(heat, tuned.least_lr) * (1 - carry) / (1 + shortening)
            # The active components share the noise that the weights can bear. A short run has
            # no time to average it away, and must bear more.
            sharers = maximum(sign(abs(error)).sum(), 1.0) * sample.coverage
            bearable = (
                tuned.noise * usual * haste ** (noisy * bool(clock.total_steps)) / sharers**0.5
            )
            net = 1 / maximum(response / tuned.stability + jitter / size / bearable, _TINY)
            growth = norm(error) / (norm(rows.start / size) + _TINY)
            # A violation that is closing needs no hard push, which would linger in Adam's
            # denominator. One that grows does.
            closing = minimum(maximum(2 - growth, 0.0), 1.0)
            net = net / (1 + tuned.gentleness * left**2 / haste * closing)
            limit = full_like(gap, tuned.limit) * (haste / tuned.limit) ** (closing * (left > 0))

            # A lag takes damping from the loop, so a fast loop must use the present reading.
            lag = minimum(lag, tuned.stability * tuned.smoothing / (net * gain * heat + _TINY))
            credible = tuned.limit**2 * (abs(estimate) + jitter + size * gain * unit)
            credible = where(history.count > 0, credible, rows.credible)
            rows = rows._replace(usual=usual / size, limit=limit, credible=credible)
            net = maximum(net / size**2, _TINY)
        else:
            net = full_like(jitter, max(self.rho_at(clock.step), _TINY) * self.rule._net_share())
        # As the weights slow down, a noisy anchor would wander faster than they can follow.
        rate = tuned.integral * gap * (1 - noisy * (1 - heat**0.5))
        rate = minimum(rate, tuned.stability * (1 - carry))
        # A few rows must be pushed for long before they give way, which damps their loop.
        boost = tuned.rarity * history.unevenness
        rate = rate * (1 + boost)
        # That lets more noise into the anchor, so the aim moves inside as the weights settle.
        margin = tuned.integral * boost * jitter * (1 - heat) ** 2 * sign(rows.anchor)
        rows = rows._replace(margin=margin * (1 - sample.region.marks(margin, Zero)))
        return rows._replace(rho=net / self.rule._net_share(), rate=rate * net, trust=1 - lag)

    def _error(self, rows: Rows, level: Array, sample: Sample) -> Array:
        """h with its slack eliminated, which is 0 where a component is idle."""
        rho = where(rows.rho > _TINY, rows.rho, 1.0)
        return sample.region.residual(level, rows.anchor, rho, sample.seen)

    def _funnel(self, opened: int, clock: Clock) -> float:
        """The steps over which the target closes."""
        # A run of unknown length may be a short one.
        left = (
            self.tuned.funnel_steps
            if clock.total_steps is None
            else max(clock.total_steps - opened, 1)
        )
        return min(self.tuned.funnel_share * left, self.tuned.funnel_steps)


def _spread_over_steps(force: Array, state: State, sample: Sample) -> Array:
    """What to apply in this step, so that over all steps a component's force averages `force`."""
    history = state.history
    if sample.weight is not None:
        force = force * ratio(sample.weight, history.weight)
    if sample.stale is not None:
        force = sample.where_seen(force, state.rows.multiplier * sign(sample.stale))
    force = force * (history.gap / history.presence)
    return force if sample.kinds is None else force / sample.coverage
