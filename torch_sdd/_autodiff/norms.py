"""Gradient norms, which serve both the check for NaN and the stationarity report."""

import math
from collections.abc import Sequence
from itertools import chain, islice

import torch
from torch import Tensor

from torch_sdd._compat import torch_private
from torch_sdd._compat.sharding import is_sharded, whole
from torch_sdd._tensors import Group, trainable

_LARGE = 1 << 16
_FEW = 1 << 18  # On the CPU, copying this many elements costs less than a call for each tensor.


class Lengths:
    """The norms of a step's gradients, which are read from the device once, if at all.

    Attributes:
        parts: For each parameter group, norms whose `total` is that of its gradients.
    """

    __slots__ = ("_read", "_weights", "parts")

    def __init__(self, groups: Sequence[Group], with_weights: bool) -> None:
        self.parts = [of_gradients(group["params"]) for group in groups]
        self._weights = _together(_cheap_to_read(trainable(groups))) if with_weights else []
        self._read: list[float] | None = None

    @property
    def by_group(self) -> list[float]:
        return self._numbers()[:-1]

    @property
    def total(self) -> float:
        return math.hypot(*self.by_group)

    @property
    def least_weights(self) -> float:
        """The norm of the weights, if `with_weights`; or less, where a gradient is not dense."""
        return self._numbers()[-1]

    def _numbers(self) -> list[float]:
        if self._read is None:
            blocks = [*self.parts, self._weights]
            values = iter(read(list(chain(*blocks))))
            self._read = [math.hypot(*islice(values, len(block))) for block in blocks]
        return self._read


def _cheap_to_read(params: Sequence[Tensor]) -> list[Tensor]:
    """Of an embedding that a step hardly touches, only the first rows."""
    found = []
    for param in params:
        weights = param.detach()
        is_touched = param.grad is not None and not param.grad.is_sparse
        if not (is_touched or is_sharded(param)) and param.numel() > _LARGE:
            weights = weights[: len(weights) * _LARGE // weights.numel()]
        found.append(weights)
    return found


def of_gradients(params: Sequence[Tensor]) -> list[Tensor]:
    """Norms whose `total` is that of the gradients of `params`."""
    return _together([grad for p in params if (grad := p.grad) is not None])


def _together(tensors: list[Tensor]) -> list[Tensor]:
    is_local = tensors and type(tensors[0]) is Tensor and tensors[0].is_cpu
    if is_local and sum(map(Tensor.numel, tensors)) <= _FEW and not tensors[0].is_sparse:
        try:
            flat = torch_private.flattened(tensors)
        except RuntimeError:  # Others are sparse, sharded or on another device.
            return norms(tensors)
        return [torch.linalg.vector_norm(flat) if flat.dtype is torch.float32 else norm(flat)]
    return norms(tensors)


def norms(grads: Sequence[Tensor]) -> list[Tensor]:
    """The norm of each tensor, in float32 or better. Sharded tensors share one collective."""
    found: dict[int, Tensor] = {}
    alike: dict[tuple[torch.dtype, torch.device], list[int]] = {}
    for k, grad in enumerate(grads):
        if grad.is_sparse or is_sharded(grad) or (grad.is_cpu and grad.numel() > _LARGE):
            found[k] = norm(grad)
        else:
            alike.setdefault((grad.dtype, grad.device), []).append(k)
    for (dtype, _), members in alike.items():  # One kernel serves each of these.
        wider = {"dtype": torch.float32} if dtype.itemsize < 4 else {}
        together = torch_private.norms([grads[k] for k in members], **wider)
        found.update(zip(members, together, strict=True))
    return gathered([found[k] for k in range(len(grads))])


def gathered(parts: list[Tensor]) -> list[Tensor]:
    """`parts`, of which the sharded ones are made whole in one collective."""
    sharded = [part for part in parts if is_sharded(part)]
    joined = iter(whole(torch.stack(sharded)).unbind() if sharded else ())
    return [next(joined) if is_sharded(part) else part for part in parts]


def stacked(parts: Sequence[Tensor]) -> Tensor:
    try:
        return torch.stack(list(parts))
    except RuntimeError:  # The model spans several devices.
        return torch.stack([part.to(parts[0].device) for part in parts])


def read(parts: Sequence[Tensor]) -> list[float]:
    """These numbers, in one read from the device."""
    if len(parts) == 1:
        return [parts[0].item()]
    return stacked(parts).tolist() if parts else []


def total(parts: Sequence[Tensor]) -> Tensor:
    """The norm of a vector whose parts have these norms."""
    return torch.linalg.vector_norm(stacked(parts)) if parts else torch.zeros(())


def norm(grad: Tensor) -> Tensor:
    """The norm of one tensor, which for a sharded one is sharded too."""
    if grad.is_sparse:
        grad = grad.coalesce().values()
    if grad.element_size() < 4:
        return torch.linalg.vector_norm(grad, dtype=torch.float32)
    if grad.is_cpu and not is_sharded(grad) and not grad.is_complex():
        # BLAS is faster on the CPU than torch's own reduction.
        flat = grad.contiguous().view(-1)
        return flat.dot(flat).sqrt()
    return torch.linalg.vector_norm(grad)
