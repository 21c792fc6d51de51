"""The report on the latest step."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch.optim import Optimizer

from torch_sdd._autodiff import norms
from torch_sdd._problem.observation import Reading
from torch_sdd._step.sweep import block_name
from torch_sdd._step.transaction import Transaction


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


def block_names(base: Optimizer) -> list[str]:
    """Each block's name, with its number if an earlier block has the same."""
    names: list[str] = []
    for index, group in enumerate(base.param_groups):
        name = block_name(index, group)
        names.append(f"{name}_{index}" if name in names else name)
    return names


@torch.no_grad()
def collect(transaction: Transaction) -> Residuals:
    latest, constraints = transaction.latest, transaction.reader.constraints
    tol = {name: c.tol for name, c in constraints.items() if c.tol is not None}
    if latest is None or isinstance(latest, Residuals):
        return replace(latest or Residuals(), tol=tol)
    potential = math.fsum(map(float, latest.regulariser))
    readings: dict[str, Reading] = {}
    for pack, proposal in latest.proposals.items():
        duals, layout = pack.proposed(proposal), proposal.source.layout
        potential += float(pack.penalty(proposal))
        potential += float(pack.controller.rule._potential(duals.dual, duals.rho))
        readings |= {n: layout.unpack(proposal.reading, proposal.spans, n) for n in layout.slots}
    violation, average, rho = {}, {}, {}
    for name, standing in transaction.standings().items():
        region, history = constraints[name]._region, standing.history
        level, known = history.last, history.count > 0
        seen, reading = known, readings.get(name)
        if reading and (len(reading.level) if reading.seen is None else reading.seen.any()):
            level, seen = reading.level, reading.seen
        violation[name] = float(region.violation(level, seen).max())
        average[name] = float(region.violation(standing.average, known).max())
        rho[name] = standing.rho
    losses = [float(loss) for loss in latest.losses]
    blocks = zip(block_names(transaction.base), latest.stationarity, strict=False)
    stationarity = {name: float(norms.total(parts)) for name, parts in blocks}
    total = potential + sum(losses) / len(losses) if losses else None
    return Residuals(transaction.steps, violation, average, tol, rho, stationarity, total)
