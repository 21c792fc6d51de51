"""Picks each constraint's control from the user's settings."""

from typing import Any

from torch_sdd import _checks
from torch_sdd._constraints.declare import Constraint
from torch_sdd._dual.automatic import AutomaticControl
from torch_sdd._dual.control import Control, FixedControl
from torch_sdd._dual.rules import resolve_rule
from torch_sdd._dual.schedules import ConstantPenalty, DoublingPenalty, Schedule
from torch_sdd._dual.staged import StagedControl
from torch_sdd._dual.track import Track


def make_tracks(
    constraints: dict[str, Constraint],
    *,
    dual: Any,
    rho: Any,
    anchor: bool | None,
    smoothing: bool | None,
    full_batch: bool,
) -> dict[str, Track]:
    for argument, flag in (("anchor", anchor), ("smoothing", smoothing)):
        if flag is not None and not isinstance(flag, bool):
            raise TypeError(f"{argument} must be True, False or None, got {flag!r}")
    if full_batch and smoothing:
        raise ValueError(
            "smoothing=True changes the function between the evaluations that a line search or "
            "LBFGS compares. Leave smoothing at None."
        )
    shared_rule, shared_schedule = resolve_rule(dual), _schedule(rho, "rho")
    tracks = {}
    for name, constraint in constraints.items():
        rule, schedule = shared_rule, shared_schedule
        if constraint.dual is not None:
            rule = resolve_rule(constraint.dual, f"dual of constraint {name!r}")
        if constraint.rho is not None:
            schedule = _schedule(constraint.rho, f"rho of constraint {name!r}")
        anchored = schedule is None if anchor is None else anchor
        smoothed = schedule is None if smoothing is None else smoothing
        settings = (name, constraint._region, rule, schedule)
        control: Control
        if schedule is not None and not anchored and not smoothed:
            control = FixedControl(*settings)
        elif isinstance(schedule, DoublingPenalty):
            raise ValueError(
                f"constraint {name!r} has a DoublingPenalty, whose restarts belong to the "
                "paper's method. Leave anchor and smoothing at None."
            )
        elif full_batch:
            control = StagedControl(*settings, anchored=anchored)
        else:
            control = AutomaticControl(*settings, anchored=anchored, smoothed=smoothed)
        if schedule is not None:
            control.scheduled_rho(0)
        tracks[name] = Track(name, constraint, control)
    return tracks


def _schedule(rho: Any, argument: str) -> Schedule | None:
    return rho if rho is None or callable(rho) else ConstantPenalty(_checks.number(argument, rho))
