"""Keeps the constraints from throwing the weights away under a step such as SGD's.

Large multipliers make the Lagrangian steeper than the loss for which the learning rate was
chosen. Adam's steps are bounded anyway, but SGD's are not. Scaling the whole gradient down
leaves the resting points where they are.
"""

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sdd._arrays import as_tensor
from torch_sdd._autodiff import graph, metric, norms
from torch_sdd._control import constants
from torch_sdd._sharding import local
from torch_sdd._step.pack import Pack, Proposal


def tame(base: Optimizer, lengths: list[list[Tensor]], proposals: dict[Pack, Proposal]) -> None:
    """While automatic mode pushes, shrink `.grad`, whose `lengths` are given, if need be."""
    # A prox penalty would not be scaled with the gradient, and the resting point would shift.
    if any(group.get("prox") is not None for group in base.param_groups):
        return
    for pack, proposal in proposals.items():
        if (usual := pack.controller.loss_gradient(proposal.view.shared)) is not None:
            return _shrink(base, lengths, usual, as_tensor(proposal.force).any())


def _shrink(
    base: Optimizer, lengths: list[list[Tensor]], loss_gradient: float, pushed: Tensor
) -> None:
    params = graph.trainable(base)
    lr = max(g["lr"] / (1 - metric.momentum(g)) for g in base.param_groups)
    excess = lr * (norms.total([x for block in lengths for x in block]) - loss_gradient)
    weights = norms.total(norms.norms([p.detach() for p in params]))
    # Weights near 0 get a share of the step that the loss takes.
    room = constants.CONSTANTS.reach * (weights + lr * loss_gradient)
    scale = torch.where(pushed.to(excess.device) & (excess > room), room / excess, 1.0)
    for p in params:
        if p.grad is not None:
            local(p.grad).mul_(scale.to(p.device))
