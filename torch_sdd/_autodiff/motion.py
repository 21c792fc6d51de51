"""How fast the base optimizer moves the weights: its learning rates, and its step as measured.

A base of unknown class has no formula for its step, so a sample of its weights is watched.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sdd._autodiff import metric
from torch_sdd._compat.sharding import local, whole
from torch_sdd._tensors import Group, lift, trainable

_WATCHED = 4096  # About how many weights are watched.
_BLEND = 0.1  # The weight of a new step. The means must span the memory of a base's momentum.
_NEAR = 8.0  # A base whose longest step is at least lr over this is taken at its word.


def sample(tensor: Tensor, count: int, among: int | None = None) -> Tensor:
    """A copy of evenly spaced entries, real and in float32 or better.

    They are about `count`, or this tensor's share of that, if it is one of `among` entries.
    """
    tensor = local(tensor.detach())
    # An odd stride does not keep to one column of a matrix whose width is a power of 2.
    stride = (among or tensor.numel()) // count | 1
    flat = _every(stride, tensor.coalesce()) if tensor.is_sparse else tensor.reshape(-1)[::stride]
    return torch.view_as_real(flat).flatten().clone() if flat.is_complex() else lift(flat).clone()


def _every(stride: int, sparse: Tensor) -> Tensor:
    """`sparse.to_dense().view(-1)[::stride]`, without the dense tensor."""
    wanted, values = torch.arange(0, sparse.numel(), stride, device=sparse.device), sparse.values()
    if not values.numel():
        return values.new_zeros(len(wanted))
    starts = sparse.indices()[0]  # Becomes where each stored slice begins in the dense tensor.
    for index, size in zip(sparse.indices()[1:], sparse.shape[1:], strict=False):
        starts = starts * size + index
    width = values[0].numel()
    starts = starts * width
    at = (torch.searchsorted(starts, wanted, right=True) - 1).clamp_(min=0)
    offset = wanted - starts[at]
    within = offset.clamp(0, width - 1)
    return values.reshape(-1, width)[at, within] * (within == offset)


class Pace(NamedTuple):
    """Replaced once a step."""

    peaks: tuple[float, ...] = ()
    rates: tuple[float, ...] = ()  # Each block's learning rate, and `peaks` its largest so far.
    # For a base of unknown class, the running means of some weights' gradients, and below them, of
    # their steps at a learning rate of 1.
    motion: Tensor | None = None

    def updated(self, base: Optimizer, from_device: Mapping[int, float]) -> "Pace":
        """With the rates as they are now. `from_device` has the last read of `rates_on_device`."""
        rates = []
        for block, group in enumerate(base.param_groups):
            lr = group.get("lr")
            if block in from_device and isinstance(lr, Tensor):
                lr = from_device[block]
            rates.append(1.0 if lr is None else float(lr))
        if tuple(rates) == self.rates:
            return self
        peaks = (*map(max, rates, self.peaks), *rates[len(self.peaks) :])
        return Pace(peaks, tuple(rates), self.motion)

    def after_step(self, base: Optimizer, before: tuple[Tensor, Tensor]) -> "Pace":
        """With the step that `base` has taken since `watch` returned `before`."""
        if not max(self.rates) > 0:
            return self
        (gradients, start), end = before, torch.cat(_watched_weights(base))
        motion = torch.stack([gradients, (start - end) / max(self.rates)])
        if self.motion is not None and self.motion.shape == motion.shape:
            motion = self.motion.to(motion).lerp(motion, _BLEND)
        return self._replace(motion=motion)

    def response(self) -> float:
        """The measured step for each unit of gradient, at a learning rate of 1; NaN if unknown."""
        if self.motion is None:
            return math.nan
        gradient, step = torch.linalg.vector_norm(self.motion, dim=1).tolist()
        return step / gradient if gradient else math.nan


def rates_on_device(base: Optimizer) -> dict[int, Tensor]:
    """The blocks' learning rates that only a transfer can tell."""
    found = {}
    for block, group in enumerate(base.param_groups):
        if not getattr(group.get("lr"), "is_cpu", True):
            found[block] = lift(group["lr"]).reshape(1)
    return found


def watch(base: Optimizer) -> tuple[Tensor, Tensor]:
    """A sample of the gradients, and of the weights that they belong to."""
    params = trainable(base.param_groups)
    size, device = sum(local(p).numel() for p in params), params[0].device
    gradients, found = [], _watched_weights(base)
    for param, weights in zip(params, found, strict=True):
        if param.grad is None:
            gradients.append(torch.zeros_like(weights))
        else:
            gradients.append(sample(param.grad, _WATCHED, size).to(device))
    return torch.cat(gradients), torch.cat(found)


def _watched_weights(base: Optimizer) -> list[Tensor]:
    params = trainable(base.param_groups)
    size = sum(local(p).numel() for p in params)
    return [sample(p, _WATCHED, size).to(params[0].device) for p in params]


class Strides:
    """How far such a base moves a weight, which may be far from its lr. It sizes a prox step."""

    def __init__(self, base: Optimizer) -> None:
        self._base = base
        self.longest: dict[Tensor, Tensor] = {}  # Each parameter's step, at a learning rate of 1.

    def watch(self, groups: list[Group]) -> dict[Tensor, Tensor]:
        """Before the base's step: some of the weights, if its steps need measuring."""
        if metric.is_known(self._base) or not metric.is_adaptive(self._base):
            return {}
        return {p: sample(whole(p.detach()), _WATCHED) for p in trainable(groups) if p.numel()}

    def record(self, groups: list[Group], before: dict[Tensor, Tensor]) -> None:
        """After it: see how far they have moved. A rate of 0 shows nothing."""
        if not before:
            return
        after = self.watch(groups)
        for group in groups:
            for param in filter(after.__contains__, group["params"]):
                move = (before[param] - after[param]).abs().amax()
                stride = (move / metric.readable(group["lr"])).nan_to_num(0.0, 0.0)
                self.longest[param] = torch.maximum(stride, self.longest.get(param, stride))

    def step_size(self, group: Group) -> Tensor | float:
        """About how far an adaptive base moves a weight in a step."""
        lr = metric.readable(group["lr"])
        found = [self.longest[p] for p in group["params"] if p in self.longest]
        if not found:
            return lr
        most = torch.stack([x.to(found[0].device) for x in found]).amax()
        # A prox step that is too short only slows the run. One too long wipes weights out.
        return lr * metric.readable(torch.where((most == 0) | (most * _NEAR > 1), 1.0, most))
