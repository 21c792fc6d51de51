"""Every private name of torch that the package uses.

Each is looked up when it is needed, so the import never depends on one. Where one is missing, its
function falls back on public means, or raises `NotImplementedError` and says what is lost.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from importlib import import_module
from typing import Any

import torch
from torch import Tensor
from torch.optim import LBFGS, Optimizer

from torch_sdd._rollback import swap


@contextmanager
def _needed_for(feature: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except (AttributeError, ImportError) as error:
        raise NotImplementedError(
            f"{feature} relies on a private name that torch {torch.__version__} lacks ({error}). "
            f"{remedy}, or use a release of torch that torch_sdd was tested with."
        ) from error


# Tensors and optimizers


def norms(tensors: list[Tensor], **options: torch.dtype) -> list[Tensor]:
    if together := getattr(torch, "_foreach_norm", None):
        return list(together(tensors, **options))
    return [torch.linalg.vector_norm(tensor, **options) for tensor in tensors]


def scale_all(tensors: list[Tensor], factor: float) -> None:
    """Multiply each in place, in few kernels."""
    if tensors and (together := getattr(torch, "_foreach_mul_", None)):
        together(tensors, factor)
    else:
        for tensor in tensors:
            tensor.mul_(factor)


def flattened(tensors: list[Tensor]) -> Tensor:
    """Dense tensors end to end, in one call."""
    try:
        return torch._C._nn.flatten_dense_tensors(tensors)
    except AttributeError:
        return torch.cat([tensor.reshape(-1) for tensor in tensors])


def stored_values(sparse: Tensor) -> Tensor:
    """A sparse tensor's values, of which several may belong to one index."""
    try:
        return sparse._values()
    except AttributeError:
        return sparse.coalesce().values()


def version(tensor: Tensor) -> object:
    """Changes whenever `tensor` is written to; and on every call, if that cannot be told."""
    return getattr(tensor, "_version", object())


def viewed_by(tensor: Tensor) -> Tensor | None:
    """The tensor of which it is a view; None if there is none, or if that cannot be told."""
    return getattr(tensor, "_base", None)


def output_shape(node: Any, number: int) -> tuple[int, ...] | None:
    """That of an output of the operation whose autograd node this is; None if it is not known."""
    with suppress(AttributeError, IndexError, RuntimeError):
        return tuple(node._input_metadata[number].shape)
    return None


def dims_of(node: Any, count: int) -> list[int]:
    """Which of its input's `count` dimensions a reduction or a sort ran along."""
    dims = getattr(node, "_saved_dim", None)
    dims = [dims] if isinstance(dims, int) else dims or range(count)
    # A negative one is saved as an unsigned integer.
    return [(dim - (dim >> 63 > 0) * 2**64) % count for dim in dims]


def hooks(optimizer: Optimizer, event: str) -> list[Callable[..., Any]]:
    """The hooks registered for an event such as "step_pre"."""
    found = getattr(optimizer, f"_optimizer_{event}_hooks", None)
    if found is None:
        message = f"torch {torch.__version__} hides its {event} hooks, which will not be called."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return list(found.values()) if found else []


def step(optimizer: Optimizer) -> None:
    """`optimizer.step()`, under `no_grad`, less those of torch's wrappers that have nothing to do.

    One calls hooks and tells the profiler, and the other turns gradients off. On a small model
    they cost over a tenth of Adam's step.
    """
    method: Any = optimizer.step
    try:
        calls_hooks, sets_grad_mode = _step_wrappers()
        is_wrapper = method.__code__ is calls_hooks and method.__self__ is optimizer
        is_idle = is_wrapper and not (
            torch.autograd.profiler._is_profiler_enabled
            or optimizer._optimizer_step_pre_hooks
            or optimizer._optimizer_step_post_hooks
            or method.__globals__["_global_optimizer_pre_hooks"]
            or method.__globals__["_global_optimizer_post_hooks"]
        )
    except (AttributeError, KeyError):
        is_idle = False
    if not is_idle:
        method()
        return
    inner = method.__wrapped__
    is_switch = getattr(inner, "__code__", None) is sets_grad_mode
    if is_switch and not optimizer.defaults["differentiable"]:
        inner = inner.__wrapped__
    inner(optimizer)


@lru_cache
def _step_wrappers() -> tuple[Any, Any]:
    switch = import_module("torch.optim.optimizer")._use_grad_for_differentiable
    return Optimizer.profile_hook_step(print).__code__, switch(print).__code__


def mend_unpickled(optimizer: Optimizer) -> None:
    """torch's own pickling drops two attributes of LBFGS."""
    if isinstance(optimizer, LBFGS) and not hasattr(optimizer, "_params"):
        vars(optimizer).update(_params=optimizer.param_groups[0]["params"], _numel_cache=None)


# The autograd engine


def backward_pass() -> object:
    """Tells the running backward pass from others; or each call from the last, failing that."""
    current = getattr(torch._C, "_current_graph_task_id", None)
    return current() if current else object()


def before_backward(output: Tensor, hook: Callable[[Any], None]) -> None:
    """Call `hook` whenever a pass goes through `output`, which is new. It cannot be removed."""
    node: Any = output.grad_fn
    if not hasattr(node, "_register_hook_dict") or type(output) is not Tensor:
        node.register_prehook(hook)  # The same, at four times the cost.
        return
    output._backward_hooks = {0: hook}
    node._register_hook_dict(output)
    output._backward_hooks = None  # The node has it now, and torch.save would warn of it.


def after_backward(action: Callable[[], None]) -> None:
    """From a hook: call `action` once the pass is over, and DDP has written its gradients."""
    try:
        queue = torch.autograd.Variable._execution_engine.queue_callback
    except AttributeError:
        message = (
            f"torch {torch.__version__} cannot report the end of a backward pass, so torch_sdd "
            "will not notice if something replaces the gradients before step()."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    else:
        queue(lambda: queue(action))


def gradient_hooks(param: Tensor) -> list[Any]:
    return list((getattr(param, "_backward_hooks", None) or {}).values())


def hook_tables(leaf: Tensor) -> list[dict[int, Any]]:
    """Where autograd looks up the hooks on the gradient of `leaf`. Empty ones are left out."""
    names = "_backward_hooks", "_post_accumulate_grad_hooks"
    return [table for name in names if (table := getattr(leaf, name, None))]


def unpack_hooks(node: Any) -> list[Any]:
    """The hook that will unpack each tensor that `node` saved, if it was saved under one."""
    kind: Any = type(node)
    found = []
    for name in _saved_names(kind):
        saved = getattr(node, name)
        for one in saved if isinstance(saved, tuple) else (saved,):
            if (hook := getattr(one, "unpack_hook", None)) is not None:
                found.append(hook)
    return found


@lru_cache(maxsize=1024)
def _saved_names(kind: Any) -> list[str]:
    return [name for name in dir(kind) if name.startswith("_raw_saved_")]


def function_of(node: Any) -> Any:
    """The `autograd.Function` behind a custom node; or the node's own class."""
    return getattr(node, "_forward_cls", type(node))


def may_be_float16(node: Any) -> bool:
    """Whether a gradient that reaches `node` may be in float16."""
    found = getattr(node, "_input_metadata", None)
    return found is None or any(getattr(x, "dtype", torch.float16) == torch.float16 for x in found)


def donates_buffers(node: Any) -> bool:
    """Whether `node` was compiled to overwrite the activations that it saved."""
    function = function_of(node)
    if getattr(function, "compiled_bw", None) is None:
        return False
    return bool(getattr(getattr(function, "metadata", None), "bw_donated_idxs", True))


def has_own_kernels(function: Any) -> bool:
    """Whether it is compiled, with a backward that writes in place or calls a custom operator."""
    module = getattr(getattr(function, "_lazy_backward_info", None), "bw_module", None)
    for node in getattr(getattr(module, "graph", None), "nodes", ()):
        if (schema := getattr(node.target, "_schema", None)) is not None:
            is_torchs = schema.name.startswith(("aten::", "prims::", "inductor::", "_c10d"))
            if schema.is_mutable or not is_torchs:
                return True
    return False


def allow_second_pass(stack: ExitStack, node: Any) -> None:
    """Lift torch's refusal to keep the graph of a node that `donates_buffers`."""
    with _needed_for("Automatic mode under torch.compile", "Give rho"):
        swap(stack, function_of(node).metadata, bw_donated_idxs=[])


def keep_selective_caches(stack: ExitStack) -> None:
    """Selective activation checkpointing uses its cache up in a pass. Give it a copy."""
    mode = getattr(import_module("torch.utils.checkpoint"), "_CachedTorchDispatchMode", None)
    if mode is None:
        return  # The pass then fails with torch's own error, which `graph` explains.
    enter = mode.__enter__

    def enter_with_a_copy(self: Any) -> Any:
        with suppress(AttributeError):
            copy = self.storage.copy()
            copy.update({key: entries.copy() for key, entries in copy.items()})
            swap(stack, self, storage=copy)
        return enter(self)

    swap(stack, mode, __enter__=enter_with_a_copy)


def hold_static_graph(stack: ExitStack, node: Any) -> None:
    """DDP(static_graph=True) would spend its first step's one reduction on an extra pass."""
    if function_of(node).__module__ == "torch.nn.parallel.distributed":
        with _needed_for("Automatic mode under these settings of DDP", "Give rho"):
            if (model := node.ddp_weakref()).static_graph:
                swap(stack, model, _static_graph_delay_allreduce_enqueued=True)


# Sharded parameters


def is_flattened(param: Tensor) -> bool:
    """Whether FSDP1 has taken `param` into a flat shard."""
    if getattr(param, "_fsdp_flattened", False):
        return True
    return any(cls.__module__.startswith("torch.distributed.fsdp") for cls in type(param).__mro__)


def unsharded_copies(params: Sequence[Tensor]) -> list[Tensor]:
    with _needed_for("FSDP2", "Use DDP"):
        return [r._unsharded_param for _, r in _records(params) if _has_been_gathered(r)]


def holds_unreduced(params: Sequence[Tensor]) -> bool:
    """Whether FSDP2 has gradients put by, as it does while syncing is off."""
    with _needed_for("FSDP2", "Use DDP"):
        return any(
            record.unsharded_accumulated_grad is not None or unit._partial_reduce_output is not None
            for unit, record in _records(params)
        )


def isolate_sharded(stack: ExitStack, params: Sequence[Tensor]) -> None:
    """Make a backward pass reduce its own gradients into `.grad`, and leave FSDP2 as it was."""
    own = set(map(id, params))
    with _needed_for("FSDP2", "Use DDP"):
        for unit in _units():
            swap(stack, unit, reduce_grads=True, all_reduce_grads=True, _partial_reduce_output=None)
            # A constraint may have read the root's unsharded weights, which must not be freed.
            swap(stack, unit, reshard_after_backward=not unit.is_unsharded)
            for record in unit.fsdp_params:
                swap(stack, record, unsharded_accumulated_grad=None)
                if _has_been_gathered(record):
                    swap(stack, record._unsharded_param, grad=None)
                if id(record.sharded_param) not in own:
                    swap(stack, record.sharded_param, grad=None)


def _has_been_gathered(record: Any) -> bool:
    # Asked twice, so that a renamed `_unsharded_param` raises and does not pass for "not yet".
    return hasattr(record, "_unsharded_param") or bool(record.all_gather_outputs)


def _units() -> list[Any]:
    """FSDP2's communication groups."""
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
    }
    return list(units.values())


def _records(params: Sequence[Tensor]) -> list[tuple[Any, Any]]:
    """FSDP2's record of each of `params`, after the group that holds it."""
    own = set(map(id, params))
    return [(unit, r) for unit in _units() for r in unit.fsdp_params if id(r.sharded_param) in own]
