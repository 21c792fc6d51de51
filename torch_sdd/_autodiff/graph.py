"""Questions about an autograd graph that need no backward pass."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.autograd.function import BackwardCFunction

from torch_sdd._compat import torch_private
from torch_sdd._tensors import nodes as nodes

# torch's other functions run the user's code, as those of `custom_op` and `checkpoint` do.
_HARMLESS = ("torch.nn.", "torch.distributed.", "torch._functorch._aot_autograd.", "torch_sdd.")
_SQUASHING = ("Sigmoid", "Softmax", "LogSigmoid", "LogSoftmax")
_REARRANGING = (
    *("View", "UnsafeView", "Reshape", "Squeeze", "Unsqueeze", "Select", "Slice", "Index"),
    *("Cat", "Clone", "ToCopy", "Clamp", "LogBackward", "ExpBackward"),
)


def custom(among: Sequence[Any]) -> list[Any]:
    """The nodes that belong to an `autograd.Function`."""
    return [node for node in among if isinstance(node, BackwardCFunction)]


def custom_nodes(output: Tensor) -> list[Any]:
    return custom(nodes(output))


def is_foreign(custom_node: Any) -> bool:
    """Whether it is anything but one of torch's or ours that are known to be harmless."""
    function = torch_private.function_of(custom_node)
    return not function.__module__.startswith(_HARMLESS) or torch_private.has_own_kernels(function)


def foreign_nodes(output: Tensor) -> list[Any]:
    return list(filter(is_foreign, custom_nodes(output)))


def leaves(output: Tensor) -> list[Tensor]:
    """The tensors to whose `.grad` a backward pass from `output` would add."""
    return leaves_among(nodes(output))


def leaves_among(found: Sequence[Any]) -> list[Tensor]:
    return [node.variable for node in found if hasattr(node, "variable")]


def reaches(output: Tensor, params: Sequence[Tensor]) -> bool:
    """Whether the graph of `output`, as it stands, holds any of `params`."""
    wanted = set(map(id, params))
    found = (getattr(node, "variable", None) for node in nodes(output))
    return id(output) in wanted or any(id(leaf) in wanted for leaf in found)


def is_squashed(output: Tensor) -> bool:
    """Whether `output` is a sigmoid or a softmax, or the logarithm of one, but for its shape."""
    node: Any = output.grad_fn
    while node is not None and node.name().startswith(_REARRANGING):
        node = node.next_functions[0][0]
    return node is not None and node.name().startswith(_SQUASHING)
