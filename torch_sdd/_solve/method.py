"""The full-batch solver as a step sees it: a line search, and the controller that goes with it.

Where the constraints' Jacobian can be had, the search models them, and its model sets their duals.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch import Tensor

from torch_sdd._autodiff.passes import ExtraPasses
from torch_sdd._constraints.region import NonPositive, Zero
from torch_sdd._duals.pack import Pack, Packed, Proposal
from torch_sdd._duals.rules import DualRule
from torch_sdd._duals.schedules import Schedule
from torch_sdd._host import Array, quietly
from torch_sdd._primal.blocks import FlatBlocks
from torch_sdd._primal.sweeps import Stationarity, Sweep
from torch_sdd._solve import certificate
from torch_sdd._solve.search import quasi_newton
from torch_sdd._solve.search.derivatives import Hessians, Jacobians
from torch_sdd._solve.search.line_search import Trials, proximal_gradient
from torch_sdd._solve.search.model import Linearised
from torch_sdd._solve.staged import Staged
from torch_sdd._step.evaluation import Evaluation
from torch_sdd._tensors import Group


@dataclass
class FullBatchMethod:
    """`solve` sets `tol` to `objective`, and an optimizer in a user's loop leaves them."""

    sweep: Sweep
    passes: ExtraPasses
    tol: float = 0.0  # The accuracy that is enough.
    stiffness: float = 1.0  # How many times stiffer than usual the first penalty is.
    may_model: bool = True  # Whether a search may model the constraints.
    # Gives f with its graph, which has been tested for more backward passes.
    objective: Callable[[], Tensor] | None = None
    accelerate: bool = False  # Whether a search may take quasi-Newton steps too.
    memory: dict[str, Any] = field(default_factory=dict)  # Each search's, which is saved.
    _derivatives: tuple[Jacobians, Hessians] | None = None

    def controller(self, rule: DualRule, schedule: Schedule | None, anchored: bool) -> Staged:
        return Staged(rule, schedule, anchored, Staged.strength * self.stiffness, self.tol)

    def linearise(
        self, pack: Pack, proposal: Proposal, value: Tensor
    ) -> tuple[Array, Callable[[Array], Array | None]] | None:
        """∇h, and a function for the Lagrangian's Hessian; None where no model can be had."""
        groups = self.sweep.base.param_groups
        moves_all = self.sweep.order == "jacobi" or len(groups) == 1
        if not (self.accelerate and self.may_model and moves_all and _can_model(pack, proposal)):
            return None
        if not (weights := self._flat(groups)).is_box:
            return None
        shape = len(value), weights.size
        if self._derivatives is None or self._derivatives[0].shape != shape:
            self._derivatives = Jacobians(shape, self.passes), Hessians(weights.size, self.passes)
        jacobians, hessians = self._derivatives
        jacobian = jacobians.of(value, weights, is_sturdy=self.objective is not None)
        if jacobian is None:
            return None
        if self.objective is None:
            return jacobian, lambda multiplier: None
        return jacobian, partial(hessians.of, self.objective(), value, weights)

    def search(self, groups: list[Group], key: str, problem: Evaluation) -> None:
        """Move `groups`, or leave them where they are if no trial lowers K + Σ g_i.

        `problem` and `.grad` belong to the present point, and afterwards to the one where the
        weights end. The search's memory is kept under `key`.
        """
        memory, value = self.memory.setdefault(key, {}), problem.value()
        linearised, weights = _linearised(problem, value), self._flat(groups)
        if not weights.size:
            return
        trials = Trials(weights, value, problem.evaluate)
        inside = weights.contains(trials.start.x)
        if not (self.accelerate and inside):
            if not proximal_gradient(trials, memory, inside):
                trials.go_back()
        elif quasi_newton.may_jump(trials, memory) and proximal_gradient(trials, memory, inside):
            memory["size"] /= 2  # Or a jump that was just refused would be tried again at once.
        elif not quasi_newton.step(trials, memory, linearised):
            trials.go_back()

    def certified(self, groups: list[Group]) -> Stationarity:
        return [[certificate.stationarity(group, self.sweep.operators)] for group in groups]

    def _flat(self, groups: list[Group]) -> FlatBlocks:
        return FlatBlocks(groups, self.sweep.operators, precise=True)


def _can_model(pack: Pack, proposal: Proposal) -> bool:
    """Whether the anchor is free, and every component is an equality or inequality read in full."""
    controller, reading = pack.controller, proposal.reading
    return (
        isinstance(controller, Staged)
        and controller.anchored
        and reading.weight is None
        and reading.indices is None
        and all(type(c._region) in (Zero, NonPositive) for c in pack.constraints.values())
    )


def _linearised(problem: Evaluation, value: Tensor) -> Linearised | None:
    """None unless the closure's `value` is that of one batch, whose Jacobian was taken."""
    *others, batch = problem.batches
    if others or batch.jacobian is None or batch.total is None or value != batch.total:
        return None
    ((pack, proposal),), (jacobian, hessian) = batch.proposals.items(), batch.jacobian
    controller, reading, loss = pack.controller, proposal.reading, batch.own_loss
    assert isinstance(controller, Staged) and loss is not None

    @quietly
    def steer(*duals: Array) -> float:
        assert pack.packed is not None
        state = controller.steer(pack.packed.state, *(x.astype(reading.value.dtype) for x in duals))
        pack.packed = Packed(pack.packed.layout, state)
        penalty = controller.duals(state.components, state.shared).penalty(reading)
        return float(loss + penalty.to(loss.device))

    def latest() -> Array:
        return problem.batches[-1].proposals.get(pack, proposal).reading.value.astype(float)

    return Linearised(
        jacobian=jacobian,
        value=reading.value.astype(float),
        one_sided=reading.region.is_of(NonPositive, len(reading.value)),
        force=proposal.force.astype(float),
        anchor=proposal.view.components.anchor.astype(float),
        strength=controller.strength,
        tol=controller.tol,
        steer=steer,
        latest=latest,
        hessian=hessian,
    )
