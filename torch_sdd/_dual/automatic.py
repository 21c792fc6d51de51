"""Automatic mode for minibatch training: the force λ = a + μ + ρĥ, with ρ set from the problem.

The anchor a climbs slowly to the Lagrange multiplier. ĥ leans on earlier batches as far as h is
noisy. docs/method.md gives the reason for each rule.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_sdd._constraints.observation import Reading
from torch_sdd._constraints.pooling import ratio
from torch_sdd._dual import scales
from torch_sdd._dual import window as windows
from torch_sdd._dual.control import Clock, Control, Probe, keep_unseen
from torch_sdd._dual.window import State, Window

# In units of |∇f| / |J|:
DRIFT_FLOOR = 0.2  # The usual force on an exact constraint before it has an anchor.
NOISE_FLOOR = 1.0  # The same on a noisy one.
VISIT_FLOOR = 0.3  # The same on an indexed one.
CEILING = 1000.0  # The largest anchor.
# As multiples of the usual force:
DRIFT_PUSH = 1.5  # ρ times the real violation.
NOISE_PUSH = 0.3  # ρ times the batch noise.
VISIT_PUSH = 0.7  # ρ times the spread of an indexed batch.
CLIP = 5.0  # The largest force.

STABILITY = 0.4  # ρ · gain · lr, in units of (1 + β) / (1 - β). From 2 the step is unstable.
LOWEST_LR = 0.1  # Below this share of its peak, a falling lr no longer lets ρ rise.
SMOOTHING = 0.3  # The weight of a new batch in the running estimate of h.
LEAST_TRUST = 0.05  # The least weight of the present batch in ĥ.
MOST_BATCHES = 100.0  # The most ordinary batches that one batch can count as.
ANCHOR_RATE = 0.02  # The share of ρh that the anchor takes up in a step.
FASTEST_RATE = 0.06  # The same at most, for an exact constraint.
HORIZON = 40  # The anchor waits while the violation is set to close within this many steps.
VISIT_RATE = 0.2  # The share of ρh that an indexed anchor takes up in a visit.
TINY = 1e-30


class AutomaticControl(Control):
    """With a `schedule`, ρ is the user's and only the anchor or the smoothing is added."""

    mode = "automatic"
    for_minibatches = True
    componentwise = ("dual", "multiplier", "anchor")

    def __init__(self, *settings: Any, anchored: bool, smoothed: bool) -> None:
        super().__init__(*settings)
        self.anchored = anchored
        self.smoothed = smoothed

    def start(self, zeros: Tensor, indexed: bool) -> State:
        zero = zeros.new_zeros(1)
        state = super().start(zeros, indexed) | scales.start(zeros, indexed)
        known = None if indexed else zero > 0
        state |= {"rho": zero + TINY, "drift": zero, "trust": zero + 1, "estimate": zero}
        return state | {
            "known": known,
            "last_mean": zero,
            "coverage": zero + (self.schedule is not None),
        }

    def wants_probe(self, step: int) -> bool:
        return self.schedule is None and scales.is_due(step)

    def calibrate(self, state: State, reading: Reading, probe: Probe) -> State:
        residual = self.region.residual(reading.level, state["anchor"], state["rho"], reading.seen)
        changed = scales.measure(state, reading, residual, probe)
        if reading.indices is not None:
            distinct = 1 + reading.indices.sort().values.diff().count_nonzero().to(residual)
            rate = max(1 / changed["rounds"], 0.1)
            changed["coverage"] = torch.lerp(state["coverage"], distinct / state["shape"][0], rate)
        return changed

    def offset(self, state: State) -> Tensor:
        return state["anchor"] + state["dual"]

    def advance(self, state: State, reading: Reading, window: Window | None, clock: Clock) -> None:
        level, weight, indices = reading
        if indices is not None:
            self._advance_indexed(state, reading, clock)
            return
        if window is not None:
            self._review(state, window, clock)
        before, trust, seen, share = state["estimate"], state["trust"], None, None
        if weight is None:
            state["estimate"] = torch.lerp(before, level, SMOOTHING)
        else:
            # A batch counts by its rows, so that each row of a rare group is heard equally.
            share = (weight * state["per_row"]).clamp_(max=MOST_BATCHES)
            seen = reading.seen
            trust = trust * seen
            state["estimate"] = torch.lerp(
                before, level, (share * state["smoothing"]).clamp_(max=1)
            )
        force = self._push(state, torch.lerp(before, level, trust), state["known"], seen)
        state["multiplier"] = torch.lerp(state["multiplier"], force, trust)
        state["force"] = force if share is None else force * share

    def first_force(self, state: State, reading: Reading) -> Tensor:
        return state["force"]

    def loss_gradient(self, state: State) -> Tensor | None:
        if self.schedule is not None:
            return None
        # Infinite while the constraint is idle, so that the base optimizer is left alone.
        return torch.where(state["force"].any(), state["log_objective"].exp(), math.inf)

    def saturated(self, state: State) -> Any:
        unit = scales.unit(state)
        return ((unit > 0) & (state["anchor"].abs() >= CEILING / 2 * unit)).any()

    def _push(
        self, state: State, level: Tensor, known: Tensor | None, seen: Tensor | None
    ) -> Tensor:
        """The force for the estimate `level`. The dual rule answers it, for the next step."""
        rho, dual, offset = state["rho"], state["dual"], self.offset(state)
        force = self.region.force(torch.addcmul(offset, rho, level), rho, known)
        force = force.clamp_(*state["limits"])
        state["dual"] = keep_unseen(seen, self.rule._answer(dual, force - offset, rho, level), dual)
        return force

    def _review(self, state: State, window: Window, clock: Clock) -> None:
        """Set ρ and the trust in a single batch, and move the anchor, from a window of readings."""
        anchor, seen = state["anchor"], window.batches.bool()
        residual = self.region.residual(window.mean, anchor, state["rho"], seen) * seen
        drift, noisy = _split_violation(state, window, residual)
        rarity = self._set_smoothing(state, window, noisy)
        heat = math.sqrt(clock.lr / clock.peak_lr) if clock.peak_lr > 0 else 0.0

        # Components share their drift and their force, once in like units. Otherwise the stiff
        # ones would drown the others, and the penalty would lose its shape.
        active, unit = residual.logical_or(anchor), scales.unit(state)
        root = active.sum().clamp_(min=1).to(unit.dtype).sqrt_()
        drift = ratio(torch.linalg.vector_norm(drift * unit * active) / root, unit)
        held = self._held_force(state)
        typical = torch.linalg.vector_norm(ratio(held, unit)) / root
        # Noise costs less as the learning rate falls, so components need no longer ration it.
        floor = torch.lerp(DRIFT_FLOOR / root, NOISE_FLOOR / root**heat, noisy)
        usual = torch.maximum(unit * (typical + floor), held.abs() / 2)
        spread = torch.hypot(drift / DRIFT_PUSH, state["noise"].sqrt() / (NOISE_PUSH * rarity))
        crowd = 1.0 if scales.is_shared(state) else root
        net = self._set_penalty(state, usual, spread, clock, crowd, noisy / rarity)

        # Late in training a noisy anchor would wander faster than the weights can follow.
        rate = torch.lerp(
            _exact_rate(state, window, clock, net, noisy), ANCHOR_RATE * heat / rarity, noisy
        )
        # Far from feasibility the weights move as fast as the base lets them. While that closes
        # the gap, a growing anchor would add nothing but overshoot.
        closing = ratio(state["last_mean"] - window.mean, residual) * (HORIZON / window.steps)
        far = net * spread >= 0.99 * usual
        rate = rate * (1 - closing.clamp_(0, 1) * (1 - noisy) * far)
        state["last_mean"] = window.mean
        self._move_anchor(state, window.mean, rate * net * window.batches, seen)

    def _held_force(self, state: State) -> Tensor:
        """The best guide to the size of the multiplier."""
        return state["anchor" if self.anchored else "multiplier"]

    def _set_smoothing(self, state: State, window: Window, noisy: Tensor) -> Tensor:
        """Decide how ĥ is formed until the next review. Returns each component's rarity."""
        state["estimate"] = torch.where(state["known"], state["estimate"], window.mean)
        state["known"] = state["mass"] > TINY
        state["per_row"] = ratio(state["known"], state["mass"])
        # A rare component moves its few rows slowly but without end, so an anchor alone would
        # overshoot. It gets a stiffer penalty on a longer average instead.
        rarity = (state["mass"].max() * state["per_row"]).clamp_(1, 1000).pow_(1 / 3)
        state["smoothing"] = SMOOTHING / rarity
        if self.smoothed:
            # An oscillation passes for some noise, and a lag would feed it. So ĥ starts to lag
            # only at a noise share of 0.4, and does so fully from 0.9.
            state["trust"] = ((0.9 - noisy) / 0.5).clamp_(LEAST_TRUST, 1)
        return rarity

    def _advance_indexed(self, state: State, reading: Reading, clock: Clock) -> None:
        """A component is met too seldom for statistics of its own, so the batch's stand in."""
        level, seen = reading.level, reading.seen
        if windows.is_due(clock.step):
            self._review_indexed(state, reading, clock)
        self._move_anchor(state, level, VISIT_RATE * self.rule._net_share() * state["rho"], seen)
        state["force"] = force = self._push(state, level, seen, seen)
        # A component pushes only in the steps that visit it.
        multiplier = force * state["coverage"]
        state["multiplier"] = keep_unseen(seen, multiplier, state["multiplier"])

    def _review_indexed(self, state: State, reading: Reading, clock: Clock) -> None:
        level, anchor = reading.level, state["anchor"]
        seen = torch.ones_like(level, dtype=torch.bool) if reading.seen is None else reading.seen
        active = self.region.residual(level, anchor, state["rho"], seen).bool() & seen
        count = active.sum().clamp_(min=1).to(level.dtype)
        # What a component moves between two visits is beyond control, like noise.
        change = ((level - state["latest"]).square() * state["visited"] * seen).mean()
        square = (level.square() * active).sum() / count + change / NOISE_PUSH**2
        rate = max(1 / (clock.step + 1), windows.length(clock.step) / windows.SHORT_MEMORY)
        state["drift"] = torch.lerp(state["drift"], square, rate)
        held = torch.linalg.vector_norm(self._held_force(state))
        usual = (held + VISIT_FLOOR * scales.unit(state)) / count.sqrt()
        self._set_penalty(state, usual, state["drift"].sqrt() / VISIT_PUSH, clock, 1.0, 0.0)
        # A few hard samples carry most of the force, so the usual one is no guide to theirs.
        state["limits"] = [limit * 100 for limit in state["limits"]]

    def _set_penalty(
        self,
        state: State,
        usual: Tensor,
        spread: Tensor,
        clock: Clock,
        crowd: Tensor | float,
        lag: Tensor | float,
    ) -> Tensor:
        """Set ρ so that a violation of `spread` calls up the `usual` force, if that is stable.

        Returns the part of ρ that μ leaves in effect.
        """
        share = self.rule._net_share()
        if self.schedule is not None:
            state["rho"] = torch.full_like(usual, max(self.scheduled_rho(clock.step), TINY))
            state["limits"] = [-math.inf, math.inf]
            return state["rho"] * share
        # Components that pull alike overshoot sooner, and so does an ĥ that lags.
        caution = crowd * ((1 - clock.momentum) / (1 + clock.momentum) / STABILITY) + lag
        softest = scales.gain(state) * caution * max(clock.lr, LOWEST_LR * clock.peak_lr)
        net = torch.maximum(spread / usual, softest).reciprocal_()
        net = net.nan_to_num_(TINY, TINY).clamp_(min=TINY)
        state["rho"], state["limits"] = net / share, [-CLIP * usual, CLIP * usual]
        return net

    def _move_anchor(self, state: State, level: Tensor, step: Tensor, seen: Tensor | None) -> None:
        if not self.anchored:
            return
        anchor, step = state["anchor"], step.clamp(min=TINY)
        moved = self.region.force(torch.addcmul(anchor, step, level), step, seen)
        if self.schedule is None:
            ceiling = CEILING * scales.unit(state)
            moved = moved.clamp(-ceiling, ceiling)
        state["anchor"] = keep_unseen(seen, moved, anchor)


def _split_violation(state: State, window: Window, residual: Tensor) -> tuple[Tensor, Tensor]:
    """The drift, which is the violation that batch noise does not explain; and noise's share."""
    noise = state["noise"]
    square = residual.square() - ratio(noise, window.batches)
    rate = window.steps / min(state["summarised"], windows.SHORT_MEMORY)
    state["drift"] = torch.lerp(state["drift"], square, rate)
    drift = state["drift"].relu()
    return drift.sqrt(), ratio(noise, drift + noise)


def _exact_rate(state: State, window: Window, clock: Clock, net: Tensor, noisy: Tensor) -> Tensor:
    """An anchor free of noise may move at a quarter of the speed with which the weights answer."""
    fastest = min(FASTEST_RATE, 0.5 / window.steps)
    rate = (net * scales.gain(state) * (clock.peak_lr / 4)).clamp_(ANCHOR_RATE, fastest)
    return ANCHOR_RATE + (rate - ANCHOR_RATE) * (1 - 10 * noisy).relu_()
