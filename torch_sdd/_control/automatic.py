"""Automatic mode: a PI controller whose integral term is the multiplier estimate.

    λ = a + μ + ρ (ĥ - r)        the weight on ∇h
    a ← a + γρ (h - r)           the integral term, or anchor

ĥ is h, smoothed as far as it is noisy, and the target r closes to 0 early in the run. μ follows
the dual rule, and gains.py sets ρ and γ. docs/method.md gives the reasons.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_sdd._arrays import Array, full_like, maximum, minimum, norm, ratio, sign, where
from torch_sdd._control import constants, gains, scales
from torch_sdd._control.constants import REVIEW, Constants
from torch_sdd._control.controller import Clock, Controller, Duals, Probes, Request, Sample, State
from torch_sdd._control.gains import TINY, Review, Rows
from torch_sdd._control.scales import Scales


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
        return f"tempered PI, probed {self.probes}, anchored {self.anchored}"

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
        wide = zeros + torch.finfo(zeros.dtype).max ** 0.4  # Its square must not overflow.
        unset = dict.fromkeys(("usual", "limit", "uptake", "credible"), wide)
        unset |= dict.fromkeys(("estimate", "lasting", "start", "fade", "margin"), zeros)
        unset |= {"rho": duals.rho.clamp(min=TINY), "rate": zeros + TINY, "trust": zeros + 1}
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
        error = gains.error(state.rows, sample.level, sample)
        return scales.request(state.shared, state.history, sample, error, clock, self.tuned)

    def calibrate(self, state: State, sample: Sample, probes: Probes, clock: Clock) -> Scales:
        return scales.calibrate(probes, clock.step, self._funnel(0, clock), self.tuned)

    def admit(self, rows: Rows, level: Array) -> Array:
        return minimum(maximum(level, -rows.credible), rows.credible)

    def update(self, state: State, sample: Sample, clock: Clock) -> tuple[State, Array]:
        (before, found, history), opened = state, state.shared.opened
        # A batch counts by its rows, so that each row of a rare group is heard equally.
        share = 1.0 if sample.weight is None else ratio(sample.weight, history.weight)
        known = None if sample.weight is None else history.count > 0
        funnel = self._funnel(opened or 0, clock)
        left = 1.0 if opened is None else max(1 - (clock.step - opened) / funnel, 0.0) * self.probes
        rows = self._observe(state, sample, share, known, left)
        if opened is None:
            state = State(rows, found, history)
            return state, self.force(state, sample)
        is_news = found.probed_at == clock.step or sample.kinds is not None
        if is_news or clock.step < opened + REVIEW or clock.step % REVIEW == 0:
            rows = self._review(State(rows, found, history), sample, clock, funnel, left)

        anchor, aim, region = rows.anchor, rows.margin, sample.region
        if left:
            aim = aim - (self.tuned.funnel_mouth * left**2) * rows.start
            if not self.anchored:  # What a checkpoint brought gives way to the penalty.
                anchor = anchor * (left / (left + 1 / funnel))
        # Leaning on earlier batches keeps the force apart from this batch's gradient. If the two
        # were correlated, the penalty would act on the variance of h, and favour a constant model.
        smoothed = before.estimate + rows.trust * (sample.level - before.estimate)
        error = sample.where_seen(smoothed, rows.estimate) + aim

        offset = anchor + rows.dual
        push = region.force(offset + rows.rho * error, rows.rho, known) - offset
        strain = norm(push / rows.usual)
        push = push / maximum(strain / rows.limit, 1.0)
        force, dual = offset + push, self.rule._answer(rows.dual, push, rows.rho, error)
        if self.anchored:
            # The anchor takes up no more than its share of the usual force, or it would wind up.
            rate = maximum(share * rows.rate / maximum(strain / rows.uptake, 1.0), TINY)
            # Unseen components stay in at a rate of 0, because a band's anchors must add up to 0.
            anchor = region.force(anchor + rate * (sample.level + aim), rate, known)
        weight = maximum(rows.trust, self.tuned.integral)
        multiplier = rows.multiplier + weight * (force - rows.multiplier)
        if sample.seen is not None:
            multiplier, dual, anchor = map(sample.where_seen, (multiplier, dual, anchor), rows)
        state = State(Rows(multiplier, dual, anchor, *rows[3:]), found, history)
        return state, _spread_over_steps(force, state, sample)

    def force(self, state: State, sample: Sample) -> Array:
        return _spread_over_steps(state.rows.multiplier, state, sample)

    def _observe(
        self, state: State, sample: Sample, share: Array, known: Array | None, left: float
    ) -> Rows:
        """The rows, with this reading in their means of h."""
        rows, found, history = state
        newest, start = 1 / history.count, rows.start
        estimate = _mean(rows.estimate, sample, maximum(newest, self.tuned.smoothing * share))
        lasting = _mean(rows.lasting, sample, maximum(newest, rows.fade * share))
        if left:
            # While J is still steepening the force is off, and the funnel starts wherever h goes.
            restarts = found.opened is None and found.latest > 0
            first = sample.where_seen(history.count >= 1 if restarts else history.count == 1, False)
            start = where(first, sample.region.residual(estimate, 0 * estimate, 1.0, known), start)
        return Rows._make((*rows[:3], estimate, lasting, start, *rows[6:]))

    def _review(
        self, state: State, sample: Sample, clock: Clock, funnel: float, left: float
    ) -> Rows:
        (rows, found, history), tuned, share = state, self.tuned, self.rule._net_share()
        # A run of unknown length has time, except for rows that its funnel seldom visits.
        hurries = clock.total_steps or (left and sample.kinds is not None)
        haste = min(tuned.funnel_steps / funnel, tuned.limit) if hurries else 1.0
        review = Review(history, sample, clock, tuned, funnel, left, haste)
        if not self.probes:
            net = full_like(rows.rho, max(self.rho_at(clock.step), TINY) * share)
            return review.with_rho(rows, net, share, self.smoothed)
        # There is no length between a survey that changed the units and the next probe.
        return review.from_probes(rows, found, share, self.smoothed) if found.length else rows

    def _funnel(self, opened: int, clock: Clock) -> float:
        """The steps over which the target closes."""
        # A run of unknown length may be a short one.
        left = (
            self.tuned.funnel_steps
            if clock.total_steps is None
            else max(clock.total_steps - opened, 1)
        )
        return min(self.tuned.funnel_share * left, self.tuned.funnel_steps)


def _mean(mean: Array, sample: Sample, weight: Array) -> Array:
    """A running mean of h, with this reading."""
    if sample.seen is not None:
        weight = where(sample.seen, minimum(weight, 1.0), 0.0)
    return mean + weight * (sample.level - mean)


def _spread_over_steps(force: Array, state: State, sample: Sample) -> Array:
    """What to apply in this step, so that over all steps a component's force averages `force`."""
    history = state.history
    if sample.weight is not None:
        force = force * ratio(sample.weight, history.weight)
    if sample.stale is not None:
        force = sample.where_seen(force, state.rows.multiplier * sign(sample.stale))
    force = force * (history.gap / history.presence)
    return force if sample.kinds is None else force / sample.coverage
