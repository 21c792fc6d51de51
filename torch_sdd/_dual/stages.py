"""When a stage ends: in full-batch automatic mode, and in the paper's Algorithm 2."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torch_sdd._constraints.observation import Reading
from torch_sdd._dual.schedules import DoublingPenalty
from torch_sdd._dual.staged import StagedControl
from torch_sdd._dual.track import Track

_ACCURACY = 0.1  # A stage is solved once its gradient is this share of what its end would add.
_PROGRESS = 0.25  # The share of the violation that may outlast a stage without raising ρ.
_PATIENCE = 30  # The steps after which the first slow stage is cut short.


def after_step(
    tracks: Mapping[str, Track],
    readings: Mapping[str, Reading],
    stationarity: list[list[Tensor]],
    steps: int,
    memory: dict[str, Any],
    restore: Callable[[float], bool],
) -> None:
    """End a stage, where one is due, by replacing the tracks' states."""
    if any(isinstance(track.control, StagedControl) for track in tracks.values()):
        _end_automatic_stage(tracks, readings, math.hypot(*_per_block(stationarity)), memory)
    due = [
        (track, schedule)
        for track in tracks.values()
        if isinstance(schedule := track.control.schedule, DoublingPenalty)
        and schedule(steps) != schedule(steps - 1)
    ]
    if due:
        _double(due, tracks, readings, max(_per_block(stationarity)), steps, restore)


def _per_block(stationarity: list[list[Tensor]]) -> list[float]:
    return [math.hypot(*map(float, norms)) for norms in stationarity]


def _end_automatic_stage(
    tracks: Mapping[str, Track],
    readings: Mapping[str, Reading],
    stationarity: float,
    memory: dict[str, Any],
) -> None:
    """Only marks the end: the next reading, which is h at the new point, carries it out."""
    staged, pulls = [], []
    for name, track in tracks.items():
        if isinstance(track.control, StagedControl) and track.state is not None:
            staged.append((track, track.state))
            pulls.append(
                track.control.pull(track.view(track.state, readings[name]), readings[name])
            )
    memory["age"] = memory.get("age", 0) + 1
    if memory["age"] == 1:
        # A stage that made no progress may have been solved too loosely to show any.
        lagged = any(state["lagged"] for _, state in staged)
        floor = max(torch.finfo(state["dual"].dtype).eps for _, state in staged) ** 0.5
        memory["accuracy"] = max(memory["accuracy"] / 10, floor) if lagged else _ACCURACY
    pull, slope = math.hypot(*pulls), max(float(state["objective"]) for _, state in staged)
    patience = memory.get("patience", _PATIENCE)
    tol = memory.get("tol", 0.0)  # `solve` says what accuracy is enough.
    loosely = stationarity <= _ACCURACY * pull
    closely = stationarity <= max(memory["accuracy"] * pull, _ACCURACY * slope)
    if stationarity <= tol / 2 or (loosely and (closely or memory["age"] >= patience)):
        ending = "solved"
    elif memory["age"] >= patience:
        ending, memory["patience"] = "slow", 1.25 * patience
    else:
        return
    left = max(state["left"] for _, state in staged)
    bar = _PROGRESS * left if memory.get("stages") else math.inf
    memory.update(age=0, stages=memory.get("stages", 0) + 1)
    for track, state in staged:
        enough = tol / 4 / math.sqrt(len(staged) * len(state["dual"]))
        track.state = state | {"ending": ending, "bar": bar, "enough": enough}


def _double(
    due: list[tuple[Track, DoublingPenalty]],
    tracks: Mapping[str, Track],
    readings: Mapping[str, Reading],
    stationarity: float,
    steps: int,
    restore: Callable[[float], bool],
) -> None:
    """Hold ρ for good if the stage ended ε-stationary, and otherwise restart."""
    gaps, components = [], 0
    for name, track in tracks.items():
        assert track.state is not None
        reading = readings[name]
        gap = track.control.residual(track.view(track.state, reading), reading)
        gaps.append(float((gap if reading.seen is None else gap * reading.seen).norm()))
        components += len(gap)
    gap_norm, allowed = math.hypot(*gaps), math.inf
    for track, schedule in due:
        state = track.state
        assert state is not None
        if state["held"] or max(gap_norm, stationarity) <= schedule.tol:
            track.state = state | {"held": True}
        else:
            track.state = state | {"dual": torch.zeros_like(state["dual"]), "restart": True}
            allowed = min(allowed, math.sqrt(schedule.slack / schedule(steps)))
    if gap_norm > allowed:
        # The restart is an aid: where it fails, the next stage starts from the last iterate.
        with suppress(NotImplementedError):
            restore(allowed / math.sqrt(components))
