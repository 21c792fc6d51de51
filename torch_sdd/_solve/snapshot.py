"""Everything that is known at one point, and the test of ε-stationarity."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_sdd._constraints.pooling import merge_repeats
from torch_sdd._dual.staged import StagedControl
from torch_sdd._lagrangian import Lagrangian
from torch_sdd._pending import Batch
from torch_sdd._primal import certificate, gradient_norms, graph
from torch_sdd._primal.flat import FlatBlocks
from torch_sdd._solve.objective import Objective


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A point, its multipliers and its residuals.

    Attributes:
        violations: The norm of each constraint's violation.
        slackness: The norm of h, counting an inequality's slack as far as its multiplier is not 0.
        dual: |μ|.
        pull: About the sum of |λ_k ∇h_k|, in automatic mode; otherwise 0.
        slope: |∇f|.
    """

    x: Tensor
    objective: float
    violations: dict[str, float]
    slackness: float
    stationarity: float
    multipliers: dict[str, Tensor]
    dual: float
    pull: float
    slope: float

    @property
    def violation(self) -> float:
        return math.hypot(*self.violations.values())

    @property
    def error(self) -> float:
        """The least ε for which the point is ε-stationary; infinite if anything is NaN."""
        figures = self.violation, self.slackness, self.stationarity
        return max(figures) if math.isfinite(sum(figures) + self.objective) else math.inf


@torch.no_grad()
def take(
    lagrangian: Lagrangian, batch: Batch, objective: Objective, weights: FlatBlocks
) -> Snapshot:
    """The snapshot at the present weights, to which `batch`, `objective` and `.grad` belong."""
    violations, multipliers, forces, gaps, duals, pull = {}, {}, {}, [], [], 0.0
    for name, entry in batch.entries.items():
        control, reading, view = lagrangian.tracks[name].control, entry.reading, entry.view
        force = view["multiplier"] if control.for_minibatches else control.force(view, reading)
        gap = control.region.residual(reading.level, force, 1.0, reading.seen)
        if reading.seen is not None:
            force, gap = force * reading.seen, gap * reading.seen
        violations[name] = float(control.region.violation(reading.level, reading.seen).norm())
        gaps.append(float(gap.norm()))
        duals.append(float(view["dual"].norm()))
        if isinstance(control, StagedControl):
            pull += float(force.abs().double().cpu() @ view["norm"].double().cpu())
        forces[name] = force
        if reading.indices is not None:
            force = force.new_zeros(view["shape"]).index_copy_(0, reading.indices, force)
        multipliers[name] = force.reshape(view["shape"]).clone()

    gradient = weights.gradient()
    if any(track.control.for_minibatches for track in lagrangian.tracks.values()):
        gradient = _lagrangian_gradient(lagrangian, forces, objective, weights)
    x = weights.read()
    parts = list(weights.by_block(x, gradient))
    residuals = [certificate.residual(b, point, slope, weights.eps) for b, point, slope in parts]
    grads = [grad for grad in objective.grads if grad is not None]
    return Snapshot(
        x=x,
        objective=float(objective.value) + sum(block.value(point) for block, point, _ in parts),
        violations=violations,
        slackness=math.hypot(*gaps),
        stationarity=math.hypot(*map(float, residuals)),
        multipliers=multipliers,
        dual=math.hypot(*duals),
        pull=pull,
        slope=float(gradient_norms.total(gradient_norms.norms(grads))),
    )


def _lagrangian_gradient(
    lagrangian: Lagrangian, forces: dict[str, Tensor], objective: Objective, weights: FlatBlocks
) -> Tensor:
    """∇f + ∇hᵀλ, for a control whose step is driven by something other than its λ."""
    total = weights.join(objective.grads)
    with torch.enable_grad():
        for name, measurement in lagrangian.measure({}).items():
            share = merge_repeats(measurement.reading).to_local(forces[name])
            grads = graph.gradients(measurement.value, share, weights.params, opaque=False)
            total = total + weights.join(grads)
    return total
