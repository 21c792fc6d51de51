"""How fast the base optimizer moves the weights: its learning rates, and its step as measured."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sdd._autodiff.graph import dense_gradient, trainable
from torch_sdd._sharding import local

_SAMPLE = 4096  # About how many weights are watched.
_RATE = 0.1  # The weight of a new step. The means must span the memory of a base's momentum.


class Pace(NamedTuple):
    """Replaced once a step.

    Attributes:
        peaks: Each block's largest learning rate so far.
        sampled: The rates as last read, which stand in for those on an accelerator.
        motion: For a base of unknown class, the running means of some weights' gradients, and
            of their steps at a learning rate of 1.
    """

    peaks: tuple[float, ...] = ()
    sampled: tuple[float, ...] = ()
    motion: Tensor | None = None

    def updated(self, base: Optimizer, *, may_wait: bool = False) -> "Pace":
        """With each block's learning rate as it is now. None counts as 1.

        A rate on an accelerator is read only if `may_wait`.
        """
        rates, known = [], self.sampled
        for k, group in enumerate(base.param_groups):
            if type(lr := group.get("lr")) is not float:
                if isinstance(lr, Tensor) and not (lr.is_cpu or may_wait):
                    lr = known[k] if k < len(known) else 0.0
                lr = 1.0 if lr is None else float(lr)
            rates.append(lr)
        if tuple(rates) == known:
            return self
        peaks = (*map(max, rates, self.peaks), *rates[len(self.peaks) :])
        return Pace(peaks, tuple(rates), self.motion)

    def after(self, base: Optimizer, before: Tensor) -> "Pace":
        """With the step that `base` has taken since `watch` returned `before`."""
        lr = max(self.updated(base).sampled)
        if not lr > 0:
            return self
        new = torch.stack([before[0], (before[1] - watch(base)[1]) / lr])
        old = self.motion
        fits = old is not None and old.shape == new.shape
        return self._replace(
            motion=old.to(new).lerp(new, _RATE) if old is not None and fits else new
        )

    def response(self) -> float:
        """The measured step for each unit of gradient, at a learning rate of 1; NaN if unknown."""
        if self.motion is None:
            return math.nan
        gradient, step = torch.linalg.vector_norm(self.motion, dim=1).tolist()
        return step / gradient if gradient else math.nan


def watch(base: Optimizer) -> Tensor:
    """Evenly spaced weights' gradients, and below them those weights."""
    params = trainable(base)
    # An odd stride does not keep to one column of a matrix whose width is a power of 2.
    every, rows = sum(local(p).numel() for p in params) // _SAMPLE | 1, []
    for p in params:
        pair = torch.stack([local(x).detach().reshape(-1)[::every] for x in (dense_gradient(p), p)])
        pair = torch.view_as_real(pair).flatten(1) if pair.is_complex() else pair
        rows.append(pair.to(params[0].device, torch.promote_types(pair.dtype, torch.float32)))
    return torch.cat(rows, 1)
