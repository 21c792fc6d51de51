"""Moving between sharded parameters (FSDP2's DTensors) and plain tensors."""

from typing import Any

from torch import Tensor


def is_sharded(tensor: Tensor) -> bool:
    # Duck typing, because some builds of torch have no torch.distributed.tensor.
    return hasattr(tensor, "device_mesh")


def whole(tensor: Any) -> Tensor:
    """The full tensor on every rank. For a sharded tensor this is a collective."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def local(tensor: Any) -> Tensor:
    """This rank's shard, sharing its storage."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def laid_out_like(tensor: Any, param: Any) -> Tensor:
    """`tensor`, sharded as `param` is. A plain `tensor` must be whole and equal on all ranks."""
    if not is_sharded(param):
        return tensor
    from torch.distributed.tensor import DTensor

    if not is_sharded(tensor):
        tensor = DTensor.from_local(tensor, param.device_mesh, run_check=False)
    return tensor.redistribute(param.device_mesh, param.placements)
