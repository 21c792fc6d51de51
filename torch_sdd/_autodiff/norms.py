"""Gradient norms, which serve both the check for NaN and the stationarity report."""

import math
from collections.abc import Sequence
from itertools import chain, islice

import torch
from torch import Tensor

from torch_sdd._compat import torch_private
from torch_sdd._compat.sharding import is_sharded, whole
from torch_sdd._tensors import PRECISE, Group, trainable

_LARGE = 1 << 16
_SAMPLED = 1 << 14  # The elements of a large idle tensor that give a lower bound on its norm.
_FEW = 1 << 18  # On the CPU, copying this many elements costs less than a call for each tensor.
_SINGLY = 16  # On the CPU, reading this many numbers one by one costs less than joining them.
_SAFE = 1e18  # A length up to this has a square that float32 can hold.


class Unsummed:
    """Stands for the norm of a sparse gradient whose indices may repeat, which takes a sort."""

    def __init__(self, grad: Tensor) -> None:
        self.grad = grad.clone()  # The user's may be cleared or scaled before anyone asks.
        values = torch_private.stored_values(self.grad)
        # The square of a sum of n terms is at most n times the sum of their squares.
        self.most = torch.linalg.vector_norm(values).item() * math.sqrt(values.shape[0])


Part = Tensor | Unsummed
"""The norm of a part of a vector."""


class Lengths:
    """The norms of a step's gradients, which are read from the device once, if at all.

    Attributes:
        parts: For each parameter group, norms whose `total` is that of its gradients.
    """

    def __init__(self, groups: Sequence[Group], with_weights: bool) -> None:
        self.parts = [of_gradients(group["params"]) for group in groups]
        self._params = trainable(groups) if with_weights else []
        self._weights = _together(list(map(_cheap_to_read, self._params))) if with_weights else []
        self._numbers: list[float] | None = None  # The parts or bounds on them, then the weights'.

    @property
    def is_finite(self) -> bool:
        return sum(self._read()) < _SAFE or math.isfinite(self.total)

    @property
    def total(self) -> float:
        self._make_exact()
        numbers = self._read()
        return math.hypot(*numbers[: len(numbers) - len(self._weights)])

    @property
    def by_group(self) -> list[float]:
        self._make_exact()
        return self.most_by_group

    @property
    def most_by_group(self) -> list[float]:
        """`by_group`; or more, if that is much cheaper to tell."""
        numbers = iter(self._read())
        return [math.hypot(*islice(numbers, len(block))) for block in self.parts]

    @property
    def least_weights(self) -> float:
        """The norm of the weights, if `with_weights`; or less, if that is much cheaper to tell."""
        numbers = self._read()
        return math.hypot(*numbers[len(numbers) - len(self._weights) :])

    def weights(self) -> float:
        """That norm in full, which for a large sparse embedding takes a pass and a read."""
        if not any(map(_is_large_and_idle, self._params)):
            return self.least_weights
        return float(total(norms([p.detach() for p in self._params])))

    def _read(self) -> list[float]:
        if self._numbers is None:
            self._numbers = _at_most([*chain(*self.parts), *self._weights])
        return self._numbers

    def _make_exact(self) -> None:
        for block in self.parts:
            for k, part in enumerate(block):
                if isinstance(part, Unsummed):
                    block[k], self._numbers = exact(part), None


def exact(part: Part) -> Tensor:
    return norm(part.grad) if isinstance(part, Unsummed) else part


def _at_most(parts: list[Part]) -> list[float]:
    known = iter(read([part for part in parts if not isinstance(part, Unsummed)]))
    return [part.most if isinstance(part, Unsummed) else next(known) for part in parts]


def _is_large_and_idle(param: Tensor) -> bool:
    """Whether reading all of it could cost far more than the step, which touches few rows."""
    is_idle = param.grad is None or param.grad.is_sparse
    return is_idle and param.numel() > _LARGE and not is_sharded(param)


def _cheap_to_read(param: Tensor) -> Tensor:
    weights = param.detach()
    if _is_large_and_idle(param):
        return weights[: max(weights.shape[0] * _SAMPLED // weights.numel(), 1)]
    return weights


def of_gradients(params: Sequence[Tensor]) -> list[Part]:
    """Norms whose `total` is that of the gradients of `params`."""
    grads: list[Tensor] = []
    unsummed: list[Part] = []
    for param in params:
        if (grad := param.grad) is None:
            continue
        # On an accelerator, asking for the norm later would be one more read.
        if grad.is_sparse and grad.is_cpu and grad.dtype in PRECISE and not grad.is_coalesced():
            unsummed.append(Unsummed(grad))
        else:
            grads.append(grad)
    return [*_together(grads), *unsummed] if grads else unsummed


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
    if not (sharded := list(filter(is_sharded, parts))):
        return parts
    joined = iter(whole(torch.stack(sharded)).unbind())
    return [next(joined) if is_sharded(part) else part for part in parts]


def stacked(parts: Sequence[Tensor]) -> Tensor:
    try:
        return torch.stack(list(parts))
    except RuntimeError:  # The model spans several devices.
        return torch.stack([part.to(parts[0].device) for part in parts])


def read(parts: Sequence[Tensor]) -> list[float]:
    """These numbers, in one read from the device."""
    if len(parts) < 2 or (len(parts) <= _SINGLY and all(part.is_cpu for part in parts)):
        return [part.item() for part in parts]
    return stacked(parts).tolist()


def total(parts: Sequence[Part]) -> Tensor:
    """The norm of a vector whose parts have these norms."""
    if not parts:
        return torch.zeros(())
    return torch.linalg.vector_norm(stacked(list(map(exact, parts))))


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
