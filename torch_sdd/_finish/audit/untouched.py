"""Running the user's code without leaving a trace in the model or the random generators."""

import random
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import nn

from torch_sdd._autodiff.passes import forked_generators
from torch_sdd._rollback import keep_buffers, swap

_PREPARED_STATE = ("iteration", "end_of_dataloader", "remainder")


@contextmanager
def untouched(
    loader: Any = None, on_root: Callable[[ExitStack, nn.Module], None] | None = None
) -> Iterator[None]:
    """Put back every generator, and the buffers of each module that runs meanwhile.

    `on_root` is called before an outermost module first runs, and may change it and those within
    it until the stack closes.
    """
    with ExitStack() as stack:
        stack.enter_context(forked_generators())
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        for generator in _generators(loader):
            stack.callback(generator.set_state, generator.get_state())
        if hasattr(loader, "end_of_dataloader"):
            # Accelerate's counts its passes, shuffles by that count, and says when to synchronise.
            state = {name: getattr(loader, name) for name in _PREPARED_STATE}
            swap(stack, loader, **state)
        protected: dict[int, nn.Module] = {}

        def protect(root: nn.Module, _: Any) -> None:
            if id(root) in protected:
                return
            for module in root.modules():
                if id(module) not in protected:
                    protected[id(module)] = module
                    keep_buffers(stack, module)
                    # FSDP2 would go on computing with the weights that it gathered.
                    if reshard := getattr(module, "reshard", None):
                        stack.callback(reshard)
            if on_root is not None:
                on_root(stack, root)

        stack.enter_context(nn.modules.module.register_module_forward_pre_hook(protect))
        # A compiled graph would hide its modules, and allows only one backward pass.
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield


@contextmanager
def another_draw(loader: Any, number: int) -> Iterator[None]:
    """Meanwhile a loader that draws at random draws anew, and otherwise for each `number`."""
    with untouched(loader):
        if hasattr(loader, "end_of_dataloader"):
            loader.iteration += number
        for _ in range(number):
            random.random()
            np.random.random()
            torch.rand(2, device="cpu")
            for generator in _generators(loader):
                torch.rand(2, generator=generator, device=generator.device)
        yield


def _generators(source: Any, depth: int = 3) -> list[torch.Generator]:
    """Those of a loader and of its samplers, which may be wrapped in others."""
    own = getattr(source, "generator", None)
    found = [own] if isinstance(own, torch.Generator) else []
    for name in ("sampler", "batch_sampler") if depth else ():
        if (inner := getattr(source, name, None)) is not None:
            found += _generators(inner, depth - 1)
    return found
