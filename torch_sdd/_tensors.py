"""Finding tensors, in an optimizer, in nested containers or in a graph, and copying them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

Group = dict[str, Any]
"""One of an optimizer's `param_groups`."""

PRECISE = (torch.float32, torch.float64)


def parameters(groups: Iterable[Mapping[str, Any]]) -> list[Tensor]:
    return [p for group in groups for p in group["params"]]


def trainable(groups: Iterable[Mapping[str, Any]]) -> list[Tensor]:
    """Without the frozen ones, and those of a lazy module that has yet to run."""
    return [p for group in groups for p in group["params"] if p.requires_grad and not is_lazy(p)]


def shapes(group: Group) -> list[tuple[int, ...] | None]:
    """None for a parameter of a lazy module that has yet to run."""
    return [None if is_lazy(p) else tuple(p.shape) for p in group["params"]]


def with_prox(groups: list[Group]) -> list[Group]:
    return [group for group in groups if group.get("prox") is not None]


def dense_gradient(param: Tensor) -> Tensor:
    """`param.grad` as a dense tensor; zeros if it has none."""
    if param.grad is None:
        return torch.zeros_like(param)
    return param.grad.to_dense() if param.grad.is_sparse else param.grad


def coalesce_gradients(groups: Iterable[Group]) -> None:
    """Add up the entries that a sparse gradient has for the same index."""
    for group in groups:
        for param in group["params"]:
            if (grad := param.grad) is not None and grad.is_sparse:
                param.grad = grad.coalesce()


def lift(x: Tensor) -> Tensor:
    """`x` in float32 or better: itself if it already is."""
    return x if x.dtype in PRECISE or x.is_complex() else x.float()


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Under `inference_mode`, not even `enable_grad` builds a graph. Gradients stay on or off."""
    is_enabled = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(is_enabled):
        yield


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    """A copy of every container, with `function` applied to each tensor."""
    if isinstance(tree, Tensor):
        return function(tree)
    if isinstance(tree, dict):
        mapped = copy(tree)
        for key, part in tree.items():  # A Hugging Face model's output refuses `update`.
            mapped[key] = map_tensors(function, part)
        return mapped
    if type(tree) in (list, tuple):
        return type(tree)(map_tensors(function, part) for part in tree)
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return type(tree)(*(map_tensors(function, part) for part in tree))
    return tree


def cloned(tree: Any) -> Any:
    return map_tensors(lambda tensor: tensor.detach().clone(), tree)


def tensors(tree: Any) -> Iterator[Tensor]:
    if isinstance(tree, Tensor):
        yield tree
    elif isinstance(tree, dict | list | tuple):
        for part in tree.values() if isinstance(tree, dict) else tree:
            yield from tensors(part)


def nodes(*outputs: Tensor) -> list[Any]:
    """Each node that a backward pass from `outputs` could reach, once."""
    found: list[Any] = list(
        {output.grad_fn: None for output in outputs if output.grad_fn is not None}
    )
    visited = {None, *found}
    for node in found:  # It grows meanwhile.
        for parent, _ in node.next_functions:
            if parent not in visited:
                visited.add(parent)
                found.append(parent)
    return found
