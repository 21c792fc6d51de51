"""Sharded parameters (FSDP2's DTensors): their layout, and the copies that FSDP2 computes with."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_sdd._compat import torch_private


def is_sharded(tensor: Tensor) -> bool:
    # Duck typing, because some builds of torch have no torch.distributed.tensor.
    return type(tensor) is not Tensor and hasattr(tensor, "device_mesh")


def whole(tensor: Any) -> Tensor:
    """The full tensor on every rank. For a sharded tensor this is a collective."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def local(tensor: Any) -> Tensor:
    """This rank's shard, sharing its storage."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def device_of(param: Any) -> torch.device:
    """Where the ranks compute with it, and so communicate. A shard may be offloaded from there."""
    if is_sharded(param) and param.device.type != param.device_mesh.device_type:
        return torch.device(param.device_mesh.device_type)
    return param.device


def shardwise(function: Callable[..., Tensor], first: Tensor, *rest: Any) -> Tensor:
    """An elementwise function of tensors laid out alike, even one that DTensor lacks."""
    if not is_sharded(first):
        return function(first, *rest)
    result = torch.empty_like(first)
    local(result).copy_(function(local(first), *map(local, rest)))
    return result


def laid_out_like(tensor: Any, param: Any) -> Tensor:
    """`tensor`, sharded as `param` is. A plain `tensor` must be whole and equal on all ranks."""
    if not is_sharded(param):
        return tensor
    from torch.distributed.tensor import DTensor

    if not is_sharded(tensor):
        tensor = DTensor.from_local(tensor, param.device_mesh, run_check=False)
    return tensor.redistribute(param.device_mesh, param.placements)


def keep_gradients_sharded(params: Sequence[Any]) -> None:
    """Lay out a gradient that reaches a shard directly as FSDP2, which adds to it, assumes."""
    for p in params:
        if is_sharded(p) and not any(map(is_resharding, torch_private.gradient_hooks(p))):
            p.register_hook(partial(_resharded, p.placements))


def is_resharding(hook: Any) -> bool:
    """Whether `keep_gradients_sharded` registered it."""
    return getattr(hook, "func", None) is _resharded


def _resharded(placements: Any, grad: Any) -> Tensor:
    return grad.redistribute(placements=placements).contiguous()


def reject_flattened(params: Sequence[Tensor]) -> None:
    if any(map(torch_private.is_flattened, params)):
        raise NotImplementedError(
            "base holds parameters of FullyShardedDataParallel (FSDP1), whose flat shards do not "
            "say which weights they are. Use torch.distributed.fsdp.fully_shard (FSDP2)."
        )


def gathered(params: Sequence[Tensor]) -> list[Tensor]:
    """The unsharded copies of `params`, which stand for them in a forward pass's graph."""
    return torch_private.unsharded_copies(params) if any(map(is_sharded, params)) else []


def has_unreduced_gradients(params: Sequence[Tensor]) -> bool:
    """Whether FSDP2 holds gradients outside `.grad`, as it does while syncing is off."""
    if not any(map(is_sharded, params)):
        return False
    return any(copy.grad is not None for copy in gathered(params)) or torch_private.holds_unreduced(
        params
    )
