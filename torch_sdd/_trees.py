"""The tensors in nested lists, tuples and dicts."""

from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

from torch import Tensor


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    """A copy of every container, with `function` applied to each tensor."""
    if isinstance(tree, Tensor):
        return function(tree)
    if isinstance(tree, dict):
        mapped = copy(tree)
        mapped.update({key: map_tensors(function, part) for key, part in tree.items()})
        return mapped
    if type(tree) in (list, tuple):
        return type(tree)(map_tensors(function, part) for part in tree)
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return type(tree)(*(map_tensors(function, part) for part in tree))
    return tree


def tensors(tree: Any) -> Iterator[Tensor]:
    if isinstance(tree, Tensor):
        yield tree
    elif isinstance(tree, dict | list | tuple):
        for part in tree.values() if isinstance(tree, dict) else tree:
            yield from tensors(part)
