"""L1 and Box under Adam, in place and in a few passes over the weights.

These are proximal.py's two steps up to rounding, and a test holds them equal. Each returns the
parts of ‖∇f + s‖.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from torch_sdd._compat.sharding import is_sharded
from torch_sdd.prox import L1

_SLICE = 1 << 19  # Elements. Longer temporaries leave the cache, and shorter ones cost more calls.


@dataclass
class Clamp:
    """`square` is Adam's second moment v, and `root` the root of its bias correction."""

    operator: Any
    lr: float
    eps: float
    square: Tensor
    root: float
    sign: float
    reach: float
    longest_shift: float

    def in_metric(self, param: Tensor) -> list[Tensor]:
        """x = prox_t(y), for t = lr · root / (√v + eps · root)."""
        operator, lr, eps, root, lengths = self.operator, self.lr, self.eps, self.root, []
        for y, g, v in slices(param, param.grad, self.square):
            if isinstance(operator, L1):
                cut = _root(v).add_(eps * root)
                torch.div(lr * root * operator.weight, cut, out=cut)
                pull = y.clamp_max(cut).clamp_min_(cut.neg_())
                residual = torch.addcdiv(g, pull, cut, value=-self.sign * operator.weight, out=cut)
                y.sub_(pull.clamp_(-self.reach * lr, self.reach * lr))
            else:
                # A projection ignores t, so only the report needs it.
                low, high = operator.low, operator.high
                if -low == high < torch.finfo(y.dtype).max:
                    excess = softshrink(y, high)
                else:
                    torch.sub(y, excess := y.clamp(low, high), out=excess)
                y.clamp_(low, high)
                residual = v.rsqrt()
                torch.addcdiv(g, excess, residual, value=self.sign / lr / root, out=residual)
                residual.add_(excess, alpha=self.sign * eps / lr)
            lengths.append(torch.linalg.vector_norm(residual))
        return lengths

    def with_feedback(self, param: Tensor, average: Tensor, rate: float) -> list[Tensor]:
        """x = prox_t(y + t s̄), and the new s̄, for t = lr · root / scale."""
        advance = self._shrink if isinstance(self.operator, L1) else self._project
        lengths = []
        for y, g, v, s in slices(param, param.grad, self.square, average):
            subgradient = advance(y, s, _root(v).add_(self.eps * self.root))
            s.lerp_(subgradient, rate)
            lengths.append(torch.linalg.vector_norm(subgradient.add_(g, alpha=self.sign)))
        return lengths

    def _shrink(self, y: Tensor, average: Tensor, scale: Tensor) -> Tensor:
        """L1's step, in place. In units of the gradient, its threshold is one number.

        u = y/t + s̄,   x = t · softshrink(u, weight),   s = clamp(u, ±weight), which is returned.
        """
        weight, step, reach = self.operator.weight, self.lr * self.root, self.reach * self.lr
        # |s̄| ≤ weight, so that the floor seldom needs a pass of its own.
        if scale.numel() and scale.amin().item() < weight * self.root / self.longest_shift:
            self._floor(scale, average)
        u = torch.addcmul(average, y, scale, value=1 / step)
        move = softshrink(u, weight)
        torch.addcdiv(y, move, scale, value=-step, out=move)
        y.sub_(move.clamp_(-reach, reach))
        return u.clamp_(-weight, weight)

    def _project(self, y: Tensor, average: Tensor, scale: Tensor) -> Tensor:
        """The box's step, in place. Returns s = s̄ + (y - x)/t."""
        step = self.lr * self.root
        x = torch.addcdiv(y, average, self._floor(scale, average), value=step)
        move = y - x.clamp_(self.operator.low, self.operator.high)
        y.copy_(x)
        return torch.addcmul(average, move, scale, value=1 / step, out=move)

    def _floor(self, scale: Tensor, average: Tensor) -> Tensor:
        """Raise `scale` in place, so that t s̄ is at most the longest shift."""
        return scale.clamp_min_(average.abs().mul_(self.root / self.longest_shift))


def _root(square: Tensor) -> Tensor:
    # On the CPU these two take less time than sqrt, and a tenth as much where there are zeros.
    return square.rsqrt().reciprocal_()


def slices(first: Tensor, *alike: Any) -> Iterable[Sequence[Tensor]]:
    """Matching views of tensors of one shape, each of about `_SLICE` elements on the CPU."""
    if first.numel() <= _SLICE or not first.is_cpu or is_sharded(first):
        return [(first, *alike)]
    return zip(*(x.chunk(-(-x.numel() // _SLICE)) for x in (first, *alike)), strict=True)
