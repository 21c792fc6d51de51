"""Gradient norms, which serve both the check for NaN and the stationarity report."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_sdd._compat import torch_private
from torch_sdd._compat.sharding import is_sharded, whole

_LARGE = 1 << 16
_FEW = 1 << 18  # On the CPU, copying this many elements costs less than a call for each tensor.


def of_gradients(params: Sequence[Tensor]) -> list[Tensor]:
    """Norms whose `total` is that of the gradients of `params`."""
    grads = [grad for p in params if (grad := p.grad) is not None]
    is_local = grads and type(grads[0]) is Tensor and grads[0].is_cpu and not grads[0].is_sparse
    if is_local and sum(map(Tensor.numel, grads)) <= _FEW:
        try:
            flat = torch_private.flattened(grads)
        except RuntimeError:  # Others are sparse, sharded or on another device.
            return norms(grads)
        return [torch.linalg.vector_norm(flat) if flat.dtype is torch.float32 else norm(flat)]
    return norms(grads)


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
    if len(parts) < 2:
        return [part.item() for part in parts]
    return stacked(parts).tolist()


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
