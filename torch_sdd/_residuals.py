"""The report on the latest step."""

import math
from dataclasses import dataclass, field

import torch

from torch_sdd._constraints.observation import Reading
from torch_sdd._iteration import Iteration
from torch_sdd._primal import gradient_norms
from torch_sdd._primal.sweep import block_name


@dataclass(frozen=True)
class Residuals:
    """Where training stood when the latest step was taken.

    Attributes:
        step: The number of steps taken; skipped ones do not count.
        violation: For each constraint, its worst component's violation on that step's batch.
        average_violation: The same for the mean of about the last 100 batches, which is the
            figure to watch when batches are noisy. An indexed constraint takes each
            component's last reading.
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


@torch.no_grad()
def collect(iteration: Iteration) -> Residuals:
    latest, lagrangian = iteration.latest, iteration.lagrangian
    tol = {name: c.tol for name, c in lagrangian.constraints.items() if c.tol is not None}
    if not latest:
        return Residuals(tol=tol)
    violation, average, rho = {}, {}, {}
    potential = math.fsum(map(float, latest["regulariser"]))
    for name, track in lagrangian.tracks.items():
        assert track.state is not None
        reading, control = Reading(*latest["readings"][name]), track.control
        violation[name] = float(control.region.violation(reading.level, reading.seen).max())
        average[name] = float(track.average_violation().max())
        rho[name] = float(torch.as_tensor(track.state["rho"], dtype=torch.float64).max())
        view = track.view(track.state, reading)
        potential += float(control.penalty(view, reading))
        potential += float(control.rule._potential(view["dual"], view["rho"]))
    losses = [float(loss) for loss in latest["losses"]]
    blocks = zip(iteration.sweep.base.param_groups, latest["stationarity"], strict=False)
    stationarity = {
        block_name(index, group): float(gradient_norms.total(norms))
        for index, (group, norms) in enumerate(blocks)
    }
    total = potential + sum(losses) / len(losses) if losses else None
    return Residuals(lagrangian.steps, violation, average, tol, rho, stationarity, total)
