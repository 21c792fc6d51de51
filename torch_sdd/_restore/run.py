"""Moving the weights onto the constraints, or leaving them exactly as they were."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._autodiff import graph
from torch_sdd._control.watchdog import ConstraintWarning
from torch_sdd._problem.declare import Constraint, measure
from torch_sdd._problem.observation import Measurement
from torch_sdd._problem.statistics import Ranks
from torch_sdd._restore.gauss_newton import GaussNewton
from torch_sdd._restore.linearise import Linearisation
from torch_sdd._search.flat import FlatBlocks
from torch_sdd._sharding import is_sharded

Inputs = Callable[[], Mapping[str, Any]] | None
_EXAMPLE = 'as in `lambda: {"logits": model(x), "groups": groups}`'


@dataclass(frozen=True)
class Restoration:
    """What `restore_feasibility` did. It is true on success.

    Attributes:
        success: Whether every violation is now within `tol`.
        violation: The worst violation at the weights as they now are.
        distance: How far the weights moved, in the Euclidean norm; 0 on failure.
        steps: The number of Gauss-Newton steps taken.
        message: What happened and, on failure, what to try.
    """

    success: bool
    violation: float
    distance: float
    steps: int
    message: str

    def __bool__(self) -> bool:
        return self.success

    def __repr__(self) -> str:
        return (
            f"Restoration(success={self.success}, violation={self.violation:.3g}, "
            f"distance={self.distance:.3g}, steps={self.steps})\n  {self.message}"
        )


def restore_feasibility(
    constraints: Mapping[str, Constraint],
    groups: list[dict[str, Any]],
    inputs: Inputs,
    tol: float,
    ranks: Ranks,
) -> Restoration:
    """`attempt`, with a warning if it fails."""
    result = attempt(constraints, groups, inputs, tol, ranks)
    if not result:
        _checks.warn(f"restore_feasibility failed. {result.message}", ConstraintWarning)
    return result


@torch.no_grad()
def attempt(
    constraints: Mapping[str, Constraint],
    groups: list[dict[str, Any]],
    inputs: Inputs,
    tol: float,
    ranks: Ranks,
) -> Restoration:
    """Bring every violation under `tol`. On failure or an exception, nothing has changed."""
    tol = _checks.number("tol", tol, above=0)
    _check_inputs(constraints, inputs)
    if not constraints:
        return Restoration(True, 0.0, 0.0, 0, "There are no constraints.")
    weights = FlatBlocks(groups)
    _check_weights(weights, ranks)
    origin, result = weights.read(), None
    solver = GaussNewton(constraints, partial(_measure, constraints, inputs), weights, ranks, tol)
    try:
        # A compiled graph allows neither a second backward pass nor a double one.
        with torch.compiler.set_stance("force_eager"):
            result = _run(solver, weights, origin, tol)
        return result
    finally:
        if not result:
            weights.write(origin)


def _run(solver: GaussNewton, weights: FlatBlocks, origin: Tensor, tol: float) -> Restoration:
    at = solver.look()
    names, before = list(at.measurements), solver.violation(at)
    if not math.isfinite(before) or not origin.isfinite().all():
        message = "A constraint or a weight is NaN or infinite. Check the inputs and the weights."
        return Restoration(False, before, 0.0, 0, message)
    if before <= tol and weights.contains(origin):
        return Restoration(True, before, 0.0, 0, "The constraints were already met.")
    _check_paths(at, solver.violations(at) > tol, weights)

    sparse = _outside_penalties_zeros(weights, origin)
    for free in [sparse] if sparse.all() else [sparse, torch.ones_like(sparse)]:
        solver.free = free
        at = solver.descend(solver.look(origin))
        if solver.violation(at) <= tol:
            at = solver.shorten(at, origin)
            after, distance = solver.violation(at), float((at.point - origin).norm())
            message = f"The violation went from {before:.3g} to {after:.3g}."
            if free is not sparse:
                message += " Weights that a penalty held at zero had to move."
            return Restoration(True, after, distance, solver.steps, message)

    worst = names[int(solver.violations(at).argmax())]
    advice = (
        "The constraints may be infeasible near these weights, or tol too small for their "
        "precision: raise tol, or train for longer first."
        if solver.steps
        else "No step lowered it. Its gradient may be zero here, or the constraints infeasible; "
        "check too that `inputs` runs the model anew on each call, without dropout."
    )
    message = (
        f"Constraint {worst!r} stopped at a violation of {solver.violation(at):.3g}, above "
        f"tol={tol:g}, so the weights are unchanged. {advice}"
    )
    return Restoration(False, before, 0.0, solver.steps, message)


def _outside_penalties_zeros(weights: FlatBlocks, point: Tensor) -> Tensor:
    """0 for the weights that a penalty such as L1 has set to zero, and 1 for the rest."""
    parts = [
        torch.ones_like(part) if block.operator is None or block.operator.is_set else part != 0
        for block, part in weights.by_block(point)
    ]
    return torch.cat([part.to(point) for part in parts])


def _measure(constraints: Mapping[str, Constraint], inputs: Inputs) -> dict[str, Measurement]:
    given: object = {} if inputs is None else inputs()
    if not isinstance(given, Mapping):
        raise TypeError(
            f"inputs must return a dict of the constraints' inputs, {_EXAMPLE}, "
            f"but returned {type(given).__name__}."
        )
    found = measure(constraints, given)
    for name in constraints.keys() - found.keys():
        raise ValueError(
            f"constraint {name!r} returned None, so there is nothing to restore it by. Give "
            "inputs on which it is measured."
        )
    return found


def _check_inputs(constraints: Mapping[str, Constraint], inputs: object) -> None:
    if inputs is not None and not callable(inputs):
        raise TypeError(
            f"inputs must be a function, got {type(inputs).__name__}. The model has to run again "
            f"after each move, {_EXAMPLE}."
        )
    for name, constraint in constraints.items():
        if inputs is None and constraint._required:
            raise TypeError(
                f"constraint {name!r} takes {constraint._required}, but inputs is None. Pass a "
                f"function that computes them on the full data, {_EXAMPLE}."
            )


def _check_weights(weights: FlatBlocks, ranks: Ranks) -> None:
    if not weights.params:
        raise ValueError("restore_feasibility has nothing to move: every parameter is frozen.")
    if any(map(is_sharded, weights.params)):
        raise NotImplementedError(
            "restore_feasibility does not support sharded (FSDP) parameters. Load the weights "
            "into an unsharded model, and restore that."
        )
    if ranks.count > 1:
        own = weights.read()
        mean = ranks.sum(own / ranks.count)
        differs = ~torch.isclose(own, mean, rtol=1e-4, atol=1e-30, equal_nan=True)
        if ranks.sum(differs.sum()):
            raise RuntimeError(
                "restore_feasibility found different weights on different ranks. Wrap the model "
                "in DDP, or pass process_group=False if the ranks train separate models."
            )


def _check_paths(at: Linearisation, unmet: Tensor, weights: FlatBlocks) -> None:
    for (name, measurement), needed in zip(at.measurements.items(), unmet, strict=True):
        weight = measurement.weight
        seen_here = weight is None or weight.any()
        if needed and seen_here and not graph.depends_on(measurement.value, weights.params):
            raise ValueError(
                f"constraint {name!r} has no gradient path to the optimizer's parameters. "
                "`inputs` must run the model itself, without no_grad or .detach()."
            )
