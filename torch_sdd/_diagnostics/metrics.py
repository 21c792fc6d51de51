"""Where each constraint stands, as flat numbers for a logger."""

import math
from collections.abc import Mapping

import numpy as np

from torch_sdd._constraints.constraint import Constraint
from torch_sdd._constraints.region import Zero
from torch_sdd._diagnostics.residuals import Residuals
from torch_sdd._duals.pack import Standing
from torch_sdd._host import quietly
from torch_sdd.rates._rate import Comparison


@quietly
def metrics(
    constraints: Mapping[str, Constraint], standings: Mapping[str, Standing], residuals: Residuals
) -> dict[str, float]:
    """A figure that `TensorBoardLogger` writes too has the same name here."""
    found = {}
    for name, standing in standings.items():
        if name not in residuals.violation:
            continue
        found[f"constraints/{name}/average"] = _average(constraints[name], standing)
        found[f"constraints/{name}/violation"] = residuals.violation[name]
        found[f"constraints/{name}/average_violation"] = residuals.average_violation[name]
        multiplier = standing.duals.multiplier
        if multiplier.size == 1:
            found[f"duals/{name}/multiplier"] = float(multiplier.sum())
        else:
            found[f"duals/{name}/multiplier_max"] = float(abs(multiplier).max())
        found[f"duals/{name}/rho"] = residuals.rho[name]
    return found


def _average(constraint: Constraint, standing: Standing) -> float:
    """The worst component's recent mean: a rate in the units of its bound, or else h."""
    region, seen = constraint._region, standing.state.history.count > 0
    excess = region.excess(standing.average, seen)
    badness = abs(excess) if isinstance(region, Zero) else excess
    worst = int(np.where(seen, badness, -math.inf).argmax())
    if not isinstance(constraint, Comparison):
        return float(excess[worst])
    bound = float(constraint._limits(standing.slot.shape)[worst])
    return bound + float(-excess[worst] if constraint._relation == ">=" else excess[worst])
