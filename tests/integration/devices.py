"""Fake accelerators, whose tensors hold real numbers and are as strict as CUDA's and MPS's.

torch's own fake tensors hold no numbers, so no step that reads one could run on them. These go by
the names meta:0 and meta:1, because autograd aborts on a CUDA tensor in a build without CUDA.
"""

from collections import Counter
from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten
CPU = torch.device("cpu")
_MAY_MIX = {aten.copy_, aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_}
transfers = Counter()  # "reads" from a device, and "writes" to one.
kernels = Counter()  # The operations that have run on one, by name. A view launches no kernel.


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, real, device):
        if real.dtype == torch.float64:
            raise TypeError("float64 on the device, which MPS refuses")
        layout = {"strides": real.stride(), "storage_offset": real.storage_offset()}
        made = cls._make_wrapper_subclass(
            cls, real.shape, dtype=real.dtype, device=device, **layout
        )
        made.real_tensor = real
        return made

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})

    def tolist(self):
        transfers["reads"] += 1
        return self.real_tensor.tolist()

    def __repr__(self):
        return f"{self.real_tensor} on {self.device}"


def _run(function, args, kwargs):
    given = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    devices = {x.device for x in given if x.dim() or x.device != CPU}
    is_foreach = "foreach" in str(function)
    if len(devices) > 1 and function.overloadpacket not in _MAY_MIX and not is_foreach:
        raise RuntimeError(f"Expected all tensors of {function} on one device, got {devices}")
    home = next((x.device for x in given if x.device != CPU), CPU)
    if kwargs.get("device") is not None:
        source, home = home, torch.device(kwargs["device"])
        kwargs = kwargs | {"device": CPU}
        if function is aten._to_copy.default and (source == CPU) != (home == CPU):
            transfers["reads" if home == CPU else "writes"] += 1
    elif function is aten._local_scalar_dense.default and home != CPU:
        transfers["reads"] += 1
    if not function.is_view and any(device != CPU for device in (home, *devices)):
        kernels[function.overloadpacket.__name__] += 1
    wrappers = {id(x.real_tensor if isinstance(x, OnDevice) else x): x for x in given}
    real_args, real_kwargs = tree_map_only(OnDevice, lambda x: x.real_tensor, (args, kwargs))
    result = function(*real_args, **real_kwargs)

    def wrapped(real, device=home):
        if id(real) in wrappers and function._schema.is_mutable:
            return wrappers[id(real)]
        return real if device == CPU else OnDevice(real, device)

    if is_foreach and isinstance(result, list | tuple):
        return [wrapped(real, source.device) for real, source in zip(result, args[0], strict=True)]
    return tree_map_only(torch.Tensor, wrapped, result)


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


class _FromPython(TorchFunctionMode):
    """torch builds these on the device below the level at which it can be intercepted."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor:
            return torch.tensor(args[1], dtype=args[0].dtype).to(args[0].device)
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") is not None:
            return function(*args, **kwargs | {"device": None}).to(kwargs["device"])
        return function(*args, **kwargs)


@contextmanager
def simulated():
    with _FromPython(), _Factories():
        yield
