"""Adapters around other libraries' methods."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import cooper
import torch
from cooper import ConstraintType
from cooper.multipliers import DenseMultiplier, IndexedMultiplier
from cooper.penalty_coefficients import (
    DensePenaltyCoefficient,
    IndexedPenaltyCoefficient,
    MultiplicativePenaltyCoefficientUpdater,
)
from humancompatible.train.dual_optim import ALM
from torch import Tensor, nn
from torch.optim import Optimizer

from examples.benchmarks.tasks import Measurement, Reading, Task


class Peer:
    """Gives a method what ours gets: clipping, the L1 prox, row weights and exact values."""

    def start(self, task: Task, optimizer: Optimizer) -> None:
        self.task, self.base = task, optimizer
        self.rows_seen, self.readings = 0.0, 0
        if task.clip:
            optimizer.register_step_pre_hook(self._clip)
        if task.l1:
            optimizer.register_step_post_hook(self._shrink)

    def step(self, measure: Callable[[], Measurement]) -> None:
        loss, reading = measure()
        if reading is None:
            self.descend(loss)
        else:
            self.update(loss, reading._replace(value=self._value(reading)))

    def update(self, loss: Tensor, reading: Reading) -> None:
        """Move the weights, and the multipliers too if the reading is fresh."""
        raise NotImplementedError

    def descend(self, objective: Tensor) -> None:
        self.base.zero_grad()
        objective.backward()
        self.base.step()

    def _value(self, reading: Reading) -> Tensor:
        value = reading.value
        if reading.exact is not None:
            value = reading.exact + (value - value.detach())
        if reading.weight is None:
            return value
        # Relative to a component's usual rows, so that its mean over batches is the pooled value.
        self.rows_seen, self.readings = self.rows_seen + reading.weight, self.readings + 1
        return value * (reading.weight * self.readings / self.rows_seen.clamp(min=1))

    def _clip(self, *_: Any) -> None:
        nn.utils.clip_grad_norm_(self.task.model.parameters(), self.task.clip)

    @torch.no_grad()
    def _shrink(self, *_: Any) -> None:
        """Soft-threshold in Adam's metric, which rests at the true minimiser."""
        for group in self.base.param_groups:
            for p in group["params"]:
                state = self.base.state[p]
                square = state["exp_avg_sq"] / (1 - group["betas"][1] ** float(state["step"]))
                threshold = group["lr"] * self.task.l1 / (square.sqrt() + group["eps"])
                p.sub_(p.clamp(-threshold, threshold))


class _Problem(cooper.ConstrainedMinimizationProblem):
    def __init__(self, constraint: cooper.Constraint) -> None:
        super().__init__()
        self.constraint = constraint

    def compute_cmp_state(self, loss: Tensor, reading: Reading) -> cooper.CMPState:
        state = cooper.ConstraintState(
            violation=reading.value,
            constraint_features=reading.index,
            contributes_to_dual_update=reading.fresh,
        )
        return cooper.CMPState(loss=loss, observed_constraints={self.constraint: state})


class CooperLagrangian(Peer):
    """Cooper's Lagrangian. Multipliers move first, which needs only one forward pass a step."""

    def __init__(self, dual_step: float) -> None:
        self.dual_optimizer = partial(torch.optim.SGD, lr=dual_step, maximize=True)

    def start(self, task: Task, optimizer: Optimizer, **formulation: Any) -> None:
        super().start(task, optimizer)
        kind = ConstraintType.EQUALITY if task.equality else ConstraintType.INEQUALITY
        multiplier = (IndexedMultiplier if task.indexed else DenseMultiplier)(task.size)
        problem = _Problem(cooper.Constraint(kind, multiplier=multiplier, **formulation))
        self.optimizer = cooper.optim.AlternatingDualPrimalOptimizer(
            problem, optimizer, self.dual_optimizer(problem.dual_parameters())
        )

    def update(self, loss: Tensor, reading: Reading) -> None:
        self.state = self.optimizer.roll({"loss": loss, "reading": reading}).cmp_state


class CooperUnweighted(CooperLagrangian):
    """The same without row weights, which on some tasks does better."""

    def _value(self, reading: Reading) -> Tensor:
        return super()._value(reading._replace(weight=None))


class CooperNuPI(CooperLagrangian):
    """Cooper's νPI controller. `gain` is the proportional gain, dual step × Kp."""

    def __init__(self, dual_step: float, gain: float, memory: float) -> None:
        self.dual_optimizer = partial(
            cooper.optim.nuPI,
            lr=dual_step,
            Kp=gain / dual_step,
            ema_nu=memory / (1 + memory),
            maximize=True,
        )


class CooperAugmented(CooperLagrangian):
    """Cooper's augmented Lagrangian, whose penalties grow while their components are violated.

    A penalty that is violated throughout grows `growth`-fold over the run. A factor for each
    step, such as Cooper's default of 1.01, would suit only one length of run.
    """

    def __init__(self, dual_step: float, penalty: float, growth: float) -> None:
        super().__init__(dual_step)
        self.penalty, self.growth = penalty, growth

    def start(self, task: Task, optimizer: Optimizer) -> None:
        coefficient = IndexedPenaltyCoefficient if task.indexed else DensePenaltyCoefficient
        super().start(
            task,
            optimizer,
            formulation_type=cooper.formulations.AugmentedLagrangian,
            penalty_coefficient=coefficient(torch.full((task.size,), float(self.penalty))),
        )
        # In Cooper 1.0.1, restarting indexed penalties fails on a shape mismatch.
        self.updater = MultiplicativePenaltyCoefficientUpdater(
            (1 + self.growth) ** (1 / task.steps), task.tolerance, has_restart=not task.indexed
        )

    def update(self, loss: Tensor, reading: Reading) -> None:
        super().update(loss, reading)
        self.updater.step(self.state.observed_constraints)


class HumanCompatible(Peer):
    """The ALM of humancompatible-train, whose penalty is fixed."""

    def __init__(self, dual_step: float, penalty: float = 0.0) -> None:
        self.dual_step, self.penalty = dual_step, penalty

    def start(self, task: Task, optimizer: Optimizer) -> None:
        super().start(task, optimizer)
        self.dual = ALM(
            m=task.size,
            lr=self.dual_step,
            penalty=self.penalty,
            is_ineq=not task.equality,
            # The default range, ±100, could cut off the multipliers that a task needs.
            dual_range=(-math.inf, math.inf),
        )

    def update(self, loss: Tensor, reading: Reading) -> None:
        value = reading.value
        if reading.index is not None:
            # ALM wants every component; a 0 leaves an unseen one's multiplier where it is.
            value = value.new_zeros(self.task.size).index_copy(0, reading.index, value)
        combine = self.dual.forward_update if reading.fresh else self.dual.forward
        self.descend(combine(loss, value))
