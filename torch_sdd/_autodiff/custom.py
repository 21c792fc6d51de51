"""Makes custom autograd functions safe to run one more time than their authors meant.

A fused kernel may overwrite the activations that it saved, or delete them. One that recomputes
its forward pass runs a backward pass of its own, straight into `.grad`. So during an extra pass
each gets copies of what it saved, and the leaves of any inner pass have their `.grad` set aside.
"""

import threading
import weakref
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from enum import Enum
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from torch_sdd import _torch
from torch_sdd._trees import map_tensors, tensors


class Habit(Enum):
    """What a trial has shown of a function's backward."""

    ON_COPIES = "repeats itself on copies of what it saved"
    ON_ORIGINALS = "repeats itself, and needs the very tensors that it saved"
    REENTRANT = "runs a backward pass of its own"


habits: weakref.WeakKeyDictionary[type, Habit] = weakref.WeakKeyDictionary()
_inside = threading.local()  # `node` is the custom node that this thread is running for us.


def is_foreign(node: Any) -> bool:
    """Whether `node` is custom, and not one of torch's own that are known to be harmless."""
    if not isinstance(node, BackwardCFunction):
        return False
    module = _torch.function_of(node).__module__
    return module == "torch.utils.checkpoint" or not module.startswith("torch.")


def is_untried(node: Any) -> bool:
    return type(node) not in habits


def is_reentrant(node: Any) -> bool:
    return habits.get(type(node)) is Habit.REENTRANT


def name_of(nodes: Iterable[Any]) -> str:
    return ", ".join(sorted({_torch.function_of(node).__name__ for node in nodes}))


def shield(stack: ExitStack, nodes: Iterable[Any], on_inner_pass: Callable[[Any], None]) -> None:
    """Until `stack` closes, let a pass through `nodes` leave them fit for another.

    `on_inner_pass` is given the tensors of each backward pass that one of them starts.
    """
    foreign = False
    for node in nodes:
        if donates := _torch.donates_buffers(node):
            _torch.allow_second_pass(stack, node)
        needs_originals = habits.get(type(node)) is Habit.ON_ORIGINALS
        if (donates or is_foreign(node)) and not needs_originals:
            _hand_out_copies(stack, type(node))
        if is_foreign(node):
            foreign = True
            _keep_attributes(stack, node)
    if foreign:
        _torch.swap(
            stack, torch.autograd, backward=partial(_inner, torch.autograd.backward, on_inner_pass)
        )
        stack.callback(vars(_inside).clear)


def _hand_out_copies(stack: ExitStack, kind: Any) -> None:
    if "saved_tensors" in vars(kind):
        return  # An earlier node, or an outer pass, has seen to it.
    original = kind.saved_tensors
    kind.saved_tensors = property(lambda node: map_tensors(_copy, original.__get__(node)))
    stack.callback(delattr, kind, "saved_tensors")


def _copy(tensor: Tensor) -> Tensor:
    if type(tensor) is not Tensor or tensor.layout != torch.strided:
        return tensor  # A `Parameter`, above all.
    if any(
        stride == 0 and size > 1 for size, stride in zip(tensor.shape, tensor.stride(), strict=True)
    ):
        return tensor  # Nothing can write into a broadcast.
    # A kernel may rely on the strides.
    copy = torch.empty_strided(
        tensor.shape, tensor.stride(), dtype=tensor.dtype, device=tensor.device
    )
    return copy.copy_(tensor.detach()).requires_grad_(tensor.requires_grad)


def _keep_attributes(stack: ExitStack, node: Any) -> None:
    """The same for what a function has put on its `ctx` by hand."""
    kept, outer = dict(vars(node)), [None]

    def put_back() -> None:
        vars(node).clear()
        vars(node).update(kept)

    def before(_: Any) -> None:
        outer[0], _inside.node = getattr(_inside, "node", None), node
        copy = _copy if habits.get(type(node)) is not Habit.ON_ORIGINALS else lambda x: x
        vars(node).update(map_tensors(copy, kept))

    def after(*_: Any) -> None:
        _inside.node = outer[0]
        put_back()

    stack.callback(put_back)
    stack.callback(node.register_prehook(before).remove)
    stack.callback(node.register_hook(after).remove)


def _inner(backward: Any, on_inner_pass: Callable[[Any], None], *args: Any, **kwargs: Any) -> Any:
    if (node := getattr(_inside, "node", None)) is not None:
        habits[type(node)] = Habit.REENTRANT
        on_inner_pass(list(tensors(args[0] if args else kwargs["tensors"])))
    return backward(*args, **kwargs)
