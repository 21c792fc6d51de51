"""A few entries of each gradient, from which two can be compared without holding either."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_sdd._autodiff.motion import sample
from torch_sdd._compat.sharding import laid_out_like, local

_ENTRIES = 8192  # About how many are kept of a large tensor.


class GradientSample:
    """Evenly spaced entries of one gradient, as far as this rank has them."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        self._params = params
        self._parts: dict[int, Tensor] = {}

    def add(self, k: int, grad: Tensor) -> None:
        """Take the gradient of parameter number k."""
        grad = laid_out_like(grad.detach(), self._params[k])
        part = sample(grad, _ENTRIES)
        if len(part):  # In a product, each entry stands for those that were passed over.
            self._parts[k] = part * max(local(grad).numel() / len(part), 1.0) ** 0.5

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
        return (both * both[1]).sum(1).tolist()
