"""The batches that the next step will act on.

A batch counts from the moment its gradient flows, and stops counting when the gradients are
cleared. So it makes no difference whether `zero_grad` comes before or after `augment`, a result
that never sees `backward` leaves no trace, and neither does a step that a GradScaler skips.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sdd._constraints.observation import Reading
from torch_sdd._dual.window import State
from torch_sdd._primal.graph import trainable
from torch_sdd._sharding import is_sharded


class Entry(NamedTuple):
    """One constraint's part of a batch: the state it started from, and the view it led to."""

    reading: Reading
    state: State
    view: State
    positive: Tensor | None


@dataclass(eq=False)
class Batch:
    """One evaluation of the problem, detached. `checks` are finite if and only if it is."""

    step: int
    loss: Tensor | None
    entries: dict[str, Entry]
    checks: list[Tensor]
    total: Tensor | None = None
    backward_pass: int | None = None


class Pending:
    def __init__(self, base: Optimizer, may_read_device: bool) -> None:
        self._base = base
        self._may_read_device = may_read_device
        self._batches: list[Batch] = []
        self.awaits_backward = False

    def watch(self, total: Tensor, batch: Batch) -> None:
        """Count `batch` once a gradient flows through `total`."""
        self.awaits_backward = True
        total.register_hook(partial(self._arrive, batch))

    def take(self) -> list[Batch]:
        batches, self._batches = self._batches, []
        return batches

    def _arrive(self, batch: Batch, _: Tensor) -> None:
        if batch.backward_pass is not None:
            return
        batch.backward_pass = torch._C._current_graph_task_id()
        self.awaits_backward = False
        earlier = self._batches and self._batches[-1].backward_pass != batch.backward_pass
        if earlier and self._gradients_were_cleared():
            self._batches = []
        self._batches.append(batch)

    def _gradients_were_cleared(self) -> bool:
        """Catches `model.zero_grad()`, which the optimizer does not hear of."""
        params = trainable(self._base)
        if any(map(is_sharded, params)):
            return False  # FSDP2 keeps unreduced gradients out of `.grad`.
        grads = [p.grad for p in params if p.grad is not None]
        if grads and not self._may_read_device:
            return False
        return not any(g.is_sparse or g.any() for g in sorted(grads, key=Tensor.numel))
