"""A step's evaluations of the closure: the first, and any more that its sweep asks for."""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_sdd._compat import torch_private
from torch_sdd._duals.controller import Controller
from torch_sdd._duals.pack import Pack, Proposal
from torch_sdd._duals.rules import DualRule
from torch_sdd._duals.schedules import Schedule
from torch_sdd._primal.sweeps import LineSearch
from torch_sdd._step.lagrangian import Lagrangian
from torch_sdd._step.pending import Batch
from torch_sdd._step.reader import scalar_or_none
from torch_sdd._tensors import parameters, trainable

Closure = Callable[[], Any]


class FullBatch(LineSearch, Protocol):
    """What a step asks of the full-batch solver. `_solve/method.py` provides and explains it."""

    accelerate: bool
    memory: dict[str, Any]

    def controller(
        self, rule: DualRule, schedule: Schedule | None, anchored: bool
    ) -> Controller[Any, Any]: ...
    def linearise(self, pack: Pack, proposal: Proposal, value: Tensor) -> Any: ...


class Evaluation:
    """K(x, μ) at this step's μ and ρ. After each run of the closure, `.grad` holds ∇K.

    `check` raises for batches whose gradients are not finite.
    """

    def __init__(
        self, lagrangian: Lagrangian, closure: Closure | None, check: Callable[[list[Batch]], Any]
    ) -> None:
        self._lagrangian, self._base = lagrangian, lagrangian.base
        self._closure, self._check = closure, check
        self.returned: Any = None
        self.batches: list[Batch] = []
        self.runs, self._augmented = 0, False

    def run(self) -> None:
        assert self._closure is not None
        self.runs += 1
        grads = (p.grad for p in parameters(self._base.param_groups))
        first = next((grad for grad in grads if grad is not None), None)
        mark = first, None if first is None else torch_private.version(first)
        with torch.enable_grad():
            self.returned = self._closure()
        self.batches = self._lagrangian.pending.take()
        self._augmented = bool(self.batches)
        if not self._augmented and not self._declined(*mark):
            self.batches = [self._lagrangian.complete(scalar_or_none(self.returned, self._base))]

    def value(self) -> Tensor:
        """K at the point of the last evaluation."""
        returned, last = scalar_or_none(self.returned, self._base), self.batches[-1]
        if returned is None:
            raise TypeError(
                "the closure returned no value, which a line search or LBFGS needs. Return the "
                "tensor that backward() was called on."
            )
        assert last.own_loss is not None and last.total is not None
        # A closure that returns the bare loss by habit would mislead the search.
        bare = returned == last.own_loss
        return torch.where(bare, last.total, returned) if self._augmented else last.total

    def evaluate(self) -> Tensor:
        """Run the closure again, and return K, which may be NaN."""
        self.run()
        return self.value()

    def refresh(self) -> None:
        """Run the closure again, at a point where K must be finite."""
        self.run()
        self._check(self.batches)

    def coefficients(self) -> tuple[dict[str, Tensor], dict[str, float]]:
        """Each constraint's μ and ρ."""
        found = self._lagrangian.standings()
        offsets = {name: standing.shaped(standing.duals.offset) for name, standing in found.items()}
        return offsets, {name: standing.rho for name, standing in found.items()}

    def _declined(self, old: Tensor | None, version: object) -> bool:
        """Whether the closure passed over its batch or its backward pass, as Lightning's may.

        `old` is the first gradient as it was before the closure, at `version`.
        """
        lagrangian = self._lagrangian
        if self.returned is not None and not lagrangian.pending.awaits_backward:
            return False
        grads = [p.grad for p in trainable(self._base.param_groups) if p.grad is not None]
        if self.returned is None and not grads:
            return True
        is_stale = grads and grads[0] is old and torch_private.version(grads[0]) == version
        if not lagrangian.pending.awaits_backward or (grads and not is_stale):
            return False
        # One such step is how weight averaging ends. A second is a closure that forgot.
        lagrangian.idle_closures += 1
        return lagrangian.idle_closures == 1 and not lagrangian.sweep.solves_subproblems
