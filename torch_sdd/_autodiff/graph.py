"""Questions about an autograd graph, and gradients taken without disturbing `.grad`."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.optim import Optimizer

from torch_sdd import _torch
from torch_sdd._autodiff import custom, norms
from torch_sdd._autodiff.custom import Habit
from torch_sdd._sharding import gathered, is_sharded

_SMALL = 1 << 13  # For a gradient of this many elements, a hook costs more than the memory.
_SQUASHING = ("Sigmoid", "Softmax", "LogSigmoid", "LogSoftmax")
_REARRANGING = (
    *("View", "UnsafeView", "Reshape", "Squeeze", "Unsqueeze", "Select", "Slice", "Index"),
    *("Cat", "Clone", "ToCopy", "Clamp", "LogBackward", "ExpBackward"),
)


def trainable(base: Optimizer) -> list[Tensor]:
    return [p for group in base.param_groups for p in group["params"] if p.requires_grad]


def dense_gradient(param: Tensor) -> Tensor:
    """`param.grad` as a dense tensor; zeros if it has none."""
    if param.grad is None:
        return torch.zeros_like(param)
    return param.grad.to_dense() if param.grad.is_sparse else param.grad


def _nodes(output: Tensor) -> Iterator[Any]:
    stack, visited = [output.grad_fn], set()
    while stack:
        node = stack.pop()
        if node is not None and node not in visited:
            visited.add(node)
            yield node
            stack.extend(parent for parent, _ in node.next_functions)


def _custom_nodes(output: Tensor) -> list[Any]:
    return [node for node in _nodes(output) if isinstance(node, BackwardCFunction)]


def has_float16(output: Tensor) -> bool:
    """Whether a gradient on its way back from `output` could underflow."""
    return any(map(_torch.may_be_float16, _nodes(output)))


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


def depends_on(output: Tensor, params: Sequence[Tensor], *, alone: bool = True) -> bool:
    """Whether a gradient of `output` can reach any of `params`."""
    if not output.requires_grad:
        return False
    if reaches(output, params) or reaches(output, gathered(params)):
        return True
    # A function that recomputes its forward pass shows its weights only during backward.
    foreign = list(filter(custom.is_foreign, _nodes(output)))
    if any(map(custom.is_untried, foreign)):
        gradients(output, torch.ones_like(output), params, alone=alone)
    return any(map(custom.is_reentrant, foreign))


def gradients(
    output: Tensor,
    direction: Tensor | None,
    params: Sequence[Tensor],
    *,
    alone: bool = True,
) -> list[Tensor | None]:
    """∇<direction, output> for each parameter, keeping the graph and `.grad` as they are.

    `alone` is false among several ranks, where DDP's hooks must not fire.
    """
    return summaries(output, direction, params, None, alone=alone)


def summaries(
    output: Tensor,
    direction: Tensor | None,
    params: Sequence[Tensor],
    summary: Callable[[int, Tensor], Tensor] | None,
    *,
    alone: bool,
) -> list[Tensor | None]:
    """`summary(k, gradient)` for each of `gradients`, which need not all be in memory at once."""
    if not output.requires_grad:
        return [None] * len(params)
    nodes, found = _custom_nodes(output), {}
    run = partial(_extra_pass, output, direction, params, nodes, alone)
    if untried := [node for node in nodes if custom.is_foreign(node) and custom.is_untried(node)]:
        _try_out(untried, run)

    def consume(k: int, grad: Tensor | None) -> Tensor | None:
        if grad is None or grad.is_sparse or summary is None:
            return None
        found[k] = summary(k, grad)
        return grad.new_zeros(()).expand_as(grad)

    with ExitStack() as stack:
        for k, p in enumerate(() if _is_opaque(nodes, params) else params):
            if p.numel() > _SMALL:
                stack.callback(p.register_hook(partial(consume, k)).remove)
        grads = run()
    if summary is None:
        return grads
    with torch.no_grad(), _full_precision(output):
        return [
            found[k] if k in found else g if g is None else summary(k, g)
            for k, g in enumerate(grads)
        ]


def is_opaque(output: Tensor, params: Sequence[Tensor]) -> bool:
    return _is_opaque(_custom_nodes(output), params)


def is_dear_to_repeat(output: Tensor, params: Sequence[Tensor]) -> bool:
    """Whether each extra pass would recompute the forward one, or copy its activations."""
    nodes = _custom_nodes(output)
    return _is_opaque(nodes, params) or any(map(_torch.donates_buffers, nodes))


def has_foreign_functions(output: Tensor) -> bool:
    return any(map(custom.is_foreign, _nodes(output)))


def _is_opaque(nodes: Sequence[Any], params: Sequence[Tensor]) -> bool:
    """Whether `autograd.grad` would miss parameters that `backward` reaches."""
    return any(map(is_sharded, params)) or any(map(custom.is_reentrant, nodes))


def _try_out(nodes: list[Any], run: Callable[[], list[Tensor | None]]) -> None:
    """Learn the habits of functions that are new, and refuse those that cannot run twice."""

    def lengths() -> Tensor:
        found = norms.norms([grad for grad in run() if grad is not None])
        return norms.stacked(found or [torch.zeros(())]).cpu().nan_to_num(0, 0, 0)

    kinds, failure = {type(node) for node in nodes}, None
    for habit in Habit:
        known = {kind for kind in kinds if custom.habits.get(kind) is Habit.REENTRANT}
        custom.habits.update(dict.fromkeys(kinds - known, habit))
        try:
            first, second = lengths(), lengths()
        except _UnderDDP:
            raise
        except (RuntimeError, AttributeError, IndexError) as error:
            failure = failure or error
            continue
        if first.shape == second.shape and (first - second).norm() <= 0.02 * first.norm():
            return
        break
    for kind in kinds:
        del custom.habits[kind]
    raise RuntimeError(
        f"automatic mode and restore_feasibility need extra backward passes, but one of the custom "
        f"functions {custom.name_of(nodes)} gives another gradient, or fails, when its backward "
        "runs again. Turn that kernel off, or give rho, which needs no extra pass."
    ) from failure


class _UnderDDP(RuntimeError):
    def __init__(self) -> None:
        super().__init__(
            "automatic mode and restore_feasibility need extra backward passes, which DDP cannot "
            "take through reentrant activation checkpointing. Pass use_reentrant=False, or "
            "give rho."
        )


def _extra_pass(
    output: Tensor,
    direction: Tensor | None,
    params: Sequence[Tensor],
    nodes: list[Any],
    alone: bool,
) -> list[Tensor | None]:
    sharded, opaque = any(map(is_sharded, params)), _is_opaque(nodes, params)
    is_ddp = not alone and not sharded
    aside: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()
    if opaque and is_ddp:
        raise _UnderDDP

    def set_aside(leaves: Sequence[Tensor]) -> None:
        """Some leaves are another optimizer's, and some are copies that should die young."""
        for leaf in (leaf for leaf in leaves if id(leaf) not in aside):
            aside[id(leaf)] = leaf
            stack.callback(_give_back, weakref.ref(leaf), leaf.grad)
            leaf.grad = None

    def on_inner_pass(outputs: list[Tensor]) -> None:
        if is_ddp:
            raise _UnderDDP
        for inner in outputs:
            set_aside(leaves(inner))
            custom.shield(stack, _custom_nodes(inner), lambda _: None)

    with ExitStack() as stack:
        stack.enter_context(_full_precision(output))
        _torch.keep_selective_caches(stack)
        for node in nodes:
            _torch.hold_static_graph(stack, node)
        custom.shield(stack, nodes, on_inner_pass)
        if not opaque and not any(map(custom.is_foreign, nodes)):
            return _grad(output, direction, params)
        stack.enter_context(forked_generators())  # A kernel may round at random.
        if sharded:
            _torch.isolate_sharded(stack, params)
        set_aside(params)
        if opaque:
            set_aside(leaves(output))
            output.backward(direction, retain_graph=True)
            return [p.grad for p in params]
        # Asking for every leaf runs every node, and so shows any that is reentrant.
        others = [leaf for leaf in leaves(output) if id(leaf) not in aside]
        found = zip(_grad(output, direction, [*params, *others]), params, strict=False)
        return [g if p.grad is None else p.grad if g is None else g + p.grad for g, p in found]


def _grad(
    output: Tensor, direction: Tensor | None, wanted: Sequence[Tensor]
) -> list[Tensor | None]:
    try:
        return list(
            torch.autograd.grad(output, wanted, direction, retain_graph=True, allow_unused=True)
        )
    except RuntimeError as error:
        if "selective activation" not in str(error):
            raise
        raise NotImplementedError(
            "automatic mode needs extra backward passes, which this release of torch does not "
            "allow under selective activation checkpointing. Checkpoint whole blocks, or give rho."
        ) from error


def _full_precision(output: Tensor) -> Any:
    if torch.amp.is_autocast_available(output.device.type):
        return torch.autocast(output.device.type, enabled=False)
    return nullcontext()


def _give_back(leaf: "weakref.ref[Tensor]", grad: Tensor | None) -> None:
    if (alive := leaf()) is not None:
        alive.grad = grad


def forked_generators() -> Any:
    """A context that leaves torch's random generators as they were, and starts no device."""
    in_use = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    return torch.random.fork_rng(list(in_use))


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
