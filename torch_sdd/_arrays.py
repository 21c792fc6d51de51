"""One body of arithmetic for numpy arrays and for tensors.

An operation on a few numbers costs a quarter as much in numpy as in torch. So duals on the CPU
are numpy views, and duals on an accelerator stay there as tensors, where no read has to wait.
Code that serves both uses operators, `abs`, `sum`, `clip` and the functions here.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Any
"""A numpy array or a tensor, of one dimension unless it is said otherwise."""

_NUMPY = frozenset({np.ndarray, np.float32, np.float64, float})  # Faster to test than Tensor.


def shared_with_numpy(tensor: Tensor) -> Array:
    """A view of a tensor on the CPU. A tensor elsewhere is returned as it is: nothing is read."""
    return np.from_dlpack(tensor.resolve_neg()) if tensor.is_cpu else tensor


def as_tensor(array: Array) -> Tensor:
    return torch.from_numpy(array) if type(array) is np.ndarray else torch.as_tensor(array)


def on_host(array: Array) -> Array:
    """In numpy and float64. This waits for an accelerator, which an ordinary step must not."""
    return np.asarray(array.cpu() if isinstance(array, Tensor) else array, dtype=np.float64)


def like(values: Any, model: Array) -> Array:
    """`values` as an array of `model`'s kind, precision and device."""
    if isinstance(model, Tensor):
        return torch.as_tensor(values, dtype=model.dtype, device=model.device)
    return np.asarray(
        shared_with_numpy(values) if isinstance(values, Tensor) else values, dtype=model.dtype
    )


def full_like(model: Array, value: float) -> Array:
    return (torch if isinstance(model, Tensor) else np).full_like(model, value)


def maximum(array: Array, floor: Array | float) -> Array:
    return np.maximum(array, floor) if type(array) in _NUMPY else array.clamp(min=floor)


def minimum(array: Array, ceiling: Array | float) -> Array:
    return np.minimum(array, ceiling) if type(array) in _NUMPY else array.clamp(max=ceiling)


def sign(array: Array) -> Array:
    return np.sign(array) if type(array) in _NUMPY else array.sign()


def where(condition: Array, chosen: Array | float, otherwise: Array | float) -> Array:
    return (torch if isinstance(condition, Tensor) else np).where(condition, chosen, otherwise)


def ratio(total: Array, weight: Array) -> Array:
    """total / weight, and 0 where the weight is 0."""
    return where(weight == 0, 0.0, total / weight)


def norm(array: Array) -> Array:
    return array.dot(array) ** 0.5


def add_product(base: Array, factor: Array | float, array: Array, scale: float = 1.0) -> Array:
    """base + scale · factor · array; in torch as one operation, with one rounding."""
    if not isinstance(base, Tensor):
        return base + (factor if scale == 1 else scale * factor) * array
    if isinstance(factor, Tensor):
        return torch.addcmul(base, factor, array, value=scale)
    return torch.add(base, array, alpha=scale * factor)


def stack(arrays: Sequence[Array]) -> Array:
    return np.array(arrays) if type(arrays[0]) in _NUMPY else torch.stack(list(arrays))


def join(arrays: Sequence[Array]) -> Array:
    """Along the last dimension."""
    if isinstance(arrays[0], Tensor):
        return torch.cat(list(arrays), -1)
    return np.concatenate(arrays, -1)


def count_up(count: int, model: Array) -> Array:
    """0, 1, ... as indices into `model`."""
    if isinstance(model, Tensor):
        return torch.arange(count, device=model.device)
    return np.arange(count)
