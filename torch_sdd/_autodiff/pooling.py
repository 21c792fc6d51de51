"""How a value was computed from the rows of a batch, as far as its autograd graph shows.

A batch estimates a mean over all the data without bias. It does not so estimate a maximum, a
quantile, or a function of a mean. Reading the graph needs no further call of the user's code.
"""

import math
from collections.abc import Sequence
from enum import Enum
from typing import Any, NamedTuple

from torch import Tensor

from torch_sdd._compat import torch_private

_RANKING = {
    **dict.fromkeys(("Max", "Amax", "Logsumexp"), "the largest"),
    **dict.fromkeys(("Min", "Amin"), "the smallest"),
    **dict.fromkeys(("Median", "Nanmedian"), "the median"),
    **dict.fromkeys(("Topk", "Kthvalue", "Sort"), "a quantile or a tail"),
}
_SPREAD = {"Std": "the deviation", "LinalgVectorNorm": "the norm", "Norm": "the norm"}
_ADDING = ("Sum", "Mean", "Nansum", "Var")
_CURVED = (
    *("Abs", "Pow", "Sqrt", "Rsqrt", "Reciprocal", "Log", "Log2", "Log10", "Log1P", "Exp"),
    *("Relu", "Clamp", "ClampMin", "Softplus", "Maximum", "Minimum", "Xlogy"),
    *_RANKING,
    *_SPREAD,
)
_PICKING = ("Select", "Unbind", "Index", "Slice")
_ON_DATA = ("Addmm", "Mm", "Mv", "Convolution")


class _Level(Enum):
    ROWS = "It has an entry for each row, or for some of them."
    POOLED = "It comes from sums over rows."


class NoMean(NamedTuple):
    what: str  # In words.
    ranks_rows: bool  # If not, it is a smooth function of means, whose bias falls with the rows.


def no_mean(value: Tensor, inputs: Sequence[Tensor], rows: int) -> NoMean | None:
    """What keeps `value` from being a mean over the `rows` of `inputs`; None if nothing shows."""
    levels: dict[Any, _Level | None] = {x.grad_fn: _Level.ROWS for x in inputs if x.grad_fn}
    leaves, runs_model = set(map(id, inputs)), not any(x.requires_grad for x in inputs)
    found: dict[Any, str] = {}  # The nodes that are nonlinear in a sum over rows.
    for node in _in_forward_order(value, set(levels)):
        name = _name(node)
        edges = [(levels.get(parent), parent, k) for parent, k in node.next_functions]
        by_row = [(parent, k) for level, parent, k in edges if level is _Level.ROWS]
        is_pooled = [level is _Level.POOLED for level, _, _ in edges]
        shape = torch_private.output_shape(node, 0)
        if by_row and shape is not None:
            before = torch_private.output_shape(*by_row[0]) or ()
            is_over_rows = _is_over_rows(node, before, rows)
            if name in _RANKING and is_over_rows:
                return NoMean(f"{_RANKING[name]} of a batch's rows", ranks_rows=True)
            if name in _SPREAD and is_over_rows:
                found[node] = f"{_SPREAD[name]} of a batch's rows"
            leaves_one = math.prod(shape) == 1 < math.prod(before) and name not in _PICKING
            pools = (name in _ADDING and is_over_rows) or leaves_one
            levels[node] = _Level.POOLED if pools else _Level.ROWS
        elif any(is_pooled):
            levels[node] = _Level.POOLED
            source = edges[0][1]
            if name == "Pow" and source in found and _name(source) in _SPREAD:
                del found[source]  # A norm's square is a sum again.
            elif name in _CURVED or (name == "Div" and is_pooled[1]):
                found[node] = "a nonlinear function of a batch's mean"
        elif id(getattr(node, "variable", None)) in leaves:
            levels[node] = _Level.ROWS
        elif runs_model and name in _ON_DATA and shape and shape[0] == rows:
            # A layer that the callable applies to its inputs, which have no graph of their own.
            levels[node] = _Level.ROWS if any(parent is None for _, parent, _ in edges) else None
    return NoMean(next(iter(found.values())), ranks_rows=False) if found else None


def _name(node: Any) -> str:
    return str(node.name()).partition("Backward")[0]


def _is_over_rows(node: Any, shape: tuple[int, ...], rows: int) -> bool:
    """Whether an operation along some dimensions of a tensor of this `shape` mixes its rows."""
    if not shape:
        return False
    dims = torch_private.dims_of(node, len(shape))
    along = [shape[k] for k in dims]
    others = [size for k, size in enumerate(shape) if k not in dims]
    if math.prod(others) == 1 or (0 in dims and shape[0] == rows):
        return True
    return rows in along and rows not in others


def _in_forward_order(value: Tensor, starts: set[Any]) -> list[Any]:
    """The nodes between `starts` and `value`, each after those that it takes its inputs from."""
    ordered, visited, stack = [], {None, *starts}, [(value.grad_fn, False)]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            ordered.append(node)
        elif node is not None and node not in visited:
            visited.add(node)
            stack.append((node, True))
            stack += [(parent, False) for parent, _ in node.next_functions]
    return ordered
