"""One body of arithmetic for numpy arrays, numpy scalars and tensors.

An operation on a few numbers costs a quarter as much in numpy as in torch, and on a scalar a
sixth of that again. So duals on the CPU are numpy views, or scalars if there is one component.
Duals on an accelerator stay there as tensors, where no read has to wait. Code that serves all
three uses operators, `abs`, `sum` and the functions here, and neither `len` nor an index.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.utils.dlpack import to_dlpack  # type: ignore[attr-defined]

Array = Any
"""A numpy array or a tensor, of one dimension unless it is said otherwise; or a numpy scalar."""

SCALARS = frozenset({np.float32, np.float64})
_NUMPY = SCALARS | {ndarray, float}  # Faster to test than Tensor.
# Before numpy 2, a Python number widens a float32 scalar, though not an array.
_SCALARS_KEEP_PRECISION = type(np.float32(1) * 1.0) is np.float32


class _Exported:
    """A tensor's memory, without the checks for other devices that double the cost of a view."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor.resolve_neg() if tensor.is_neg() else tensor

    def __dlpack__(self, **_: Any) -> Any:
        return to_dlpack(self._tensor)


def shared_with_numpy(tensor: Tensor) -> Array:
    """A view of a tensor on the CPU. A tensor elsewhere is returned as it is: nothing is read."""
    return np.from_dlpack(_Exported(tensor)) if tensor.is_cpu else tensor


def only_component(array: Array) -> Array:
    """`array` without its last dimension, which has one entry, where that makes it cheaper."""
    return array.T[0] if type(array) is ndarray and _SCALARS_KEEP_PRECISION else array


def as_tensor(array: Array) -> Tensor:
    """A scalar becomes a vector of one component."""
    if type(array) is ndarray:
        return torch.from_numpy(array)
    return array if isinstance(array, Tensor) else torch.from_numpy(np.array([array]))


def on_host(array: Array) -> Array:
    """In numpy and float64. This waits for an accelerator, which an ordinary step must not."""
    return np.atleast_1d(np.asarray(array.cpu() if isinstance(array, Tensor) else array, float))


def like(values: Any, model: Array) -> Array:
    """`values` as an array of `model`'s kind, precision and device."""
    if isinstance(model, Tensor):
        return torch.as_tensor(values, dtype=model.dtype, device=model.device)
    return np.asarray(
        shared_with_numpy(values) if isinstance(values, Tensor) else values, dtype=model.dtype
    )


def full_like(model: Array, value: float) -> Array:
    if type(model) in SCALARS:
        return type(model)(value)
    return (torch if isinstance(model, Tensor) else np).full_like(model, value)


def maximum(array: Array, floor: Array | float) -> Array:
    if (kind := type(array)) in SCALARS and type(floor) is not ndarray:
        return array if array >= floor or array != array else kind(floor)
    return np.maximum(array, floor) if kind in _NUMPY else array.clamp(min=floor)


def minimum(array: Array, ceiling: Array | float) -> Array:
    if (kind := type(array)) in SCALARS and type(ceiling) is not ndarray:
        return array if array <= ceiling or array != array else kind(ceiling)
    return np.minimum(array, ceiling) if kind in _NUMPY else array.clamp(max=ceiling)


def sign(array: Array) -> Array:
    if (kind := type(array)) in SCALARS:
        return kind(1.0) if array > 0.0 else kind(-1.0) if array < 0.0 else array
    return np.sign(array) if kind in _NUMPY else array.sign()


def where(condition: Array, chosen: Array | float, otherwise: Array | float) -> Array:
    if type(condition) is np.bool_ and type(chosen) is not ndarray is not type(otherwise):
        picked, other = (chosen, otherwise) if condition else (otherwise, chosen)
        return picked if isinstance(picked, np.generic) else type(other)(picked)
    return (torch if isinstance(condition, Tensor) else np).where(condition, chosen, otherwise)


def ratio(total: Array, weight: Array) -> Array:
    """total / weight, and 0 where the weight is 0."""
    return where(weight == 0, 0.0, total / weight)


def norm(array: Array) -> Array:
    return abs(array) if type(array) in SCALARS else array.dot(array) ** 0.5


def add_product(base: Array, factor: Array | float, array: Array, scale: float = 1.0) -> Array:
    """base + scale · factor · array; in torch as one operation, with one rounding."""
    if not isinstance(base, Tensor):
        return base + (factor if scale == 1 else scale * factor) * array
    if isinstance(factor, Tensor):
        return torch.addcmul(base, factor, array, value=scale)
    return torch.add(base, array, alpha=scale * factor)


def stack(arrays: Sequence[Array]) -> Array:
    return np.array(arrays) if type(arrays[0]) in _NUMPY else torch.stack(list(arrays))


def towards(means: Array, new: Sequence[Array], rate: Array) -> Array:
    """Each row of `means`, moved by the share `rate` of the way to its `new` value."""
    if type(rate) in SCALARS:
        return [mean + rate * (value - mean) for mean, value in zip(means, new, strict=True)]
    return means + rate * (stack(new) - means)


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
