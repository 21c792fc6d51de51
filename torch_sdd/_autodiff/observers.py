"""Hides an extra pass from hooks on weights, from `retain_grad`, and from running statistics.

Hooks on activations and on modules still fire. They may be part of the gradient, as one that
reverses it is, and FSDP2 gathers its weights in them.
"""

import gc
from collections.abc import Iterable
from contextlib import ExitStack

import torch
from torch import Tensor, nn

from torch_sdd._compat import torch_private
from torch_sdd._compat.hooks import own_global_hooks
from torch_sdd._compat.sharding import is_resharding
from torch_sdd._rollback import keep_buffers, keep_dict, swap

_LARGEST_STATISTIC = 1 << 16  # Elements. A larger buffer is a mask or a quantised weight.


def mute_hooks(stack: ExitStack, leaves: Iterable[Tensor]) -> None:
    """Until `stack` closes, the user's hooks on these tensors do not fire."""
    for table in (table for leaf in leaves for table in torch_private.hook_tables(leaf)):
        keep_dict(stack, table, dict(table))
        for key in [key for key, hook in table.items() if not is_resharding(hook)]:
            del table[key]


def keep_statistics(stack: ExitStack) -> None:
    """Note how to put back the buffers of each module that runs, as a checkpointed one will."""

    @torch.compiler.disable
    def keep(module: nn.Module, _: object) -> None:
        keep_buffers(stack, module, _LARGEST_STATISTIC)

    stack.enter_context(own_global_hooks())
    stack.enter_context(nn.modules.module.register_module_forward_pre_hook(keep))


class Mark:
    """A moment, after which the tensors that were made can be found.

    Every pass adds to the `.grad` of a tensor that retains it, and the graph does not lead to that
    tensor. The garbage collector knows it, and keeps its objects by age, so only the generations
    up to this object's own need be searched.
    """

    def keep_retained_gradients(self, stack: ExitStack) -> None:
        """Note how to put back the `.grad` of each such tensor."""
        for generation in range(len(gc.get_count())):
            found = [x for x in gc.get_objects(generation) if type(x) is Tensor or x is self]
            for tensor in found:
                if isinstance(tensor, Tensor) and tensor.retains_grad:
                    swap(stack, tensor, grad=None)
            if any(x is self for x in found):
                return
