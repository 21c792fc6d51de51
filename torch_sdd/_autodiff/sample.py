"""A few entries of each gradient, from which two can be compared without holding either."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_sdd._compat.sharding import laid_out_like, local
from torch_sdd._tensors import lift

_ENTRIES = 8192  # About the most that are kept of one tensor.


class GradientSample:
    """Evenly spaced entries of one gradient, as far as this rank has them."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        self._params = params
        self._parts: dict[int, Tensor] = {}

    def add(self, k: int, grad: Tensor) -> None:
        """Take the gradient of parameter number k. Two sparse ones would not line up."""
        if grad.is_sparse:
            return
        flat = local(laid_out_like(grad.detach(), self._params[k])).reshape(-1)
        stride = len(flat) // _ENTRIES + 1
        while math.gcd(stride, len(flat)) > 1:  # Or it would visit only some columns.
            stride += 1
        # Each entry stands for `stride` of them in a product.
        self._parts[k] = lift(flat[::stride]) * stride**0.5

    def products(self, other: "GradientSample") -> list[float]:
        """Estimates of <self, other> and <self, self>, in one read from the device."""
        if not self._parts:
            return [0.0, 0.0]
        device = next(iter(self._parts.values())).device
        own = [part.to(device) for part in self._parts.values()]
        others = [
            other._parts[k].to(device) if k in other._parts else torch.zeros_like(part)
            for k, part in zip(self._parts, own, strict=True)
        ]
        both = torch.cat(others + own).view(2, -1)
        return (both * both[1].conj()).real.sum(1).tolist()
