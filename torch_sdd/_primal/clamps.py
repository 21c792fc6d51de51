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
    """One step. A `square` is Adam's second moment v, and `root` the root of its correction."""

    operator: Any
    lr: float
    eps: float
    root: float
    dtype: torch.dtype
    sign: float
    rate: float
    reach: float
    longest_shift: float

    def __post_init__(self) -> None:
        # torch would make a tensor of each number in every call, which doubles a small one's cost.
        numbers = self.eps * self.root, self.lr * self.root * getattr(self.operator, "weight", 0.0)
        self._least_scale, self._threshold = (
            torch.scalar_tensor(number, dtype=self.dtype, device="cpu") for number in numbers
        )

    def in_metric(self, param: Tensor, square: Tensor) -> list[Tensor]:
        """x = prox_t(y), for t = lr · root / (√v + eps · root)."""
        operator, lr, eps, root, lengths = self.operator, self.lr, self.eps, self.root, []
        for y, g, v in slices(param, param.grad, square):
            if isinstance(operator, L1):
                cut = self._scale(v)
                pull = _within(y, torch.div(self._threshold, cut, out=cut))
                torch.addcdiv(g, pull, cut, value=self.sign * operator.weight, out=cut)
                lengths.append(torch.linalg.vector_norm(cut))
                y.sub_(self._within_reach(pull))
            else:
                # A projection ignores t, so only the report needs it.
                excess, residual = self._excess(y), v.rsqrt()
                torch.addcdiv(g, excess, residual, value=self.sign / lr / root, out=residual)
                residual.add_(excess, alpha=self.sign * eps / lr)
                lengths.append(torch.linalg.vector_norm(residual))
                y.clamp_(operator.low, operator.high)
        return lengths

    def with_feedback(self, param: Tensor, square: Tensor, average: Tensor) -> list[Tensor]:
        """x = prox_t(y + t s̄), and the new s̄, for t = lr · root / scale."""
        advance = self._shrink if isinstance(self.operator, L1) else self._project
        lengths = []
        for y, g, v, s in slices(param, param.grad, square, average):
            subgradient = advance(y, s, self._scale(v))
            s.lerp_(subgradient, self.rate)
            lengths.append(torch.linalg.vector_norm(subgradient.add_(g, alpha=self.sign)))
        return lengths

    def as_released(self, param: Tensor, square: Tensor, average: Tensor) -> list[Tensor]:
        """`with_feedback`, in more passes. A given ρ's iterates must keep this rounding."""
        operator, lr, root, lengths = self.operator, self.lr, self.root, []
        for y, g, v, s in slices(param, param.grad, square, average):
            scale = self._floor(self._scale(v), s)
            x = torch.addcdiv(y, s, scale, value=lr * root)
            if isinstance(operator, L1):
                cut = self._threshold.div(scale)
                x.sub_(move := _within(x, cut))
                torch.sub(y, x, out=move)
                y.sub_(torch.clamp(move, -self.reach * lr, self.reach * lr, out=cut))
            else:
                move = y - x.clamp_(operator.low, operator.high)
                y.copy_(x)
            residual = torch.add(s, g, alpha=self.sign, out=x)
            residual.addcmul_(move, scale, value=1 / lr / root)
            lengths.append(torch.linalg.vector_norm(residual))
            s.addcmul_(move, scale, value=self.rate / lr / root)
        return lengths

    def _shrink(self, y: Tensor, average: Tensor, scale: Tensor) -> Tensor:
        """L1's step, in place. In units of the gradient, its threshold is one number.

        u = y/t + s̄,   x = t · softshrink(u, weight),   s = clamp(u, ±weight), which is returned.
        """
        weight, step = self.operator.weight, self.lr * self.root
        # |s̄| ≤ weight, so that the floor seldom needs a pass of its own.
        if scale.numel() and scale.amin().item() < weight * self.root / self.longest_shift:
            self._floor(scale, average)
        u = torch.addcmul(average, y, scale, value=1 / step)
        move = softshrink(u, weight)
        torch.addcdiv(y, move, scale, value=-step, out=move)
        y.sub_(self._within_reach(move))
        return u.clamp_(-weight, weight)

    def _project(self, y: Tensor, average: Tensor, scale: Tensor) -> Tensor:
        """The box's step, in place. Returns s = s̄ + (y - x)/t."""
        step = self.lr * self.root
        x = torch.addcdiv(y, average, self._floor(scale, average), value=step)
        move = y - x.clamp_(self.operator.low, self.operator.high)
        y.copy_(x)
        return torch.addcmul(average, move, scale, value=1 / step, out=move)

    def _scale(self, square: Tensor) -> Tensor:
        """√v + eps · root."""
        # On the CPU these two take less time than sqrt, and a tenth as much where there are zeros.
        return square.rsqrt().reciprocal_().add_(self._least_scale)

    def _floor(self, scale: Tensor, average: Tensor) -> Tensor:
        """Raise `scale` in place, so that t s̄ is at most the longest shift."""
        return scale.clamp_min_(average.abs().mul_(self.root / self.longest_shift))

    def _within_reach(self, move: Tensor) -> Tensor:
        return move.clamp_(-self.reach * self.lr, self.reach * self.lr)

    def _excess(self, y: Tensor) -> Tensor:
        """How far each weight is outside the box."""
        low, high = self.operator.low, self.operator.high
        if -low == high < torch.finfo(y.dtype).max:
            return softshrink(y, high)
        inside = y.clamp(low, high)
        return torch.sub(y, inside, out=inside)


def _within(x: Tensor, bound: Tensor) -> Tensor:
    """x, clamped to ±`bound`, in a new tensor."""
    low = bound.neg()
    return torch.clamp(x, low, bound, out=low)


def slices(first: Tensor, *alike: Any) -> Iterable[Sequence[Tensor]]:
    """Matching views of tensors of one shape, each of about `_SLICE` elements on the CPU."""
    if first.numel() <= _SLICE or not first.is_cpu or is_sharded(first):
        return [(first, *alike)]
    return zip(*(x.chunk(-(-x.numel() // _SLICE)) for x in (first, *alike)), strict=True)
