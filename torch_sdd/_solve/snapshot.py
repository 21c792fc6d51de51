"""Everything that is known at one point, and the test of ε-stationarity."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_sdd._arrays import as_tensor, on_host
from torch_sdd._autodiff import graph, norms
from torch_sdd._problem.statistics import merge_repeats
from torch_sdd._search import certificate
from torch_sdd._search.flat import FlatBlocks
from torch_sdd._solve.objective import Objective
from torch_sdd._step.pending import Batch
from torch_sdd._step.transaction import Transaction


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A point, its multipliers and its residuals.

    Attributes:
        violations: The norm of each constraint's violation.
        slackness: The norm of h, counting an inequality's slack as far as its multiplier is not 0.
        dual: |μ|.
        pull: About the sum of |λ_k ∇h_k|, in automatic mode; otherwise 0.
        slope: |∇f|.
        forces: The multipliers of the components that were read, flat.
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
    forces: dict[str, Tensor]

    @property
    def violation(self) -> float:
        return math.hypot(*self.violations.values())

    @cached_property
    def multiplier(self) -> float:
        """|λ|."""
        return math.hypot(*(float(tensor.norm()) for tensor in self.multipliers.values()))

    @property
    def error(self) -> float:
        """The least ε for which the point is ε-stationary; infinite if anything is NaN."""
        figures = self.violation, self.slackness, self.stationarity
        return max(figures) if math.isfinite(sum(figures) + self.objective) else math.inf


@torch.no_grad()
def take(
    transaction: Transaction, batch: Batch, objective: Objective, weights: FlatBlocks
) -> Snapshot:
    """The snapshot at the present weights, to which `batch`, `objective` and `.grad` belong."""
    violations, multipliers, forces, gaps, duals, pull = {}, {}, {}, [], [], 0.0
    for pack, proposal in batch.proposals.items():
        own, sample, layout = pack.proposed(proposal), proposal.sample, proposal.source.layout
        force = own.multiplier if pack.controller.for_minibatches else own.force(sample)
        force = sample.where_seen(force, 0.0)
        gap = sample.where_seen(sample.region.residual(sample.level, force, 1.0, sample.seen), 0.0)
        force = as_tensor(force)
        gaps.append(float(as_tensor(gap).norm()))
        duals.append(float(as_tensor(own.dual).norm()))
        if own.length is not None:
            pull += float(on_host(force.abs()) @ on_host(own.length))
        violation = sample.region.violation(proposal.reading.level, proposal.reading.seen)
        for name, span in proposal.spans.items():
            violations[name], forces[name], slot = (
                float(violation[span].norm()),
                force[span],
                layout.slots[name],
            )
            indices = layout.unpack(proposal.reading, proposal.spans, name).indices
            whole = (
                force[span]
                if indices is None
                else force.new_zeros(slot.size).index_copy_(0, indices, force[span])
            )
            multipliers[name] = whole.to(slot.dtype, copy=True).view(slot.shape)

    gradient = weights.gradient()
    if any(pack.controller.for_minibatches for pack in transaction.packs):
        gradient = _lagrangian_gradient(forces, objective, weights)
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
        multipliers={n: multipliers[n] for n in transaction.reader.constraints if n in multipliers},
        dual=math.hypot(*duals),
        pull=pull,
        slope=float(norms.total(norms.norms(grads))),
        forces=forces,
    )


@torch.enable_grad()
def residuals(objective: Objective, weights: FlatBlocks, at: Snapshot) -> tuple[Tensor, Tensor]:
    """h and ∇f + ∇hᵀλ at the present weights, with the multipliers of `at`."""
    objective()
    gradient = _lagrangian_gradient(at.forces, objective, weights)
    levels = [m.reading.level.to(gradient) for m in objective.constraints({}).values()]
    return torch.cat([gradient[:0], *levels]), gradient


def _lagrangian_gradient(
    forces: dict[str, Tensor], objective: Objective, weights: FlatBlocks
) -> Tensor:
    """∇f + ∇hᵀλ, where `.grad` holds something else."""
    total = weights.join(objective.grads)
    with torch.enable_grad():
        for name, measurement in objective.constraints({}).items():
            share = merge_repeats(measurement.reading).to_local(forces[name])
            grads = graph.gradients(measurement.value.reshape(-1), share, weights.params)
            total = total + weights.join(grads)
    return total
