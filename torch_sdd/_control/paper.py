"""The paper's method: λ = μ + ρh, with ρ from the user."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sdd._control.controller import (
    Clock,
    Controller,
    Duals,
    Outcome,
    Sample,
    State,
    with_standing,
)
from torch_sdd._control.schedules import DoublingPenalty


class Rows(NamedTuple):
    multiplier: Tensor
    dual: Tensor


class Stage(NamedTuple):
    """`restart` marks a μ that was just set, and is used once as it is. `held` stops ρ rising."""

    rho: float
    restart: bool
    held: bool


@dataclass(frozen=True)
class Paper(Controller[Rows, Stage]):
    rows_type, shared_type = Rows, Stage

    @property
    def law(self) -> str:
        return "paper"

    @property
    def mode(self) -> str:
        return "fixed rho"

    def resume(self, duals: Duals) -> Rows:
        return Rows(duals.multiplier, duals.dual)

    def begin(self, step: int, earlier: Duals | None) -> Stage:
        if earlier is None:
            return Stage(self.rho_at(0), True, False)
        return Stage(float(earlier.rho.max()), False, False)

    def duals(self, rows: Rows, shared: Stage) -> Duals:
        return Duals(rows.multiplier, rows.dual, rows.dual, shared.rho)

    def update(self, state: State, sample: Sample, clock: Clock) -> tuple[State, Tensor]:
        (multiplier, dual), stage = state.rows, state.shared
        if not stage.restart:
            # This reading is h at the last step's new point, so it takes that step's ρ.
            residual = self.duals(state.rows, stage).residual(sample)
            dual = sample.where_seen(self.rule._update(dual, residual, stage.rho), dual)
        stage = Stage(stage.rho if stage.held else self.rho_at(clock.step), False, stage.held)
        force = Duals(multiplier, dual, dual, stage.rho).force(sample)
        rows = Rows(sample.where_seen(force, multiplier), dual)
        return State(rows, stage, state.history), with_standing(force, state, sample)

    def conclude(self, state: State, view: State, sample: Sample, outcome: Outcome) -> State:
        """Algorithm 2: hold ρ for good if a stage ends ε-stationary, and otherwise restart."""
        schedule, stage = self.schedule, state.shared
        if not isinstance(schedule, DoublingPenalty) or not schedule._ends_at(outcome.steps):
            return state
        if stage.held or max(outcome.gap, *outcome.stationarity) <= schedule.tol:
            return state._replace(shared=stage._replace(held=True))
        rows = state.rows._replace(dual=torch.zeros_like(state.rows.dual))
        return State(rows, stage._replace(restart=True), state.history)

    def restart_within(self, state: State, steps: int) -> float:
        if isinstance(self.schedule, DoublingPenalty) and state.shared.restart:
            return math.sqrt(self.schedule.slack / self.schedule(steps))
        return math.inf
