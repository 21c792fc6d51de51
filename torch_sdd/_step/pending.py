"""The batches that the next step will act on.

A batch counts from the moment its gradient flows, and stops counting when the gradients are
cleared. So it makes no difference whether `zero_grad` comes before or after `augment`, a result
that never sees `backward` leaves no trace, and neither does a step that a GradScaler skips.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from torch_sdd._compat import torch_private
from torch_sdd._compat.sharding import gathered, has_unreduced_gradients, local
from torch_sdd._diagnostics.tallies import Tally
from torch_sdd._duals.pack import Pack, Proposal
from torch_sdd._tensors import trainable


@dataclass(eq=False, slots=True)
class Batch:
    """One evaluation of the problem, detached."""

    # The mean over the ranks. A tensor would not keep: a CUDA graph writes over its outputs.
    loss: float | None = None
    is_finite: bool = True  # Whether that and the readings are.
    # The dual update that it would bring to each pack.
    proposals: dict[Pack, Proposal] = field(default_factory=dict)
    # Who was in it, for the constraints that say.
    tallies: dict[str, Tally] = field(default_factory=dict)
    # This rank's loss, and K, where a line search or LBFGS will compare values within the step.
    own_loss: Tensor | None = None
    total: Tensor | None = None
    backward_pass: object = None
    jacobian: Any = None  # ∇h as a matrix, where the line search has a use for it.


class Pending:
    def __init__(self, base: Optimizer) -> None:
        self._base = base
        self._batches: list[Batch] = []
        self.awaits_backward = False
        # The gradients' version counters after the last backward. None until two backward
        # passes have met in one step, so that a loop without accumulation pays nothing.
        self._versions: list[object] | None = None
        # Set while a GradScaler has looked at the present gradients, and `step` has not.
        self._trap: RemovableHandle | None = None
        self.on_skip: Callable[[], None] = lambda: None  # Called if `step` never does.

    def watch(self, total: Tensor, batch: Batch) -> None:
        """Count `batch` once a gradient flows through `total`."""
        self.awaits_backward = True
        torch_private.before_backward(total, partial(self._arrive, batch))

    @property
    def latest(self) -> Batch:
        """The batch whose gradient flowed last."""
        return self._batches[-1]

    @property
    def is_alone(self) -> bool:
        """Whether the last batch has had its backward pass, and is not one of several."""
        return not self.awaits_backward and len(self._batches) < 2

    def take(self) -> list[Batch]:
        if self._trap is not None:
            self._trap.remove()
            self._trap = None
        batches, self._batches = self._batches, []
        return batches

    def drop(self) -> None:
        """The gradients have been cleared."""
        if self._trap is not None:
            self.on_skip()
        self.take()

    def expect_skip(self) -> None:
        """The step may never come, and the next backward may be a plain one: listen for it.

        Frameworks ask what a GradScaler asks, so this may be called several times for one step.
        """
        if self._trap is not None:
            return
        witness = next((p for p in trainable(self._base.param_groups) if p.grad is not None), None)
        if witness is not None:
            leaf = next(iter(gathered([witness])), witness)
            self._trap = leaf.register_hook(partial(self._drop_if_cleared, witness))

    def _drop_if_cleared(self, witness: Tensor, _: Tensor) -> None:
        if witness.grad is None or _is_zero(witness.grad):
            self.drop()

    def _arrive(self, batch: Batch, _: object) -> None:
        if batch.backward_pass is not None:
            return
        batch.backward_pass = torch_private.backward_pass()
        self.awaits_backward = False
        if self._batches and self._batches[-1].backward_pass != batch.backward_pass:
            if self._gradients_were_cleared():
                self.drop()
            self._batches, self._versions = self.take(), []
        elif self._trap is not None and not self._batches:
            # The step before had a plain backward. The trap would spring after this batch came.
            self.drop()
        self._batches.append(batch)
        if self._versions is not None:
            torch_private.after_backward(self._note_versions)

    def _note_versions(self) -> None:
        grads = [p.grad for p in trainable(self._base.param_groups) if p.grad is not None]
        self._versions = list(map(torch_private.version, grads))

    def _gradients_were_cleared(self) -> bool:
        """Catches `model.zero_grad()`, which the optimizer does not hear of."""
        params = trainable(self._base.param_groups)
        if has_unreduced_gradients(params):
            return False
        grads = [p.grad for p in params if p.grad is not None]
        if not grads:
            return True
        # Gradients that nothing has written to were not cleared, even if they are all zero.
        versions = [torch_private.version(grad) for grad in grads]
        if 0 in versions or versions == self._versions:
            return False
        return all(map(_is_zero, sorted(grads, key=Tensor.numel)))


def _is_zero(grad: Tensor) -> bool:
    return not (grad.coalesce().values() if grad.is_sparse else local(grad)).any()
