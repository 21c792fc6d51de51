"""Projections onto sets of elements and of vectors. None of them depends on the step."""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torch_sdd._checks import integer, number
from torch_sdd._compat.sharding import whole
from torch_sdd.prox._operator import Builtin, Dim, Hollow, OnVectors, Step, length


class Box(Builtin):
    """The set low ≤ x ≤ high.

    Each bound is a number, or a tensor that broadcasts to every tensor of the block. Leave one
    out, or make it infinite, for a one-sided bound.
    """

    convex = True
    separable = True
    is_set = True

    def __init__(
        self, low: float | Tensor | None = -math.inf, high: float | Tensor | None = math.inf
    ) -> None:
        self.low = _bound("low", -math.inf if low is None else low)
        self.high = _bound("high", math.inf if high is None else high)
        lows, highs = (torch.as_tensor(b, dtype=torch.float64, device="cpu") for b in self._bounds)
        try:
            lows, highs = torch.broadcast_tensors(lows, highs)
        except RuntimeError:
            raise ValueError(
                f"low and high must broadcast together, got shapes {tuple(lows.shape)} "
                f"and {tuple(highs.shape)}"
            ) from None
        empty = ~(lows <= highs) | (lows == math.inf) | (highs == -math.inf)
        if empty.any():
            raise ValueError(
                f"The box is empty: no number lies between low={lows[empty][0].item()!r} and "
                f"high={highs[empty][0].item()!r}. low must be at most high, and neither NaN."
            )

    @property
    def _bounds(self) -> tuple[float | Tensor, float | Tensor]:
        return self.low, self.high

    def _bounds_for(self, x: Tensor) -> tuple[Any, Any]:
        # A bound stays on the device it was last used on, so that it is copied there once.
        if isinstance(self.low, Tensor):
            self.low = self.low.to(x.device)
        if isinstance(self.high, Tensor):
            self.high = self.high.to(x.device)
        low, high = (b.to(x.dtype) if isinstance(b, Tensor) else b for b in self._bounds)
        return low, high

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        for name, bound in (("low", self.low), ("high", self.high)):
            if not isinstance(bound, Tensor):
                continue
            pairs = zip(reversed(bound.shape), reversed(shape), strict=False)
            if bound.ndim > len(shape) or any(own not in (1, size) for own, size in pairs):
                raise ValueError(
                    f"Box: {name} has shape {tuple(bound.shape)}, which does not broadcast to a "
                    f"tensor of shape {shape}. Reshape it, or give that tensor its own group."
                )

    def _prox(self, x: Tensor, step: Step) -> Tensor:
        low, high = self._bounds_for(x)
        return x.clamp(min=low).clamp_(max=high)

    def _contains(self, x: Tensor, slack: float) -> Tensor:
        low, high = self._bounds_for(x)
        return (x >= low - slack * abs(low)) & (x <= high + slack * abs(high))


class NonNegative(Box):
    """The set x ≥ 0."""

    def __init__(self) -> None:
        super().__init__(low=0.0)

    def __repr__(self) -> str:
        return "NonNegative()"


class _WithRadius(OnVectors):
    is_set = True

    def __init__(self, radius: float = 1.0, dim: Dim = None) -> None:
        self.radius = number("radius", radius)
        super().__init__(dim)


class Ball(_WithRadius):
    """The set ‖v‖₂ ≤ radius, for each vector v along `dim`, or for the whole block."""

    convex = True

    def _prox_vectors(self, v: Tensor, step: Step) -> Tensor:
        norm = length(v)
        return v * torch.where(norm > self.radius, self.radius / norm, 1.0)

    def _contains(self, x: Tensor, slack: float) -> Tensor:
        return length(self._vectors(x)) <= self.radius * (1 + slack)


class _Shell(OnVectors, Hollow):
    def _normal_part(self, x: Tensor, s: Tensor) -> Tensor:
        dims = self._dims(x.ndim)
        squares = x.square().sum(dims, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)
        return x * ((x * s).sum(dims, keepdim=True) / squares)


class Sphere(_WithRadius, _Shell):
    """The set ‖v‖₂ = radius, for each vector v along `dim`, or for the whole block.

    Every point is nearest to the zero vector; it goes to the one with equal positive elements.
    """

    def _prox_vectors(self, v: Tensor, step: Step) -> Tensor:
        return _direction(v, length(v)) * self.radius

    def _contains(self, x: Tensor, slack: float) -> Tensor:
        return (length(self._vectors(x)) - self.radius).abs() <= self.radius * slack


class Annulus(_Shell):
    """The set inner ≤ ‖v‖₂ ≤ outer, for each vector v along `dim`, or for the whole block."""

    def __init__(self, inner: float, outer: float, dim: Dim = None) -> None:
        self.inner = number("inner", inner)
        self.outer = math.inf if outer == math.inf else number("outer", outer)
        if self.inner > self.outer:
            raise ValueError(
                f"The annulus is empty: inner must be at most outer, got {inner!r} and {outer!r}"
            )
        super().__init__(dim)

    def _prox_vectors(self, v: Tensor, step: Step) -> Tensor:
        norm = length(v)
        wanted = norm.clamp(self.inner, self.outer)
        return torch.where(wanted == norm, v, _direction(v, norm) * wanted)

    def _contains(self, x: Tensor, slack: float) -> Tensor:
        norm = length(self._vectors(x))
        return (norm >= self.inner * (1 - slack)) & (norm <= self.outer * (1 + slack))


class L1Ball(_WithRadius):
    """The set ‖v‖₁ ≤ radius, for each vector v along `dim`, or for the whole block."""

    convex = True

    def _prox_vectors(self, v: Tensor, step: Step) -> Tensor:
        size = v.abs()
        inside = size.sum(-1, keepdim=True) <= self.radius
        return torch.where(inside, v, _onto_simplex(size, self.radius).copysign(v))

    def _contains(self, x: Tensor, slack: float) -> Tensor:
        return self._vectors(x).abs().sum(-1) <= self.radius * (1 + slack)


class Simplex(OnVectors):
    """The set v ≥ 0, Σ v_j = total, for each vector v along `dim`, or for the whole block."""

    convex = True
    is_set = True

    def __init__(self, total: float = 1.0, dim: Dim = None) -> None:
        self.total = number("total", total)
        super().__init__(dim)

    def _prox_vectors(self, v: Tensor, step: Step) -> Tensor:
        return _onto_simplex(v, self.total)

    def _contains(self, x: Tensor, slack: float) -> Tensor:
        v, room = self._vectors(x), self.total * slack
        return (v.amin(-1) >= -room) & ((v.sum(-1) - self.total).abs() <= room)


class TopK(OnVectors):
    """The set with at most k nonzeros in each vector along `dim`, or in the whole block."""

    is_set = True

    def __init__(self, k: int, dim: Dim = None) -> None:
        self.k = integer("k", k, at_least=0)
        super().__init__(dim)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        super()._check_shape(shape)
        size = math.prod(shape[d] for d in self._dims(len(shape)))
        if self.k > size:
            raise ValueError(
                f"{self!r}: k exceeds the {size} elements of each vector, so it constrains "
                "nothing. Lower k, or check dim."
            )

    def _prox_vectors(self, v: Tensor, step: Step) -> Tensor:
        # Indices, not a threshold: a threshold would keep more than k elements on a tie.
        kept = v.abs().topk(self.k, sorted=False).indices
        return torch.zeros_like(v).scatter_(-1, kept, v.gather(-1, kept))

    def _contains(self, x: Tensor, slack: float) -> Tensor:
        return self._vectors(x).count_nonzero(-1) <= self.k


def _bound(name: str, value: Any) -> float | Tensor:
    if isinstance(value, Tensor):
        return whole(value.detach()).clone()
    if isinstance(value, Real):
        return float(value)
    try:
        return torch.tensor(value, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number or a tensor, got {value!r}") from None


def _direction(v: Tensor, norm: Tensor) -> Tensor:
    return torch.where(norm < torch.finfo(v.dtype).tiny, v.shape[-1] ** -0.5, v / norm)


def _onto_simplex(v: Tensor, total: float) -> Tensor:
    """max(v − θ, 0), where θ is the largest (sum of the k largest elements − total)/k."""
    # The answer ignores a common shift, and without one `total` drowns in large elements.
    v = v - v.amax(-1, keepdim=True)
    sums = _running_sums(v.sort(descending=True).values)
    counts = torch.arange(1, v.shape[-1] + 1, device=v.device)
    result = (v - ((sums - total) / counts).amax(-1, keepdim=True)).clamp_min(0)
    # The rounding of θ is repeated in every kept element, and would add up in their sum.
    return result * (total / result.sum(-1, keepdim=True).clamp_min(torch.finfo(v.dtype).tiny))


def _running_sums(v: Tensor) -> Tensor:
    """`v.cumsum(-1)`, which on CUDA adds in an order that differs from run to run."""
    if v.is_cpu:
        return v.cumsum(-1)
    span = 1  # How many elements each entry is the sum of.
    while span < v.shape[-1]:
        v = v + torch.nn.functional.pad(v[..., :-span], (span, 0))
        span *= 2
    return v
