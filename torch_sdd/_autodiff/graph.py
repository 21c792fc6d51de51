"""Questions about an autograd graph, and gradients taken without disturbing `.grad`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.optim import Optimizer
from torch.utils._pytree import tree_leaves

from torch_sdd._sharding import gathered, is_sharded, isolated_backward, swap

_SMALL = 1 << 13  # For a gradient of this many elements, a hook costs more than the memory.
_SQUASHING = ("Sigmoid", "Softmax", "LogSigmoid", "LogSoftmax")
_REARRANGING = (
    *("View", "UnsafeView", "Reshape", "Squeeze", "Unsqueeze", "Select", "Slice", "Index"),
    *("Cat", "Clone", "ToCopy", "Clamp", "LogBackward", "ExpBackward"),
)


def trainable(base: Optimizer) -> list[Tensor]:
    return [p for group in base.param_groups for p in group["params"] if p.requires_grad]


def _nodes(output: Tensor) -> Iterator[Any]:
    stack, visited = [output.grad_fn], set()
    while stack:
        node = stack.pop()
        if node is not None and node not in visited:
            visited.add(node)
            yield node
            stack.extend(parent for parent, _ in node.next_functions)


def _hides_parameters(node: Any) -> bool:
    # Reentrant activation checkpointing builds its part of the graph only during backward.
    return node.name() == "CheckpointFunctionBackward"


def _is_single_use(node: Any) -> bool:
    # torch checks this itself only while `donated_buffer` is on, and automatic mode turns it off.
    function: Any = getattr(node, "_forward_cls", None)
    return getattr(function, "compiled_bw", None) is not None and function.metadata.bw_donated_idxs


def obstacles(output: Tensor, params: Sequence[Tensor]) -> tuple[bool, bool]:
    """Whether the graph is opaque, and whether it is for a single use.

    In an opaque graph `autograd.grad` would miss parameters that `backward` reaches. A single-use
    one was compiled to overwrite the activations that a second backward pass would need.
    """
    custom = [node for node in _nodes(output) if isinstance(node, BackwardCFunction)]
    opaque = any(map(is_sharded, params)) or any(map(_hides_parameters, custom))
    return opaque, any(map(_is_single_use, custom))


def is_opaque(output: Tensor, params: Sequence[Tensor]) -> bool:
    return obstacles(output, params)[0]


def reaches(output: Tensor, leaves: Sequence[Tensor]) -> bool:
    """Whether the graph of `output`, as it stands, holds any of `leaves`."""
    wanted = set(map(id, leaves))
    found = (getattr(node, "variable", None) for node in _nodes(output))
    return id(output) in wanted or any(id(leaf) in wanted for leaf in found)


def leaves(output: Tensor) -> list[Tensor]:
    """The tensors to whose `.grad` a backward pass from `output` would add."""
    return [node.variable for node in _nodes(output) if hasattr(node, "variable")]


def is_squashed(output: Tensor) -> bool:
    """Whether `output` is a sigmoid or a softmax, or the logarithm of one, but for its shape."""
    node: Any = output.grad_fn
    while node is not None and node.name().startswith(_REARRANGING):
        node = node.next_functions[0][0]
    return node is not None and node.name().startswith(_SQUASHING)


def depends_on(output: Tensor, params: Sequence[Tensor]) -> bool:
    """Whether a gradient of `output` can reach any of `params`."""
    if not output.requires_grad:
        return False
    if reaches(output, params) or reaches(output, gathered(params)):
        return True
    return any(map(_hides_parameters, _nodes(output)))


def gradients(
    output: Tensor, direction: Tensor | None, params: Sequence[Tensor], *, opaque: bool
) -> list[Tensor | None]:
    """∇<direction, output> for each parameter, keeping the graph and `.grad` as they are."""
    if not output.requires_grad:
        return [None] * len(params)
    with ExitStack() as stack:
        stack.enter_context(torch.autocast(output.device.type, enabled=False))
        _hold_static_graph(stack, output)
        if not opaque:
            return list(
                torch.autograd.grad(output, params, direction, retain_graph=True, allow_unused=True)
            )
        stack.enter_context(isolated_backward(params))
        for p in params:
            swap(stack, p, grad=None)
        _set_gradients_aside(stack, output, set(map(id, params)))
        output.backward(direction, retain_graph=True)
        return [p.grad for p in params]


def summaries(
    output: Tensor,
    direction: Tensor | None,
    params: Sequence[Tensor],
    summary: Callable[[int, Tensor], Tensor],
    *,
    opaque: bool,
) -> list[Tensor | None]:
    """`summary(k, gradient)` for each of `gradients`, which need not all be in memory at once."""
    found: dict[int, Tensor] = {}

    def consume(k: int, grad: Tensor | None) -> Tensor | None:
        if grad is None or grad.is_sparse:
            return None
        found[k] = summary(k, grad)
        return grad.new_zeros(()).expand_as(grad)

    with ExitStack() as stack:
        for k, p in enumerate(params):
            if not opaque and p.numel() > _SMALL:
                stack.callback(p.register_hook(partial(consume, k)).remove)
        grads = gradients(output, direction, params, opaque=opaque)
    with torch.no_grad(), torch.autocast(output.device.type, enabled=False):
        return [
            found[k] if k in found else g if g is None else summary(k, g)
            for k, g in enumerate(grads)
        ]


def _hold_static_graph(stack: ExitStack, output: Tensor) -> None:
    """DDP(static_graph=True) would spend its first step's one reduction on this pass."""
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        for node in _nodes(output):
            if node.name() == "_DDPSinkBackward" and node.ddp_weakref().static_graph:
                swap(stack, node.ddp_weakref(), _static_graph_delay_allreduce_enqueued=True)


def _set_gradients_aside(stack: ExitStack, output: Tensor, done: set[int]) -> None:
    """Protect the `.grad` of every leaf of `output`: some are another optimizer's."""

    def watched(function: Any) -> Any:
        def recompute(*args: Any) -> Any:
            results = function(*args)
            done.update(map(id, args))  # Copies made for this pass alone.
            for result in tree_leaves(results):
                if isinstance(result, Tensor):
                    _set_gradients_aside(stack, result, done)
            return results

        return recompute

    for node in _nodes(output):
        leaf = getattr(node, "variable", None)
        if leaf is not None and id(leaf) not in done:
            done.add(id(leaf))
            swap(stack, leaf, grad=None)
        elif _hides_parameters(node):
            swap(stack, node, run_function=watched(node.run_function))


def accumulate(pushes: list[tuple[Tensor, Tensor]], params: list[Tensor], *, alone: bool) -> None:
    """Add each ∇<output, direction> to `.grad`. Among several ranks, DDP's hooks must not fire."""
    outputs, directions = zip(*pushes, strict=True)
    if any(map(is_sharded, params)):
        # A constraint that runs the model reaches the shards only through FSDP2's own hooks.
        torch.autograd.backward(outputs, directions)
    elif alone:
        torch.autograd.backward(outputs, directions, inputs=params)
    else:
        found = torch.autograd.grad(outputs, params, directions, allow_unused=True)
        for p, grad in zip(params, found, strict=True):
            if grad is None:
                continue
            if p.grad is None:
                p.grad = grad.clone()
            elif p.grad.is_sparse:
                p.grad = grad + p.grad
            else:
                p.grad.add_(grad)
