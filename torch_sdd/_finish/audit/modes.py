"""Putting a model into the state in which it is deployed, for the length of a pass."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress

import torch
from torch import nn

from torch_sdd import _checks
from torch_sdd._compat.sharding import local
from torch_sdd._rollback import swap

_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
_DEVICE_TYPES = ("cpu", "cuda", "mps", "xpu")


def current_casts() -> dict[str, torch.dtype]:
    """The precision of each type of device on which autocast is on."""
    types = filter(torch.is_autocast_enabled, _DEVICE_TYPES)
    return {device: torch.get_autocast_dtype(device) for device in types}


@contextmanager
def autocast(casts: Mapping[str, torch.dtype], enabled: bool = True) -> Iterator[None]:
    """Turn those casts on or off, with no cached cast of a weight let in or out.

    A cached one is stale once the weight has moved, and has no graph if it was made without one.
    """
    with ExitStack() as stack:
        for device, dtype in casts.items():
            stack.enter_context(torch.autocast(device, dtype, enabled))
        torch.clear_autocast_cache()
        stack.callback(torch.clear_autocast_cache)
        yield


def deploy(stack: ExitStack, root: nn.Module, for_gradients: bool) -> None:
    """Call `root.train(False)`, which a module may have overridden, until `stack` closes."""
    if any(module.training for module in root.modules()):
        with ExitStack() as undo:
            changed_weights = _train_false(undo, root)
            # An adapter that was merged into its layer, or frozen, would get no gradient.
            if not (for_gradients and changed_weights):
                stack.enter_context(undo.pop_all())
    if root.training:
        for module in root.modules():
            swap(stack, module, training=False)
    for module in root.modules() if torch.is_grad_enabled() else ():
        if isinstance(module, nn.RNNBase):  # cuDNN has no backward pass for it in eval mode.
            swap(stack, module, training=True, dropout=0.0)


def warn_of_training_mode(root: nn.Module) -> None:
    for module in root.modules():
        drops_out = "Dropout" in type(module).__name__ and getattr(module, "p", None)
        if module.training and (drops_out or isinstance(module, _BATCH_NORMS)):
            _checks.warn(
                f"restore_feasibility is running a {type(module).__name__} in training mode, so "
                "the constraints may not hold in eval mode. Call model.eval(), or pass loader=.",
            )


def _train_false(undo: ExitStack, root: nn.Module) -> bool:
    """Returns whether that changed or froze any weights.

    An override that goes there and back need not end where it began, if only by rounding. So what
    it changes is noted: its module's attributes, and the weights of that one and its children.
    """
    overriding = [module for module in root.modules() if type(module).train is not nn.Module.train]
    # Transformers' own override touches no weight, and a copy of its head can be large.
    unknown = [m for m in overriding if type(m).train.__module__ != "transformers.modeling_utils"]
    owners = [owner for module in unknown for owner in (module, *module.children())]
    params = {id(p): p for owner in owners for p in owner.parameters(recurse=False)}
    weights = [
        (p, local(p.data).clone(), p.requires_grad)
        for p in params.values()
        if not nn.parameter.is_lazy(p)
    ]
    attributes = [(module, dict(vars(module))) for module in overriding]
    last = undo.enter_context(ExitStack())  # Closes after the modes have been set again.
    undo.callback(_set_modes, [(module, module.training) for module in root.modules()])
    _train(root, False)
    for module, before in attributes:
        changed = {name: x for name, x in before.items() if vars(module).get(name) is not x}
        last.callback(vars(module).update, changed)
    changes_weights = False
    for param, values, trains in weights:
        if param.requires_grad != trains or not torch.equal(local(param.data), values):
            last.callback(_put_back, param, values, trains)
            changes_weights = True
    return changes_weights


def _put_back(param: nn.Parameter, values: torch.Tensor, trains: bool) -> None:
    local(param.data).copy_(values)  # Through `.data`, so that a graph can still use it.
    param.requires_grad_(trains)


def _set_modes(modes: list[tuple[nn.Module, bool]]) -> None:
    """Parents come first, since each call reaches all that is below it."""
    for module, mode in modes:
        if module.training != mode:
            _train(module, mode)
            module.training = mode


def _train(module: nn.Module, mode: bool) -> None:
    # An exported module refuses the call, and in some classes `train` is a training loop.
    with suppress(NotImplementedError, TypeError):
        module.train(mode)
