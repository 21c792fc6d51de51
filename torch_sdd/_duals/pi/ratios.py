"""Automatic mode for one ratio N/D that rare positives leave few rows of: precision, or recall.

The PI law is in charge while each step has plenty, and the law in scarce.py while it has few.
Where the model chooses D, it is large at first, so the rows are counted by N: the right decisions.
Otherwise they are few if many batches have none.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from torch_sdd._autodiff.probe import Probes, Request
from torch_sdd._constraints.layout import Reading
from torch_sdd._constraints.observation import SLIGHT
from torch_sdd._duals.controller import Clock, Duals, State
from torch_sdd._duals.history import running_rate
from torch_sdd._duals.pi import state as pi
from torch_sdd._duals.pi.controller import Automatic
from torch_sdd._duals.pi.scarce import Forces, Law
from torch_sdd._host import Array
from torch_sdd.rates._rate import Comparison

_LEAST_WEIGHT = 1e3 * SLIGHT  # Below this, a weight is that of 0/0 on each of some ranks.


class Numerator(NamedTuple):
    """Running statistics of N, over the steps since a component first had rows."""

    steps: Array
    last: Array
    mean: Array
    variation: Array  # The mean square of its change from one step to the next.

    def after(self, value: Array, has_begun: Array) -> "Numerator":
        steps = self.steps + has_begun
        rate = running_rate(steps) * has_begun
        squared_change = (value - self.last) ** 2 * np.sign(self.steps)
        return Numerator(
            steps,
            value,
            self.mean + rate * (value - self.mean),
            self.variation + rate * (squared_change - self.variation),
        )

    @property
    def count(self) -> Array:
        """The rows behind it, whatever their weights: a count's mean² / variance is its mean."""
        return np.where(self.mean > 0, 2 * self.mean**2 / self.variation, 0.0)


class Components(NamedTuple):
    is_scarce: Array  # 1 or 0, and the same in all of them.
    is_silent: Array
    numerator: Numerator
    plentiful: pi.Components
    scarce: Forces

    @property
    def has_scarce_law(self) -> bool:
        """Whether the law for scarce rows is in charge."""
        return bool(self.is_scarce.any())


class Tangent(NamedTuple):
    """What the force multiplies: the gradient of N/D at the ratio whose h is `centre`."""

    centre: Array
    is_undivided: bool = False  # Whether that is D times as long, so that it needs no D.


@dataclass(frozen=True, kw_only=True)
class Ratio(Automatic):
    """It equals no other constraint's controller, so its constraint is packed alone."""

    components_type = Components  # type: ignore[assignment]

    name: str
    constraint: Comparison = field(compare=False)

    @property
    def law(self) -> str:
        return f"{super().law}, or Robbins-Monro on scarce decisions"

    def tangent(self, state: State, reading: Reading) -> Tangent:
        """From earlier batches: this one's own ratio would be correlated with its gradient."""
        own: Components = state.components
        if own.has_scarce_law:
            return Tangent(own.scarce.centre, is_undivided=True)
        is_known = (state.history.count > 0) & (reading.totals.weight > _LEAST_WEIGHT)
        return Tangent(np.where(is_known, own.plentiful.filtered.fast, reading.value))

    def admit(self, own: Any, reading: Reading) -> Reading:
        """0/0 is no reading of the ratio. It has a gradient all the same, as a stale one does."""
        assert reading.weight is not None
        seen = reading.weight > _LEAST_WEIGHT
        if seen.all() or not self._chooses_denominator:
            return reading
        weight = reading.weight * seen
        return replace(reading, weight=weight, seen=seen, stale=reading.weight - weight)

    def update(self, state: State, reading: Reading, clock: Clock) -> tuple[State, Array]:
        own, shared, history = state
        law = self._law(state, reading, clock)
        has_begun = (reading.totals.mass > 0) | (history.count > 0)
        numerator = own.numerator.after(
            reading.weight * abs(reading.value - law.at_zero), has_begun
        )
        is_silent = law.is_silent
        if is_silent.any():
            history = history._replace(last=np.where(is_silent, law.at_zero, history.last))
        own = own._replace(numerator=numerator, is_silent=is_silent.astype(own.is_silent.dtype))
        if own.has_scarce_law:
            force = own.scarce.total
            own = own._replace(scarce=law.updated(own.scarce, shared.scales, numerator.count))
        else:
            (plentiful, shared, _), force = super().update(_plentiful(state), reading, clock)
            own = own._replace(plentiful=plentiful)
        return self._with_law_reviewed(State(own, shared, history), law), force

    def force(self, state: State, reading: Reading) -> Array:
        if state.components.has_scarce_law:
            return state.components.scarce.total
        return super().force(_plentiful(state), self.admit(state.components, reading))

    def request(self, state: State, reading: Reading, clock: Clock) -> Request | None:
        if state.components.has_scarce_law:
            return self._law(state, reading, clock).request(state.components.scarce, state.shared)
        return super().request(_plentiful(state), reading, clock)

    def calibrate(self, state: State, reading: Reading, probes: Probes, clock: Clock) -> pi.Shared:
        if state.components.has_scarce_law:
            return self._law(state, reading, clock).calibrate(probes)
        return super().calibrate(_plentiful(state), reading, probes, clock)

    def duals(self, own: Any, shared: pi.Shared) -> Duals:
        return own.scarce.duals if own.has_scarce_law else super().duals(own.plentiful, shared)

    def average(self, state: State) -> Array:
        history = state.history
        return np.where(state.components.is_silent > 0, history.last, history.average)

    def price(self, state: State) -> Array:
        own = state.components
        return own.scarce.duals.multiplier if own.has_scarce_law else own.plentiful.price

    def reads_few_rows(self, own: Any) -> bool:
        return bool(own.has_scarce_law)

    def resume(self, duals: Duals) -> Any:
        zeros = np.zeros_like(duals.dual)
        # A new run has yet to show plenty. A force that a checkpoint brings is one on the ratio.
        is_scarce = zeros + (self._chooses_denominator and not duals.multiplier.any())
        numerator = Numerator(zeros, zeros, zeros, zeros)
        return Components(is_scarce, zeros, numerator, super().resume(duals), Forces.none(zeros))

    @property
    def _chooses_denominator(self) -> bool:
        return self.constraint._rate._denominator_has_decisions

    def _judged(self, state: State) -> tuple[bool, bool]:
        """Whether its rows are few, and whether they are plenty. Between the two, the law stays."""
        numerator, tuned = state.components.numerator, self.tuned
        is_judged = numerator.steps >= tuned.least_steps
        if not is_judged.any():
            return False, False
        if self._chooses_denominator:
            fewest = numerator.count[is_judged].min()
            return fewest < tuned.few, fewest > tuned.plenty
        interval = state.history.means.interval[is_judged].max()
        return interval > tuned.seldom, interval < tuned.often

    def _law(self, state: State, reading: Reading, clock: Clock) -> Law:
        (slot,) = reading.layout.slots.values()
        at_zero = self.constraint._h_at_zero(slot.shape).astype(reading.value.dtype)
        return Law(state.history, reading, clock, self.tuned, at_zero)

    def _with_law_reviewed(self, state: State, law: Law) -> State:
        """The state for the next step. The laws' forces differ in units, so each probes anew."""
        own, history = state.components, state.history
        (are_few, are_plenty), was_scarce = self._judged(state), own.has_scarce_law
        if are_few and not was_scarce:
            forces = law.carried_over(own.plentiful.anchor)
            own = own._replace(is_scarce=np.ones_like(own.is_scarce), scarce=forces)
            return State(own, pi.Shared(), history)
        if are_plenty and was_scarce and not own.scarce.appeal.any():
            duals = own.scarce.duals
            plentiful = super().resume(duals)
            plentiful = plentiful._replace(filtered=pi.Filtered(history.average, history.average))
            own = own._replace(is_scarce=np.zeros_like(own.is_scarce), plentiful=plentiful)
            return State(own, self.begin(law.clock.step, duals), history)
        return state


def _plentiful(state: State) -> State:
    return state._replace(components=state.components.plentiful)
