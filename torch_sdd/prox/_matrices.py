"""Operators on singular values. Each tensor is one matrix: its first axis by all the others."""

import math

import torch
from torch import Tensor

from torch_sdd._checks import integer, number
from torch_sdd.prox._operator import Builtin, Hollow, Step


class _Spectral(Builtin):
    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) < 2:
            raise ValueError(
                f"{self!r} acts on matrices, got a tensor of shape {shape}. "
                "Move biases and other vectors to another group."
            )

    def _prox(self, x: Tensor, step: Step) -> Tensor:
        u, sigma, vh = torch.linalg.svd(_factorable(x), full_matrices=False)
        wanted = self._prox_spectrum(sigma, step)
        # Rebuilding a matrix that needs no change would only add rounding to it.
        result = torch.where((wanted == sigma).all(), x, ((u * wanted) @ vh).reshape(x.shape))
        return torch.where(x.isfinite().all(), result, math.nan)

    def _spectrum(self, x: Tensor) -> Tensor:
        return torch.where(x.isfinite().all(), torch.linalg.svdvals(_factorable(x)), math.nan)

    def _prox_spectrum(self, sigma: Tensor, step: Step) -> Tensor:
        raise NotImplementedError


class NuclearNorm(_Spectral):
    """g(X) = weight · Σ σ_j(X). A convolution's weight is read as (out channels, the rest)."""

    convex = True
    is_set = False

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = number("weight", weight)

    def _prox_spectrum(self, sigma: Tensor, step: Step) -> Tensor:
        return (sigma - step * self.weight).clamp_min(0)

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * self._spectrum(x).sum()


class LowRank(_Spectral):
    """The set rank(X) ≤ rank. A convolution's weight is read as (out channels, the rest)."""

    is_set = True

    def __init__(self, rank: int) -> None:
        self.rank = integer("rank", rank)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        super()._check_shape(shape)
        if self.rank > min(shape[0], math.prod(shape[1:])):
            raise ValueError(
                f"{self!r}: rank exceeds the shorter side of a tensor of shape {shape}, so it "
                "constrains nothing. Lower rank, or move that tensor to another group."
            )

    def _prox_spectrum(self, sigma: Tensor, step: Step) -> Tensor:
        return torch.cat([sigma[: self.rank], torch.zeros_like(sigma[self.rank :])])

    def _contains(self, x: Tensor, slack: float) -> Tensor:
        sigma = self._spectrum(x)
        return sigma[self.rank :] <= slack * sigma[0]


class SpectralBall(_Spectral):
    """The set σ_max(X) ≤ radius. A convolution's weight is read as (out channels, the rest)."""

    convex = True
    is_set = True

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = number("radius", radius)

    def _prox_spectrum(self, sigma: Tensor, step: Step) -> Tensor:
        return sigma.clamp_max(self.radius)

    def _contains(self, x: Tensor, slack: float) -> Tensor:
        return self._spectrum(x) <= self.radius * (1 + slack)


class Orthonormal(_Spectral, Hollow):
    """The set X Xᵀ = I (`dim=1`: orthonormal rows) or Xᵀ X = I (`dim=0`: columns).

    `dim=None` takes whichever the shape allows. A convolution's weight is read as
    (out channels, the rest).
    """

    def __init__(self, dim: int | None = None) -> None:
        if isinstance(dim, bool) or dim not in (None, 0, 1, -1, -2):
            raise ValueError(f"dim must be 1 (rows), 0 (columns) or None (either), got {dim!r}")
        self.dim = dim

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        super()._check_shape(shape)
        if self.dim is None:
            return
        sides = shape[0], math.prod(shape[1:])
        size, count = sides[self.dim], sides[1 - self.dim % 2]
        if count > size:
            raise ValueError(
                f"{self!r} is empty for a tensor of shape {shape}: {count} vectors of {size} "
                f"elements cannot be orthonormal. Use dim={1 - self.dim % 2}."
            )

    def _prox_spectrum(self, sigma: Tensor, step: Step) -> Tensor:
        return torch.ones_like(sigma)

    def _contains(self, x: Tensor, slack: float) -> Tensor:
        return (self._spectrum(x) - 1).abs() <= slack

    def _normal_part(self, x: Tensor, s: Tensor) -> Tensor:
        shape, x, s = x.shape, x.flatten(1), s.flatten(1)
        wide = x.shape[0] <= x.shape[1]
        product = x @ s.T if wide else x.T @ s
        symmetric = (product + product.T) / 2
        return (symmetric @ x if wide else x @ symmetric).reshape(shape)


def _factorable(x: Tensor) -> Tensor:
    # The SVD raises on NaN; the callers put NaN in the result instead, as other operators do.
    return x.flatten(1).nan_to_num(0.0, 0.0, 0.0)
