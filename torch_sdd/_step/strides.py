"""How far an adaptive base of unknown class moves a weight, which may be far from its lr."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.weak import WeakIdKeyDictionary

from torch_sdd._autodiff import metric
from torch_sdd._sharding import whole
from torch_sdd.prox._operator import lift

_WATCHED = 4096
_NEAR = 8.0  # A base whose longest step is at least lr over this is taken at its word.

longest: WeakIdKeyDictionary = WeakIdKeyDictionary()
"""Each parameter's longest step so far, at a learning rate of 1."""
_before: WeakIdKeyDictionary = WeakIdKeyDictionary()


def start(base: Optimizer, params: Sequence[Tensor]) -> None:
    """Before the base's step: note some of the weights, if its steps need measuring."""
    for param in params if _is_measured(base) else ():
        _before[param] = _watched(param).clone()


def finish(params: Sequence[Tensor], lr: Tensor | float) -> None:
    """After the base's step: see how far they have moved. A rate of 0 shows nothing."""
    for param in params if _before else ():
        if (before := _before.pop(param, None)) is not None and len(before):
            stride = before.sub_(_watched(param)).abs_().amax().div_(lr).nan_to_num_(0.0, 0.0)
            longest[param] = torch.maximum(stride, longest.get(param, stride))


def step_size(base: Optimizer, group: Mapping[str, Any]) -> Tensor | float:
    """About how far an adaptive base moves a weight in a step."""
    lr = metric.readable(group["lr"])
    found = [longest[p] for p in group["params"] if p in longest] if _is_measured(base) else []
    if not found:
        return lr
    most = torch.stack([x.to(found[0].device) for x in found]).amax()
    # A prox step that is too short only slows the approach to rest. One too long wipes weights out.
    return lr * metric.readable(torch.where((most == 0) | (most * _NEAR > 1), 1.0, most))


def _is_measured(base: Optimizer) -> bool:
    return not metric.is_known(base) and metric.is_adaptive(base)


def _watched(param: Tensor) -> Tensor:
    flat = whole(param.detach()).reshape(-1)
    return lift(flat[:: len(flat) // _WATCHED | 1])
