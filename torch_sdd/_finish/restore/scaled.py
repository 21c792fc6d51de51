"""The weights, and units in which a step of one length changes the model about equally."""

import math
from collections.abc import Iterator
from itertools import accumulate

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sdd._autodiff import metric
from torch_sdd._compat.sharding import whole
from torch_sdd._primal.blocks import FlatBlocks
from torch_sdd.prox._block import split_like
from torch_sdd.prox._registry import Operators

_RANGE = 10.0  # How much further than a typical weight one that never got a gradient may move.
_MOST_PIECES, _SMALLEST_PIECE = 64, 1 << 16


class ScaledBlocks(FlatBlocks):
    """A point is in the weights' own units. A step is worked out with each divided by its scale.

    An adaptive optimizer's second moments say how much the loss depends on each weight. Moving
    the others further costs less accuracy. With r a weight's root second moment over the root
    mean square of all, its scale is 1 / √(r² + 1 / _RANGE²). Without them, or with a prox, it is 1.

    Arithmetic goes piece by piece where a temporary would be another copy of the weights.

    Attributes:
        free: False for a weight that must not move; None if all may.
        starts: Where each parameter begins in a vector.
        piece_size: The length of a whole piece.
    """

    def __init__(self, base: Optimizer, operators: Operators, adapts: bool) -> None:
        super().__init__(base.param_groups, operators)
        self.free: Tensor | None = None
        self.starts = list(accumulate((p.numel() for p in self.params), initial=0))
        self.piece_size = max(math.ceil(self.size / _MOST_PIECES), _SMALLEST_PIECE)
        self._exponents: Tensor | None = None  # A scale is a power of 2, and so takes one byte.
        if adapts and not self.has_prox and (roots := self._root_moments(base)) is not None:
            relative = roots.div_(roots.square().mean().sqrt()).nan_to_num_(1.0, 1.0)
            self.set_scale(relative.square_().add_(_RANGE**-2).rsqrt_())

    def set_scale(self, scale: Tensor) -> None:
        """To the nearest power of 2. It overwrites `scale`."""
        self._exponents = scale.log2_().round_().nan_to_num_(0.0).clamp_(-126, 126).to(torch.int8)

    def pieces(self, start: int = 0, stop: int | None = None) -> Iterator[slice]:
        """A span of a vector, cut at every multiple of `piece_size`."""
        stop = self.size if stop is None else stop
        while start < stop:
            end = min((start // self.piece_size + 1) * self.piece_size, stop)
            yield slice(start, end)
            start = end

    def times_scale_(self, vector: Tensor, start: int = 0, power: int = 1) -> Tensor:
        """Multiply in place by the scale to `power`, and by 0 where a weight is not free.

        That takes a step to the weights' own units, and a gradient from them. The last dimension
        of `vector` is that of the weights from `start` on.
        """
        for span in self.pieces(start, start + vector.shape[-1]):
            part = vector[..., span.start - start : span.stop - start]
            if self._exponents is not None:
                part.mul_((power * self._exponents[span]).to(part.dtype).exp2_())
            if self.free is not None:
                part.mul_(self.free[span])
        return vector

    def outside_penalties_zeros(self, point: Tensor) -> Tensor | None:
        """False for the weights that a penalty such as L1 has set to zero; None if it has none."""
        outside = torch.ones_like(point, dtype=torch.bool)
        for block, part, flags in self.by_block(point, outside):
            if block.operator is not None and not block.operator.is_set:
                flags.copy_(part != 0)
        return None if outside.all() else outside

    def move_to(self, point: Tensor) -> Tensor:
        """Write the nearest point in the sets, and return it. It may round `point` in place."""
        point = self.project(point)
        self.write(point)
        for param, start in zip(self.params, self.starts, strict=False):
            if param.dtype != point.dtype:
                point[start : start + param.numel()].copy_(whole(param.detach()).reshape(-1))
        return point

    def step_(self, move: Tensor) -> Tensor:
        """Add `move` to the weights, and return where they were, in the memory of `move`."""
        for param, part in zip(self.params, move.tensor_split(self.starts[1:-1]), strict=True):
            before = whole(param.detach()).reshape(-1).to(move, copy=True)
            param.detach().copy_(split_like(part.add_(before), [param])[0])
            part.copy_(before)
        return move

    def distance(self, first: Tensor, second: Tensor) -> float:
        lengths = [(first[span] - second[span]).norm() for span in self.pieces()]
        return float(torch.stack(lengths).norm())

    def _root_moments(self, base: Optimizer) -> Tensor | None:
        """0 for a weight that has none, and None if no weight has."""
        pairs = [(g, p) for g in base.param_groups for p in g["params"] if p.requires_grad]
        steps = [metric.unit_step(base, *pair) for pair in pairs]
        roots = [step.reciprocal_() if isinstance(step, Tensor) else None for step in steps]
        return self.join(roots) if any(root is not None for root in roots) else None


def largest(vector: Tensor) -> float:
    """Its largest entry in size; NaN if it holds one. Unlike `abs().max()`, it makes no copy."""
    return float(torch.stack(vector.aminmax()).abs().max())
