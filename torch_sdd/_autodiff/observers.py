"""Hides a probe from those who watch gradients: hooks on weights, and `retain_grad`.

Hooks on activations and on modules still fire. They may be part of the gradient, as one that
reverses it is, and FSDP2 gathers its weights in them.
"""

import gc
from collections.abc import Iterable
from contextlib import ExitStack

from torch import Tensor

from torch_sdd._compat import torch_private
from torch_sdd._compat.sharding import is_resharding
from torch_sdd._rollback import keep_dict, swap


def mute_hooks(stack: ExitStack, leaves: Iterable[Tensor]) -> None:
    """Until `stack` closes, the user's hooks on these tensors do not fire."""
    for table in (table for leaf in leaves for table in torch_private.hook_tables(leaf)):
        keep_dict(stack, table, dict(table))
        for key in [key for key, hook in table.items() if not is_resharding(hook)]:
            del table[key]


class Mark:
    """A moment, after which the tensors that were made can be found.

    Every pass adds to the `.grad` of a tensor that retains it, and the graph does not lead to that
    tensor. The garbage collector knows it, and keeps its objects by age, so only the generations
    up to this object's own need be searched.
    """

    def __init__(self) -> None:
        self._held: list[None] = []  # An object that holds no container may go untracked.

    def keep_retained_gradients(self, stack: ExitStack) -> None:
        """Note how to put back the `.grad` of each such tensor."""
        for generation in range(len(gc.get_count())):
            kinds = Tensor, Mark
            found = [x for x in gc.get_objects(generation) if type(x) in kinds]
            for tensor in found:
                if type(tensor) is Tensor and tensor.retains_grad:
                    swap(stack, tensor, grad=None)
            if any(x is self for x in found):
                return
