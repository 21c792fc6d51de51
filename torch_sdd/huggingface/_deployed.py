"""Reading the constraints on the model as it is deployed, while its loss trains with dropout.

A second forward pass, in eval mode and without a graph, gives the outputs their values. Their
gradient still flows through the training pass, so there is no second backward pass.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from copy import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from transformers import GradientCheckpointingLayer


def random_state(device: torch.device) -> list[Tensor]:
    """Dropout of any kind changes it, whether it is a module or a kernel's argument."""
    if device.type == "cpu":
        return [torch.get_rng_state()]
    return [torch.get_rng_state(), torch.get_device_module(device).get_rng_state(device)]


def uses_batch_statistics(module: nn.Module) -> bool:
    return getattr(module, "track_running_stats", False)


@contextmanager
def eval_mode(model: nn.Module) -> Iterator[None]:
    """As Trainer sets it, for the whole model."""
    was_training = model.training
    if was_training:
        model.eval()
    try:
        yield
    finally:
        if was_training:
            model.train()


@contextmanager
def eval_mode_in_calls(model: nn.Module) -> Iterator[None]:
    """Meanwhile a constraint that runs the model itself runs it in eval mode.

    Between calls it must be in training mode, for a backward pass that recomputes a layer.
    """

    def before(*_: Any) -> None:
        model.eval()

    def after(*_: Any) -> None:
        model.train()

    with (
        model.register_forward_pre_hook(before),
        model.register_forward_hook(after, always_call=True),
    ):
        yield


@contextmanager
def checkpointing_in_eval_mode(model: nn.Module) -> Iterator[None]:
    """Meanwhile the layers that are checkpointed in training are in eval mode too."""
    with ExitStack() as stack:
        for layer in model.modules():
            if isinstance(layer, GradientCheckpointingLayer) and layer.gradient_checkpointing:
                checkpointed = partial(checkpoint, layer.forward, use_reentrant=False)
                replace_forward(stack, layer, checkpointed)
        yield


def replace_forward(stack: ExitStack, module: nn.Module, forward: Callable[..., Any]) -> None:
    """Until `stack` closes. A bound method that was left on the module would survive its copy."""
    if "forward" in vars(module):
        stack.callback(setattr, module, "forward", module.forward)
    else:
        stack.callback(delattr, module, "forward")
    module.forward = forward


def with_values(outputs: Any, deployed: Any) -> Any:
    """`outputs` with their own gradient and the values of `deployed`, wherever that has them."""
    if isinstance(outputs, Tensor):
        if not isinstance(deployed, Tensor) or deployed.shape != outputs.shape:
            return outputs
        # Adding the difference would round, and turn a logit of -inf into NaN.
        joined = outputs.clone()
        joined.detach().copy_(deployed)
        return joined
    if isinstance(outputs, dict) and isinstance(deployed, Mapping):
        mapped = copy(outputs)
        for name, part in outputs.items():
            mapped[name] = with_values(part, deployed.get(name))
        return mapped
    if type(outputs) in (list, tuple) and len(outputs) == len(deployed or ()):
        return type(outputs)(map(with_values, outputs, deployed))
    return outputs
