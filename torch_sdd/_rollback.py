"""Undoing changes. Each function notes on an `ExitStack` how to put something back.

Closing the stack undoes them, the last first. `stack.pop_all()` keeps them.
"""

import math
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from torch_sdd._tensors import cloned, trainable


def swap(stack: ExitStack, target: Any, **values: Any) -> None:
    """Set attributes of `target`."""
    for name, value in values.items():
        stack.callback(setattr, target, name, getattr(target, name))
        setattr(target, name, value)


def keep_dict(stack: ExitStack, target: dict[Any, Any], saved: dict[Any, Any]) -> None:
    """Put `saved` in place of all that `target` then holds."""
    stack.callback(target.update, saved)
    stack.callback(target.clear)


def keep_weights(stack: ExitStack, params: Iterable[Tensor]) -> None:
    for param in params:
        stack.callback(_write, param, param.detach().clone())


def keep_buffers(stack: ExitStack, module: nn.Module, largest: float = math.inf) -> None:
    """Its own, and not its children's; and only those of up to `largest` elements."""
    for name, buffer in module.named_buffers(recurse=False):
        if not nn.parameter.is_lazy(buffer) and buffer.numel() <= largest:
            stack.callback(_write_buffer, module, name, buffer, buffer.clone())


def keep_optimizer(stack: ExitStack, base: Optimizer) -> None:
    """Its weights, its state and its learning rates."""
    keep_weights(stack, trainable(base.param_groups))
    keep_dict(stack, base.state, {p: cloned(dict(state)) for p, state in base.state.items()})
    for group in base.param_groups:
        if "lr" in group:
            stack.callback(group.update, lr=group["lr"])


def _write(param: Tensor, weights: Tensor) -> None:
    param.detach().copy_(weights)  # Looked up now, in case `.data` has been replaced.


def _write_buffer(module: nn.Module, name: str, buffer: Tensor, saved: Tensor) -> None:
    # Through `.data`, so that a graph which saved the buffer can still be used.
    buffer.data = buffer.data.copy_(saved) if buffer.shape == saved.shape else saved
    if getattr(module, name) is not buffer:
        setattr(module, name, buffer)
