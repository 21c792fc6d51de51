"""Picks each constraint's controller from the user's settings."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeGuard

from torch_sdd import _checks
from torch_sdd._constraints.constraint import Constraint
from torch_sdd._duals.controller import Controller
from torch_sdd._duals.paper import Paper
from torch_sdd._duals.pi.controller import Automatic
from torch_sdd._duals.pi.ratios import Ratio
from torch_sdd._duals.rules import DualRule, resolve_rule
from torch_sdd._duals.schedules import ConstantPenalty, DoublingPenalty, Schedule
from torch_sdd.rates import Recall
from torch_sdd.rates._rate import Comparison


class Settings(NamedTuple):
    """Those arguments of `ConstrainedOptimizer` that are not about the blocks."""

    dual: Any
    rho: Any
    anchor: bool | None
    smoothing: bool | None = None
    process_group: Any = False
    on_nonfinite: str = "raise"
    total_steps: int | None = None


def controllers(
    constraints: dict[str, Constraint],
    settings: Settings,
    full_batch: Callable[[DualRule, Schedule | None, bool], Controller[Any, Any]] | None,
) -> dict[str, Controller[Any, Any]]:
    """`full_batch` makes automatic mode's controller under a line search or LBFGS."""
    anchor, smoothing = settings.anchor, settings.smoothing
    for argument, flag in (("anchor", anchor), ("smoothing", smoothing)):
        if flag is not None and not isinstance(flag, bool):
            raise TypeError(f"{argument} must be True, False or None, got {flag!r}")
    if full_batch and smoothing:
        raise ValueError(
            "smoothing=True changes the function between the evaluations that a line search or "
            "LBFGS compares. Leave smoothing at None."
        )
    shared_rule, shared_schedule = resolve_rule(settings.dual), _schedule(settings.rho, "rho")
    chosen: dict[str, Controller[Any, Any]] = {}
    for name, constraint in constraints.items():
        rule, schedule, argument = shared_rule, shared_schedule, f"rho of constraint {name!r}"
        if constraint.dual is not None:
            rule = resolve_rule(constraint.dual, f"dual of constraint {name!r}")
        if constraint.rho is not None:
            schedule = _schedule(constraint.rho, argument)
        anchored = schedule is None if anchor is None else anchor
        smoothed = schedule is None if smoothing is None else smoothing
        if schedule is not None and not anchored and not smoothed:
            chosen[name] = Paper(rule, schedule)
        elif isinstance(schedule, DoublingPenalty):
            raise ValueError(
                f"constraint {name!r} has a DoublingPenalty, whose restarts belong to the "
                "paper's method. Leave anchor and smoothing at None."
            )
        elif full_batch:
            chosen[name] = full_batch(rule, schedule, anchored)
        elif schedule is None and anchored and _may_be_scarce(constraint):
            chosen[name] = Ratio(rule, None, anchored, smoothed, name=name, constraint=constraint)
        else:
            chosen[name] = Automatic(rule, schedule, anchored, smoothed)
        if schedule is not None:
            chosen[name].rho_at(0, argument)
    return chosen


def _may_be_scarce(constraint: Constraint) -> TypeGuard[Comparison]:
    if not isinstance(constraint, Comparison):
        return False
    is_recall = isinstance(constraint._rate, Recall) and not constraint._is_band
    return is_recall or constraint._rate._denominator_has_decisions


def _schedule(rho: Any, argument: str) -> Schedule | None:
    return rho if rho is None or callable(rho) else ConstantPenalty(_checks.number(argument, rho))
