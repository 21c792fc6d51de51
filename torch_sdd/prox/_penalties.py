"""Penalties on elements and on groups of elements."""

import torch
from torch import Tensor

from torch_sdd._checks import number
from torch_sdd.prox._operator import Builtin, Dim, OnVectors, Step, length


def _shrink(x: Tensor, by: Step) -> Tensor:
    return x - x.clamp(-by, by)  # type: ignore[arg-type]


def _as_tensor(step: Step, x: Tensor) -> Tensor:
    return step.to(x.dtype) if isinstance(step, Tensor) else x.new_full((), step)


class _Elementwise(Builtin):
    separable = True
    is_set = False

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = number("weight", weight)


class L1(_Elementwise):
    """g(x) = weight · Σ |x_j|."""

    convex = True

    def _prox(self, x: Tensor, step: Step) -> Tensor:
        return _shrink(x, step * self.weight)

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * x.abs().sum()


class L0(_Elementwise):
    """g(x) = weight · (the number of nonzero x_j). A tie goes to zero."""

    def _prox(self, x: Tensor, step: Step) -> Tensor:
        return x.masked_fill(x.abs() <= (2 * step * self.weight) ** 0.5, 0.0)

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * x.count_nonzero().to(x.dtype)


class SquaredL2(_Elementwise):
    """g(x) = weight/2 · Σ x_j², the penalty behind SGD's `weight_decay`."""

    convex = True

    def _prox(self, x: Tensor, step: Step) -> Tensor:
        return x / (1 + step * self.weight)

    def _value(self, x: Tensor) -> Tensor:
        return self.weight / 2 * x.square().sum()


class ElasticNet(Builtin):
    """g(x) = l1 · Σ |x_j| + l2/2 · Σ x_j²."""

    convex = True
    separable = True
    is_set = False

    def __init__(self, l1: float = 1.0, l2: float = 1.0) -> None:
        self.l1 = number("l1", l1)
        self.l2 = number("l2", l2)

    def _prox(self, x: Tensor, step: Step) -> Tensor:
        return _shrink(x, step * self.l1) / (1 + step * self.l2)

    def _value(self, x: Tensor) -> Tensor:
        return self.l1 * x.abs().sum() + self.l2 / 2 * x.square().sum()


class GroupLasso(OnVectors):
    """g(x) = weight · Σ ‖v‖₂ over the vectors v along `dim`.

    `dim=1` zeroes whole rows of a matrix, `dim=(1, 2, 3)` whole output channels of a
    convolution, and `dim=None` the whole block.
    """

    convex = True
    is_set = False

    def __init__(self, weight: float = 1.0, dim: Dim = None) -> None:
        self.weight = number("weight", weight)
        super().__init__(dim)

    def _prox_vectors(self, v: Tensor, step: Step) -> Tensor:
        norm, cut = length(v), step * self.weight
        return v * torch.where(norm <= cut, 0.0, 1 - cut / norm)

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * length(self._vectors(x)).sum()


class SCAD(_Elementwise):
    """g(x) = Σ p(|x_j|), with p(0) = 0 and slope p'(u) = clip((aλ − u)/(a − 1), 0, λ).

    λ is `weight`. It acts as L1 up to λ and leaves elements beyond aλ unshrunk.
    """

    def __init__(self, weight: float = 1.0, a: float = 3.7) -> None:
        super().__init__(weight)
        self.a = number("a", a, above=1.0)

    def _prox(self, x: Tensor, step: Step) -> Tensor:
        t, w, a, size = _as_tensor(step, x), self.weight, self.a, x.abs()
        soft = (size - t * w).clamp_min(0)
        ramp = size - t * (a * w - size) / (a - 1 - t)
        continuous = torch.where(size >= a * w, size, torch.maximum(soft, ramp))
        # From t = a − 1 on, the middle piece is concave and the minimiser jumps over it.
        jump = w * torch.where(t <= a + 1, (a + 1 + t) / 2, (t * (a + 1)).sqrt())
        return torch.where(t < a - 1, continuous, torch.where(size > jump, size, soft)).copysign(x)

    def _value(self, x: Tensor) -> Tensor:
        w, a = self.weight, self.a
        size = x.abs().clamp_max(a * w)
        return (w * size - (size - w).clamp_min(0).square() / (2 * (a - 1))).sum()


class MCP(_Elementwise):
    """g(x) = Σ p(|x_j|), with p(0) = 0 and slope p'(u) = max(λ − u/γ, 0).

    λ is `weight` and γ is `gamma`. Elements beyond γλ are left unshrunk.
    """

    def __init__(self, weight: float = 1.0, gamma: float = 3.0) -> None:
        super().__init__(weight)
        self.gamma = number("gamma", gamma, above=0.0)

    def _prox(self, x: Tensor, step: Step) -> Tensor:
        t, w, gamma, size = _as_tensor(step, x), self.weight, self.gamma, x.abs()
        firm = torch.minimum(size, (size - t * w).clamp_min(0) * (gamma / (gamma - t)))
        # From t = γ on, the inner piece is concave and only its ends can be minimisers.
        hard = size.masked_fill(size <= w * (gamma * t).sqrt(), 0.0)
        return torch.where(t < gamma, firm, hard).copysign(x)

    def _value(self, x: Tensor) -> Tensor:
        size = x.abs().clamp_max(self.gamma * self.weight)
        return (self.weight * size - size.square() / (2 * self.gamma)).sum()


class CappedL1(_Elementwise):
    """g(x) = weight · Σ min(|x_j|, cap)."""

    def __init__(self, weight: float = 1.0, cap: float = 1.0) -> None:
        super().__init__(weight)
        self.cap = number("cap", cap)

    def _prox(self, x: Tensor, step: Step) -> Tensor:
        cut, cap = _as_tensor(step, x) * self.weight, self.cap
        # The size at which staying put costs as much as shrinking.
        jump = torch.where(cut <= 2 * cap, cap + cut / 2, (2 * cut * cap).sqrt())
        return torch.where(x.abs() > jump, x, _shrink(x, cut))

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * x.abs().clamp_max(self.cap).sum()
