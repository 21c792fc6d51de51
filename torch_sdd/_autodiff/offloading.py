"""Makes saved activations last for one more backward pass than their keeper meant.

Activation offloading, such as TRL's, gives autograd a key in place of each tensor, and drops the
tensor from its store when it is unpacked. So the store is put back after an extra pass.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from typing import Any

from torch import Tensor, nn

from torch_sdd._compat import torch_private
from torch_sdd._rollback import keep_dict

Hook = Callable[[Any], Tensor]


def foreign_hooks(nodes: Iterable[Any]) -> list[Hook]:
    """The hooks, other than torch's own, that unpack what `nodes` have saved."""
    found = {id(hook): hook for node in nodes for hook in torch_private.unpack_hooks(node)}
    return [hook for hook in found.values() if not _module(hook).startswith("torch.")]


def kind_of(hook: Hook) -> Any:
    """What the hooks of all batches have in common."""
    return getattr(hook, "__code__", type(hook))


def keep_stores(stack: ExitStack, hooks: Iterable[Hook]) -> None:
    """Note how to put back the dicts and lists that `hooks` hold, directly or as attributes."""
    for held in (held for hook in hooks for held in _held_by(hook)):
        stores = [held]
        if hasattr(held, "__dict__") and not isinstance(held, Tensor | nn.Module):
            stores += [vars(held), *vars(held).values()]
        for store in stores:
            if isinstance(store, dict):
                keep_dict(stack, store, dict(store))
            elif isinstance(store, list):
                stack.callback(store.__setitem__, slice(None), list(store))


def _held_by(hook: Hook) -> Iterator[Any]:
    yield getattr(hook, "__self__", hook)
    for cell in getattr(hook, "__closure__", None) or ():
        with suppress(ValueError):  # The variable has not been assigned.
            yield cell.cell_contents


def _module(hook: Hook) -> str:
    return getattr(hook, "__module__", None) or ""
