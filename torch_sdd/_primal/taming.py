"""Keeps the constraints from throwing the weights away under a step such as SGD's.

Large multipliers make the Lagrangian steeper than the loss for which the learning rate was
chosen. Adam's steps are bounded anyway, but SGD's are not. Scaling the whole gradient down
leaves the resting points where they are.
"""

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sdd._primal import gradient_norms, graph, metric
from torch_sdd._sharding import local

REACH = 0.05  # How far the constraints may move the weights in a step, as a share of their norm.
_LEAST = 0.1  # For weights near 0: as a share of the step that the loss takes.


def applies_to(base: Optimizer) -> bool:
    # A prox penalty would not be scaled with the gradient, and the resting point would shift.
    return not metric.is_adaptive(base) and all(g.get("prox") is None for g in base.param_groups)


def tame(base: Optimizer, norms: list[list[Tensor]], loss_gradient: Tensor) -> None:
    """Shrink `.grad`, whose `norms` are given, if it exceeds the loss's own by too much."""
    params = graph.trainable(base)
    lr = max(g["lr"] / (1 - metric.momentum(g)) for g in base.param_groups)
    length = gradient_norms.total([norm for block in norms for norm in block])
    weights = gradient_norms.total(gradient_norms.norms([p.detach() for p in params]))
    excess = lr * (length - loss_gradient)
    room = REACH * weights + _LEAST * lr * loss_gradient
    scale = torch.where(excess > room, room / excess, 1.0)
    for p in params:
        if p.grad is not None:
            local(p.grad).mul_(scale.to(p.device))
