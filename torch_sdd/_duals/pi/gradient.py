"""The length of the gradient that the base optimizer is given. Its direction is never changed.

Under SGD, large multipliers make the Lagrangian steeper than the loss for which the learning rate
was chosen, so `clip` keeps them from throwing the weights away.

Adam and its kin bound their steps, but remember each gradient's square for about 1,000 steps. A
hard early push would then slow the loss for the whole of a fine-tune. So `ramp` keeps early
gradients short, and lets them grow to their full length over the horizon.

Neither moves a resting point, unless something else pulls on the weights and is not scaled with
the gradient. So neither is used with a prox, nor `ramp` with coupled weight decay.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sdd._autodiff import metric, norms
from torch_sdd._compat import torch_private
from torch_sdd._compat.sharding import local
from torch_sdd._duals.controller import Clock
from torch_sdd._duals.pack import Proposal
from torch_sdd._duals.pi import timetable
from torch_sdd._duals.pi.controller import Automatic
from torch_sdd._duals.pi.state import Scales
from torch_sdd._tensors import trainable


def clip(base: Optimizer, lengths: list[list[Tensor]], proposals: Iterable[Proposal]) -> None:
    """Under SGD, shrink `.grad` if the force would add too long a step to the loss's own.

    `lengths` are the norms of each group's gradients.
    """
    proposal = _measuring(proposals)
    if proposal is None or not proposal.force.any():
        return
    if any(group.get("prox") is not None for group in base.param_groups):
        return
    assert isinstance(proposal.controller, Automatic)
    scales: Scales = proposal.view.shared.scales
    # How far a steady gradient of length 1 moves each group in a step.
    strides = [g["lr"] / (1 - metric.damped_momentum(g)) for g in base.param_groups]
    steps = [stride * x for stride, block in zip(strides, lengths, strict=True) for x in block]
    loss_steps = [a * b for a, b in zip(strides, scales.loss_shares, strict=False)]
    loss_step = scales.loss_gradient * sum(step * step for step in loss_steps) ** 0.5
    params = trainable(base.param_groups)
    weights = norms.total(norms.norms([p.detach() for p in params]))
    # Weights near 0 get a share of the step that the loss takes.
    room = proposal.controller.tuned.clip_radius * (weights + loss_step)
    excess = norms.total(steps) - loss_step
    scale = torch.where(excess > room, room / excess, 1.0)
    for p in params:
        if p.grad is not None:
            local(p.grad).mul_(scale.to(p.device))


def ramp(
    base: Optimizer,
    lengths: list[list[Tensor]],
    length: float | None,
    proposals: Iterable[Proposal],
    clock: Clock,
) -> None:
    """Under Adam and its kin, scale `.grad` by min(1, r · clip(|∇f| / mean |g|, floor, 1)).

    r grows geometrically from `ramp_start`. `length` is |g|, if it has been read from the device.
    """
    proposal = _measuring(proposals)
    if proposal is None or proposal.view.shared.scales.started_at is None:
        return
    assert isinstance(proposal.controller, Automatic)
    shared, tuned = proposal.view.shared, proposal.controller.tuned
    progress = clock.step / timetable.horizon(0, clock, tuned)
    if progress >= 1 or not metric.ignores_scale(base):
        return
    if math.isnan(shared.gradient_norm) and clock.step != shared.scales.started_at:
        return  # It begins with the force or never: Adam would remember the pushes before it.
    if length is None:
        length = float(norms.total([x for block in lengths for x in block]))
    # Dividing by this batch's own length would mute the batches that carry a rare group's force.
    mean = shared.gradient_norm + tuned.smoothing * (length - shared.gradient_norm)
    mean = mean if math.isfinite(mean) else length
    proposal.view = proposal.view._replace(shared=shared._replace(gradient_norm=mean))
    scale = tuned.ramp_start * math.exp(tuned.ramp_growth * progress)
    if mean > shared.scales.loss_gradient:
        # A deeper cut would leave Adam's denominator so small that later steps were far too long.
        scale *= max(shared.scales.loss_gradient / mean, tuned.ramp_floor)
    if scale < 1:
        grads = [p.grad for group in base.param_groups for p in group["params"]]
        torch_private.scale_all([local(grad) for grad in grads if grad is not None], scale)


def _measuring(proposals: Iterable[Proposal]) -> Proposal | None:
    """The first update by a controller that has measured the loss's gradient."""
    for proposal in proposals:
        if isinstance(proposal.controller, Automatic) and proposal.view.shared.scales.loss_gradient:
            return proposal
    return None
