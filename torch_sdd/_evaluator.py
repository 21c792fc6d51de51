"""Evaluations of the problem within a step, as a sweep asks for them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sdd._guard import Guard
from torch_sdd._lagrangian import Lagrangian
from torch_sdd._pending import Batch
from torch_sdd._primal import gradient_norms, graph, taming
from torch_sdd._primal.sweep import Stationarity
from torch_sdd._sharding import whole

Closure = Callable[[], Any]


class Evaluator:
    """Runs the user's closure, and makes sure that `.grad` then holds ∇K."""

    def __init__(self, lagrangian: Lagrangian, guard: Guard, closure: Closure | None) -> None:
        self._lagrangian = lagrangian
        self._guard = guard
        self._closure = closure
        self.returned: Any = None
        self.batches: list[Batch] = []
        self._augmented = False

    def run(self) -> None:
        lagrangian = self._lagrangian
        if self._closure is not None:
            with torch.enable_grad():
                self.returned = self._closure()
        self.batches = lagrangian.pending.take()
        self._augmented = bool(self.batches)
        if not self._augmented and not self._declined():
            self.batches = [lagrangian.complete(self._returned_value())]

    def check(self) -> Stationarity:
        """Stop at a batch that is not finite. Returns the gradients' norms, block by block."""
        groups = self._lagrangian.base.param_groups
        grads = [[p.grad for p in group["params"] if p.grad is not None] for group in groups]
        norms = [gradient_norms.norms(block) for block in grads]
        self._guard.check(self.batches, norms)
        return norms

    def tame(self, norms: Stationarity) -> None:
        """Rein in the gradient while automatic mode pushes on a base that has no bound itself."""
        lagrangian = self._lagrangian
        if not taming.applies_to(lagrangian.base):
            return
        tracks = lagrangian.tracks
        found = [
            tracks[name].control.loss_gradient(entry.view)
            for name, entry in self.batches[-1].entries.items()
        ]
        lengths = [length for length in found if length is not None]
        if lengths:
            taming.tame(lagrangian.base, norms, torch.stack(lengths).min())

    def value(self) -> Tensor:
        returned, last = self._returned_value(), self.batches[-1]
        if returned is None:
            raise TypeError(
                "the closure returned no value, which a line search or LBFGS needs. Return the "
                "tensor that backward() was called on."
            )
        assert last.own_loss is not None and last.total is not None
        if not self._augmented:
            return last.total
        # A closure that returns the bare loss by habit would mislead the search.
        return torch.where(returned == last.own_loss, last.total, returned)

    def evaluate(self) -> Tensor:
        self.run()
        return self.value()

    def refresh(self) -> None:
        self.run()
        self.tame(self.check())

    def coefficients(self) -> tuple[dict[str, Tensor], dict[str, float]]:
        duals, rho = {}, {}
        for name, track in self._lagrangian.tracks.items():
            assert track.state is not None
            duals[name] = track.control.offset(track.state).view(track.state["shape"]).clone()
            rho[name] = float(track.state["rho"])
        return duals, rho

    def _returned_value(self) -> Tensor | None:
        value = self.returned
        if isinstance(value, float | int):
            device = self._lagrangian.base.param_groups[0]["params"][0].device
            dtype = torch.float64 if device.type == "cpu" else torch.float32
            return torch.full((), value, dtype=dtype, device=device)
        if isinstance(value, Tensor) and value.numel() == 1:
            return whole(value.detach()).reshape(())
        return None

    def _declined(self) -> bool:
        """Whether the closure passed over its batch, as Lightning's may."""
        if self._closure is None or self.returned is not None:
            return False
        return all(p.grad is None for p in graph.trainable(self._lagrangian.base))
