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
import operator
from collections.abc import Iterable

from torch.optim import Optimizer

from torch_sdd._autodiff import metric, norms
from torch_sdd._compat import torch_private
from torch_sdd._compat.sharding import local
from torch_sdd._duals.controller import Clock
from torch_sdd._duals.pack import Proposal
from torch_sdd._duals.pi import timetable
from torch_sdd._duals.pi.controller import Automatic
from torch_sdd._duals.pi.state import Scales
from torch_sdd._host import nowhere
from torch_sdd._tensors import with_prox


def clip(
    base: Optimizer, lengths: norms.Lengths, proposals: Iterable[Proposal], clock: Clock
) -> None:
    """Under SGD, shrink `.grad` if the force would add too long a step to the loss's own."""
    proposal = _measuring(proposals)
    if proposal is None or nowhere(proposal.force) or with_prox(base.param_groups):
        return
    assert isinstance(proposal.controller, Automatic)
    scales: Scales = proposal.view.shared.scales
    # How far a steady gradient of length 1 moves each group in a step.
    strides = [lr / (1 - beta) for lr, beta in zip(clock.rates, clock.momenta, strict=True)]
    loss_step = scales.loss_gradient * math.hypot(*map(operator.mul, strides, scales.loss_shares))

    def excess(by_group: list[float]) -> float:
        return math.hypot(*map(operator.mul, strides, by_group)) - loss_step

    # Weights near 0 get a share of the step that the loss takes.
    radius = proposal.controller.tuned.clip_radius
    least_room = radius * (lengths.least_weights + loss_step)
    # Bounds settle most steps, and spare a sparse table a sort and a pass over its weights.
    if excess(lengths.most_by_group) > least_room and excess(lengths.by_group) > least_room:
        room = radius * (lengths.weights() + loss_step)
        if (length := excess(lengths.by_group)) > room:
            _scale(base, room / length)


def ramp(
    base: Optimizer, lengths: norms.Lengths, proposals: Iterable[Proposal], clock: Clock
) -> None:
    """Under Adam and its kin, scale `.grad` by min(1, r · clip(|∇f| / mean |g|, floor, 1)).

    r grows geometrically from `ramp_start`.
    """
    proposal = _measuring(proposals) if clock.adaptive else None
    if proposal is None or proposal.view.shared.scales.started_at is None:
        return
    assert isinstance(proposal.controller, Automatic)
    shared, tuned = proposal.view.shared, proposal.controller.tuned
    progress = clock.step / timetable.horizon(0, clock, tuned)
    scale = tuned.ramp_start * math.exp(tuned.ramp_growth * min(progress, 1.0))
    is_over = progress >= 1 or scale * tuned.ramp_floor >= 1
    if is_over or not metric.ignores_scale(base):
        return
    if math.isnan(shared.gradient_norm) and clock.step != shared.scales.started_at:
        return  # It begins with the force or never: Adam would remember the pushes before it.
    length = lengths.total
    # Dividing by this batch's own length would mute the batches that carry a rare group's force.
    mean = shared.gradient_norm + tuned.smoothing * (length - shared.gradient_norm)
    mean = mean if math.isfinite(mean) else length
    proposal.view = proposal.view._replace(shared=shared._replace(gradient_norm=mean))
    if mean > shared.scales.loss_gradient:
        # A deeper cut would leave Adam's denominator so small that later steps were far too long.
        scale *= max(shared.scales.loss_gradient / mean, tuned.ramp_floor)
    if scale < 1:
        _scale(base, scale)


def _scale(base: Optimizer, factor: float) -> None:
    grads = [p.grad for group in base.param_groups for p in group["params"]]
    torch_private.scale_all([local(grad) for grad in grads if grad is not None], factor)


def _measuring(proposals: Iterable[Proposal]) -> Proposal | None:
    """The first update by a controller that has measured the loss's gradient."""
    for proposal in proposals:
        if isinstance(proposal.controller, Automatic) and proposal.view.shared.scales.loss_gradient:
            return proposal
    return None
