"""Sharded parameters (FSDP2's DTensors): their layout, and the copies that FSDP2 computes with."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor


def is_sharded(tensor: Tensor) -> bool:
    # Duck typing, because some builds of torch have no torch.distributed.tensor.
    return type(tensor) is not Tensor and hasattr(tensor, "device_mesh")


def whole(tensor: Any) -> Tensor:
    """The full tensor on every rank. For a sharded tensor this is a collective."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def local(tensor: Any) -> Tensor:
    """This rank's shard, sharing its storage."""
    return tensor.to_local() if is_sharded(tensor) else tensor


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
        hooks = (p._backward_hooks or {}).values()
        if is_sharded(p) and not any(getattr(h, "func", None) is _resharded for h in hooks):
            p.register_hook(partial(_resharded, p.placements))


def _resharded(placements: Any, grad: Any) -> Tensor:
    return grad.redistribute(placements=placements).contiguous()


def reject_flattened(params: Sequence[Tensor]) -> None:
    if any(getattr(p, "_fsdp_flattened", False) for p in params):
        raise NotImplementedError(
            "base holds parameters of FullyShardedDataParallel (FSDP1), whose flat shards do not "
            "say which weights they are. Use torch.distributed.fsdp.fully_shard (FSDP2)."
        )


def gathered(params: Sequence[Tensor]) -> list[Tensor]:
    """The unsharded copies of `params`, which stand for them in a forward pass's graph."""
    copies = (getattr(record, "_unsharded_param", None) for record in _records(params))
    return [copy for copy in copies if copy is not None]


def has_unreduced_gradients(params: Sequence[Tensor]) -> bool:
    """Whether FSDP2 holds gradients outside `.grad`, as it does while syncing is off."""
    return (
        any(copy.grad is not None for copy in gathered(params))
        or any(record.unsharded_accumulated_grad is not None for record in _records(params))
        or any(unit._partial_reduce_output is not None for unit in _units(params))
    )


@contextmanager
def isolated_backward(params: Sequence[Tensor]) -> Iterator[None]:
    """Make a backward pass reduce its own gradients into `.grad`, and leave FSDP2 as it was."""
    with ExitStack() as stack:
        own = set(map(id, params))
        for unit in _units(None) if any(map(is_sharded, params)) else []:
            swap(stack, unit, reduce_grads=True, all_reduce_grads=True, _partial_reduce_output=None)
            # A constraint may have read the root's unsharded weights, which must not be freed.
            swap(stack, unit, reshard_after_backward=not unit.is_unsharded)
            for record in unit.fsdp_params:
                swap(stack, record, unsharded_accumulated_grad=None)
                if hasattr(record, "_unsharded_param"):
                    swap(stack, record._unsharded_param, grad=None)
                if id(record.sharded_param) not in own:
                    swap(stack, record.sharded_param, grad=None)
        yield


def swap(stack: ExitStack, target: Any, **values: Any) -> None:
    """Set attributes of `target` until `stack` closes."""
    for name, value in values.items():
        stack.callback(setattr, target, name, getattr(target, name))
        setattr(target, name, value)


def _units(params: Sequence[Tensor] | None) -> list[Any]:
    """FSDP2's communication groups that hold any of `params`, or all of them."""
    if params is not None and not any(map(is_sharded, params)):
        return []
    # No public route leads from a parameter to its module, so this reads torch's registry.
    from torch.distributed._composable_state import _module_state_mapping
    from torch.distributed.fsdp import FSDPModule

    states: list[Any] = [
        module._get_fsdp_state()
        for module in list(_module_state_mapping)
        if isinstance(module, FSDPModule)
    ]
    units = {
        id(unit): unit
        for state in states
        for unit in getattr(state, "_fsdp_param_groups", None) or [state._fsdp_param_group]
        if unit is not None
    }.values()
    if params is None:
        return list(units)
    own = set(map(id, params))
    return [unit for unit in units if any(id(r.sharded_param) in own for r in unit.fsdp_params)]


def _records(params: Sequence[Tensor]) -> list[Any]:
    own = set(map(id, params))
    return [r for unit in _units(params) for r in unit.fsdp_params if id(r.sharded_param) in own]
