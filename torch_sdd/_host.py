"""Small arithmetic is done on the host, in numpy, where it costs a quarter of torch's."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack  # type: ignore[attr-defined]

Array = Any
"""A numpy array, of one dimension unless it is said otherwise."""

_Record = TypeVar("_Record")
_Function = TypeVar("_Function", bound=Callable[..., Any])
_DTYPES = {
    torch.float32: np.float32,
    torch.float64: np.float64,
    torch.int64: np.int64,
    torch.uint8: np.uint8,
    torch.bool: np.bool_,
}
_FEW = 16  # Up to this many entries, a Python list is quicker than a call of numpy's or torch's.


class _Exported:
    """A CPU tensor's memory, without the checks that double the cost of `Tensor.numpy`."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor.resolve_neg() if tensor.is_neg() else tensor

    def __dlpack__(self, **_: Any) -> Any:
        return to_dlpack(self._tensor)


def to_host(tensors: Sequence[Tensor]) -> list[Array]:
    """Flat copies of some tensors, in one transfer from the accelerator if they are on one."""
    copies: list[Array] = []
    for tensor in tensors:
        if not tensor.is_cpu:
            return _from_device(tensors, tensor.device)
        if not (dimensions := tensor.dim()):
            copies.append(np.array([tensor.item()], _DTYPES[tensor.dtype]))
        elif dimensions == 1 and tensor.numel() <= _FEW:
            copies.append(np.array(tensor.tolist(), _DTYPES[tensor.dtype]))
        else:
            copies.append(np.from_dlpack(_Exported(tensor)).flatten())
    return copies


def _from_device(tensors: Sequence[Tensor], device: torch.device) -> list[Array]:
    if len(tensors) == 1:
        return to_host([tensors[0].detach().cpu()])
    # As bytes, vectors of different types can be joined.
    parts = [x.detach().to(device).reshape(-1).contiguous().view(torch.uint8) for x in tensors]
    (joined,) = to_host([torch.cat(parts).cpu()])
    pieces = np.split(joined, np.cumsum([len(part) for part in parts[:-1]]))
    return [piece.copy().view(_DTYPES[x.dtype]) for piece, x in zip(pieces, tensors, strict=True)]


def to_device(array: Array, like: Tensor) -> Tensor:
    """In the precision of `like` and on its device. On the CPU it may share `array`'s memory."""
    tensor = torch.from_numpy(array)
    if tensor.dtype is not like.dtype:
        tensor = tensor.to(like.dtype)  # Before the transfer: not every device has float64.
    return tensor if like.is_cpu else tensor.to(like.device)


def in_float64(tensor: Tensor) -> Array:
    """On the host. It may share `tensor`'s memory."""
    return np.atleast_1d(tensor.detach().cpu().double().numpy())


def zeros(size: int, dtype: torch.dtype) -> Array:
    return np.zeros(size, _DTYPES[dtype])


def everywhere(array: Array) -> bool:
    """`array.all()`, at a fraction of the cost."""
    if array.ndim == 1 and array.size <= _FEW:
        return all(array.tolist())
    return np.count_nonzero(array) == array.size


def nowhere(array: Array) -> bool:
    """`not array.any()`, at a fraction of the cost."""
    return not (any(array.tolist()) if array.size <= _FEW else np.count_nonzero(array))


def is_finite(array: Array) -> bool:
    if array.size <= _FEW:
        return all(map(math.isfinite, array.tolist()))
    return everywhere(np.isfinite(array))


def clipped(array: Array, low: Array | float, high: Array | float) -> Array:
    """`np.clip`, without the checks that double its cost."""
    return np.minimum(np.maximum(array, low), high)


def ratio(total: Array, weight: Array) -> Array:
    """total / weight, and 0 where the weight is 0."""
    if everywhere(weight):
        return total / weight
    return np.where(weight == 0, 0.0, total / weight)


def norm(array: Array) -> Array:
    return abs(array[0]) if len(array) == 1 else array.dot(array) ** 0.5


def map_fields(function: Callable[..., Array], *records: _Record) -> _Record:
    """`function` on each array of some named tuples, which may be nested, as one of their kind.

    A flag holds if it does in all of them.
    """
    if isinstance(records[0], bool):
        return all(records)  # type: ignore[return-value]
    if not isinstance(records[0], tuple):
        return function(*records)
    kind: Any = type(records[0])
    return kind._make([map_fields(function, *fields) for fields in zip(*records, strict=True)])


def quietly(function: _Function) -> _Function:
    """Without numpy's warnings. A weight of 0, or a NaN, is dealt with where it matters."""
    return np.errstate(all="ignore")(function)


# A given ρ's iterates must never change, and they were first computed with torch's rounding.


def multiply_add(base: Array, factor: Array | float, array: Array, scale: float = 1.0) -> Array:
    """base + scale · factor · array, with one rounding for the last product and the sum."""
    result = np.empty_like(base)
    first, last, out = torch.from_numpy(base), torch.from_numpy(array), torch.from_numpy(result)
    if isinstance(factor, float):
        torch.add(first, last, alpha=scale * factor, out=out)
    else:
        torch.addcmul(first, torch.from_numpy(factor), last, value=scale, out=out)
    return result


def sum_along(array: Array, axis: int) -> Array:
    """`array.sum(axis)`, in the order in which torch adds."""
    return np.from_dlpack(_Exported(torch.from_numpy(array).sum(axis))).copy()


def cumulative_sum(array: Array, axis: int) -> Array:
    """`array.cumsum(axis)`, accumulated in float64 as torch does."""
    return array.cumsum(axis, np.float64).astype(array.dtype)
