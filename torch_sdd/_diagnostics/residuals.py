"""The report on the latest step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor
from torch.optim import Optimizer

from torch_sdd._autodiff import norms
from torch_sdd._constraints.constraint import Constraint
from torch_sdd._duals.pack import Proposal, Standing
from torch_sdd._host import quietly
from torch_sdd._primal.sweeps import Stationarity, block_name


@dataclass(frozen=True)
class Residuals:
    """Where training stood when the latest step was taken.

    Attributes:
        step: The number of steps taken; skipped ones do not count.
        violation: For each constraint, its worst component's violation on that step's batch,
            or on the last batch that measured it. One that was never measured is left out.
        average_violation: The same for the mean of about the last 100 batches, or the last
            fifth of fewer than 500. This is the figure to watch when batches are noisy. An indexed
            constraint takes each component's last reading.
        tol: The tolerance of each constraint that has one.
        rho: Each constraint's penalty ρ; the largest, where components have their own.
        stationarity: For each block, the norm of ∇K plus the subgradient that its prox gave.
        potential: K + Σ g_i, plus ω/(2ρ) |μ|² under SDD. None if the optimizer never saw the
            loss, which it does through `augment` or a closure.
    """

    step: int = 0
    violation: dict[str, float] = field(default_factory=dict)
    average_violation: dict[str, float] = field(default_factory=dict)
    tol: dict[str, float] = field(default_factory=dict)
    rho: dict[str, float] = field(default_factory=dict)
    stationarity: dict[str, float] = field(default_factory=dict)
    potential: float | None = None

    def __repr__(self) -> str:
        potential = "" if self.potential is None else f", potential {self.potential:.6g}"
        lines = [f"Residuals at step {self.step}{potential}"]
        for name, violation in self.violation.items():
            tol = f", tol {self.tol[name]:.3g}" if name in self.tol else ""
            lines.append(
                f"  {name}: violation {violation:.3g} (average "
                f"{self.average_violation[name]:.3g}{tol}), rho {self.rho[name]:.3g}"
            )
        lines += [f"  {name}: stationarity {norm:.3g}" for name, norm in self.stationarity.items()]
        return "\n".join(lines)


class Record(NamedTuple):
    """What the latest step was taken on. Its report is worked out only if it is asked for."""

    losses: list[float]
    proposals: list[Proposal]
    regulariser: list[Tensor]
    stationarity: Stationarity

    @quietly
    def report(
        self,
        step: int,
        base: Optimizer,
        constraints: Mapping[str, Constraint],
        standings: Mapping[str, Standing],
    ) -> Residuals:
        penalty, in_batch = 0.0, {}
        for proposal in self.proposals:
            duals, reading = proposal.duals, proposal.reading
            penalty += float(proposal.penalty())
            penalty += float(proposal.controller.rule._potential(duals.dual, duals.rho))
            for name, span in reading.spans.items():
                seen = None if reading.seen is None else reading.seen[span]
                if span.stop > span.start and (seen is None or seen.any()):
                    in_batch[name] = reading.value[span], seen
        violation, average, rho = {}, {}, {}
        for name, standing in standings.items():
            region, history = constraints[name]._region, standing.state.history
            h, seen = in_batch.get(name, (history.last, history.count > 0))
            violation[name] = float(region.violation(h, seen).max())
            average[name] = float(region.violation(standing.average, history.count > 0).max())
            rho[name] = standing.rho
        stationarity, potential = self.by_block(base), self.potential(penalty)
        return Residuals(step, violation, average, {}, rho, stationarity, potential)

    def potential(self, penalty: float) -> float | None:
        """f + Σ g_i + `penalty`, which is all that the constraints and their duals add."""
        if not self.losses:
            return None
        loss = sum(self.losses) / len(self.losses)
        return math.fsum(map(float, self.regulariser)) + penalty + loss

    def by_block(self, base: Optimizer) -> dict[str, float]:
        """The stationarity, under each block's name; with its number if that name is taken."""
        found: dict[str, float] = {}
        blocks = zip(base.param_groups, self.stationarity, strict=False)
        for index, (group, parts) in enumerate(blocks):
            name = block_name(index, group)
            found[f"{name}_{index}" if name in found else name] = float(norms.total(parts))
        return found
