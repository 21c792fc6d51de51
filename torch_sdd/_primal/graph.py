"""Questions about an autograd graph, and gradients taken without disturbing `.grad`."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sdd._sharding import is_sharded, laid_out_like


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


def is_opaque(output: Tensor, params: Sequence[Tensor]) -> bool:
    """Whether `autograd.grad` would miss parameters that `backward` reaches."""
    return any(map(is_sharded, params)) or any(map(_hides_parameters, _nodes(output)))


def depends_on(output: Tensor, params: Sequence[Tensor]) -> bool:
    """Whether a gradient of `output` can reach any of `params`."""
    if not output.requires_grad:
        return False
    wanted = set(map(id, params))
    leaves = (getattr(node, "variable", None) for node in _nodes(output))
    if id(output) in wanted or any(id(leaf) in wanted for leaf in leaves):
        return True
    return is_opaque(output, params)


def gradients(
    output: Tensor, direction: Tensor | None, params: Sequence[Tensor], *, opaque: bool
) -> list[Tensor | None]:
    """∇<direction, output> for each parameter, keeping the graph and `.grad` as they are."""
    if not output.requires_grad:
        return [None] * len(params)
    if not opaque:
        found = torch.autograd.grad(output, params, direction, retain_graph=True, allow_unused=True)
        return list(found)
    held = [p.grad for p in params]
    try:
        for p in params:
            p.grad = None
        output.backward(direction, retain_graph=True)
        return [p.grad for p in params]
    finally:
        for p, grad in zip(params, held, strict=True):
            p.grad = grad


def accumulate(
    outputs: list[Tensor], directions: list[Tensor], params: list[Tensor], *, alone: bool
) -> None:
    """Add Σ ∇<direction, output> to `.grad`. Among several ranks, DDP's hooks must not fire."""
    if alone and not any(map(is_sharded, params)):
        torch.autograd.backward(outputs, directions, inputs=params)
        return
    found = torch.autograd.grad(outputs, params, directions, allow_unused=True)
    for p, grad in zip(params, found, strict=True):
        if grad is not None:
            grad = laid_out_like(grad, p)
            p.grad = grad.clone() if p.grad is None else grad + p.grad
