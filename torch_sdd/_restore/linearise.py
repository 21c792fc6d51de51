"""All the constraints at one point as one vector, with products by their Jacobian J."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torch_sdd._arrays import ratio
from torch_sdd._autodiff import graph
from torch_sdd._problem.observation import Measurement
from torch_sdd._problem.statistics import Ranks
from torch_sdd._search.flat import FlatBlocks

Measure = Callable[[], dict[str, Measurement]]

# Up to these sizes, storing J costs fewer backward passes than multiplying by it does.
_STORED_ROWS = 64
_STORED_ENTRIES = 1 << 22
_PROBES = 4


class Linearisation:
    """The constraints at the present weights, pooled over repeated indices and ranks.

    Attributes:
        level: The true values.
        value: The differentiable values, which J belongs to.
        seen: Which components have any weight.
        sizes: The number of components of each constraint.
    """

    def __init__(
        self,
        measure: Measure,
        weights: FlatBlocks,
        ranks: Ranks,
    ) -> None:
        self._measure, self._weights, self._ranks = measure, weights, ranks
        self.point = weights.read()
        with torch.enable_grad():
            self.measurements = measure()
            self._local = self._joined([m.value for m in self.measurements.values()])
        self.sizes: list[int] = []
        slots, masses = [], []
        for measurement in self.measurements.values():
            level, weight, index, _ = measurement.reading
            own = torch.arange(len(level)) if index is None else index
            slots.append(own.to(self.point.device) + sum(self.sizes))
            masses.append(torch.ones_like(level) if weight is None else weight)
            self.sizes.append(math.prod(measurement.shape))
        self._slots, mass = torch.cat(slots), self._joined(masses)
        total = self._add_up(mass)
        self._share = ratio(mass, total[self._slots])
        self.seen = total > 0
        self.level = self._pool(self._joined([m.reading.level for m in self.measurements.values()]))
        self.value = self._pool(self._local.detach())

    def push(self, move: Tensor) -> Tensor:
        """J · move."""
        if self._rows is not None:
            return self._rows @ move
        exact = self._by_double_backward
        return self._pool(exact(move) if exact else self._by_differences(move))

    def pull(self, force: Tensor) -> Tensor:
        """Jᵀ · force."""
        return self._backward(force) if self._rows is None else force @ self._rows

    def row_norms(self, free: Tensor) -> Tensor:
        """The length of each row of J over the `free` weights; estimated if J is not stored."""
        if self._rows is not None:
            return (self._rows * free).norm(dim=1)
        probes = _noise(self.point, _PROBES) * free
        return torch.stack([self.push(probe) for probe in probes]).square().mean(0).sqrt()

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return torch.cat([part.reshape(-1).to(self.point) for part in parts])

    def _add_up(self, local: Tensor) -> Tensor:
        return self._ranks.sum(local.new_zeros(sum(self.sizes)).index_add_(0, self._slots, local))

    def _pool(self, local: Tensor) -> Tensor:
        return self._add_up(local * self._share)

    @cached_property
    def _opaque(self) -> bool:
        opaque = graph.is_opaque(self._local, self._weights.params)
        if opaque and self._ranks.count > 1:
            raise RuntimeError(
                "restore_feasibility needs extra backward passes, which DDP cannot take through "
                "reentrant activation checkpointing. Pass use_reentrant=False."
            )
        return opaque

    def _local_backward(self, force: Tensor) -> Tensor:
        params = self._weights.params
        return self._weights.join(graph.gradients(self._local, force, params, opaque=self._opaque))

    def _backward(self, force: Tensor) -> Tensor:
        return self._ranks.sum(self._local_backward(force[self._slots] * self._share))

    @cached_property
    def _rows(self) -> Tensor | None:
        count = len(self.level)
        if count > _STORED_ROWS or count * len(self.point) > _STORED_ENTRIES:
            return None
        return torch.stack([self._backward(row) for row in torch.eye(count).to(self.point)])

    @cached_property
    def _by_double_backward(self) -> Callable[[Tensor], Tensor] | None:
        """J · move as the gradient of <Jᵀu, move> in u, if the model supports that."""
        dummy = torch.zeros_like(self._local, requires_grad=True)
        (force,) = _noise(dummy, 1)
        move = self._local_backward(force)

        def push(move: Tensor) -> Tensor:
            pairs = zip(pulled, self._weights.split(move), strict=True)
            live = [(out, part) for out, part in pairs if out is not None and out.requires_grad]
            outputs, parts = [out for out, _ in live], [part for _, part in live]
            return torch.autograd.grad(outputs, dummy, parts, retain_graph=True)[0]

        try:
            with torch.enable_grad():
                pulled = torch.autograd.grad(
                    self._local, self._weights.params, dummy, create_graph=True, allow_unused=True
                )
            # A custom backward that leaves the graph drops its share without an error.
            works = bool(torch.isclose(force @ push(move), move @ move, rtol=0.02, atol=0.0))
        except RuntimeError:
            works = False
        return None if self._ranks.sum(move.new_tensor(float(not works))) else push

    def _by_differences(self, move: Tensor) -> Tensor:
        if not move.any():
            return torch.zeros_like(self._local)
        typical = self.point.square().mean().sqrt().clamp(min=1e-2)
        step = self._weights.eps ** (1 / 3) * typical / move.abs().max()
        ends = []
        try:
            for sign in (1, -1):
                self._place(self.point + sign * step * move)
                with torch.enable_grad():
                    ends.append(self._joined([m.value.detach() for m in self._measure().values()]))
        finally:
            self._place(self.point)
        return (ends[0] - ends[1]) / (2 * step)

    def _place(self, point: Tensor) -> None:
        # Through `.data`, or autograd would refuse the graph that was built at `self.point`.
        for p, part in zip(self._weights.params, self._weights.split(point), strict=True):
            p.data.copy_(part)


def _noise(like: Tensor, count: int) -> Tensor:
    """Gaussian rows that are the same on every rank and leave the user's generator alone."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(count, len(like), generator=generator, device="cpu").to(like.detach())
