"""A step's evaluations of the closure: the first, and any more that its sweep asks for."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_sdd import _torch
from torch_sdd._autodiff import graph
from torch_sdd._step.pending import Batch
from torch_sdd._step.reader import scalar_or_none

if TYPE_CHECKING:
    from torch_sdd._step.transaction import Transaction

Closure = Callable[[], Any]


class Evaluation:
    """K(x, μ) at this step's μ and ρ. After each run of the closure, `.grad` holds ∇K."""

    def __init__(self, transaction: "Transaction", closure: Closure | None) -> None:
        self._transaction, self._closure, self._base = transaction, closure, transaction.base
        self.returned: Any = None
        self.batches: list[Batch] = []
        self.runs, self._augmented = 0, False

    def run(self) -> None:
        assert self._closure is not None
        self.runs += 1
        grads = (p.grad for group in self._base.param_groups for p in group["params"])
        first = next((grad for grad in grads if grad is not None), None)
        mark = first, None if first is None else _torch.version(first)
        with torch.enable_grad():
            self.returned = self._closure()
        self.batches = self._transaction.pending.take()
        self._augmented = bool(self.batches)
        if not self._augmented and not self._declined(*mark):
            self.batches = [self._transaction.complete(scalar_or_none(self.returned, self._base))]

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
        self._transaction.check_gradients(self.batches)

    def coefficients(self) -> tuple[dict[str, Tensor], dict[str, float]]:
        """Each constraint's μ and ρ."""
        found = self._transaction.standings()
        offsets = {name: standing.shaped(standing.duals.offset) for name, standing in found.items()}
        return offsets, {name: standing.rho for name, standing in found.items()}

    def _declined(self, old: Tensor | None, version: int | None) -> bool:
        """Whether the closure passed over its batch or its backward pass, as Lightning's may.

        `old` is the first gradient as it was before the closure, at `version`.
        """
        transaction = self._transaction
        grads = [p.grad for p in graph.trainable(self._base) if p.grad is not None]
        if self.returned is None and not grads:
            return True
        is_stale = grads and grads[0] is old and _torch.version(grads[0]) == version
        if not transaction.pending.awaits_backward or (grads and not is_stale):
            return False
        # One such step is how weight averaging ends. A second is a closure that forgot.
        transaction.idle_closures += 1
        return transaction.idle_closures == 1 and not transaction.sweep.solves_subproblems
