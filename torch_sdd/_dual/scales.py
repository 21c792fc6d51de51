"""The problem's own units, as running geometric means of what the probes measure.

For a component with gradient J, the *unit* |∇f| / |J| is the multiplier at which it pushes as
hard as the loss, counting the loss only in the tensors that J reaches. Its *gain*
is how far it moves in a step under a unit force at lr = 1.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_sdd._constraints.observation import Reading
from torch_sdd._constraints.pooling import ratio
from torch_sdd._dual.control import Probe
from torch_sdd._dual.window import State

FEW = 16  # Up to this many components are measured one by one; more share one scale.
_EARLY_ROUNDS = 8
_ALIKE = 1.7  # Components whose motion differs from the typical by less than this count as alike.
_SETTLED = 100.0  # How far below its peak the loss's gradient is followed.
_RATE = 0.4  # The weight of a new measurement.


def is_due(step: int) -> bool:
    """At powers of 2 at first, then every 48 steps, and in the end every 96."""
    return step & (step - 1) == 0 if step < 48 else step % (48 if step < 480 else 96) == 0


def start(zeros: Tensor, indexed: bool) -> State:
    slots = zeros.new_zeros(len(zeros) if len(zeros) <= FEW and not indexed else 1)
    scalar = zeros.new_zeros(())
    state = dict.fromkeys(("log_length", "log_gain", "probes", "age"), slots)
    sizes = {"motion": scalar, "relative": scalar + 1, "rounds": 0}
    return state | dict.fromkeys(("log_objective", "log_peak", "objective_probes"), scalar) | sizes


def unit(state: State) -> Tensor:
    """0 until the constraint has shown a gradient. A loss that has shown none counts as 1."""
    ratio_of_lengths = (state["log_objective"] - state["log_length"]).exp()
    return ratio_of_lengths * state["probes"].any() / state["relative"]


def gain(state: State) -> Tensor:
    return state["log_gain"].exp() * state["relative"].square()


def is_shared(state: State) -> bool:
    return len(state["probes"]) == 1


def measure(state: State, reading: Reading, residual: Tensor, probe: Probe) -> State:
    """Probe this batch, and return the entries of `state` that change."""
    seen = reading.seen
    changed: State = {"rounds": state["rounds"] + 1}
    if is_shared(state):
        if reading.indices is None and len(residual) > 1 and 2 <= state["rounds"] < _EARLY_ROUNDS:
            changed |= _relative_sizes(state)
        relative = (state | changed)["relative"]
        covers, table = _probe_together(residual, relative, seen, probe)
    else:
        covers, table = _probe_in_turn(state, residual, seen, probe)
    # A gradient of 0 tells nothing about scale, and its logarithm is left out.
    objective, length, gains, overlap = table.T
    logs = torch.stack([objective, length / overlap, gains], 1).log()
    found = logs.isfinite()
    logs = logs.nan_to_num(0.0, 0.0, 0.0)

    objective_probes = state["objective_probes"] + found[0, 0]
    rate = found[0, 0] * objective_probes.reciprocal().clamp(_RATE, 1.0)
    changed["objective_probes"] = objective_probes
    level = torch.lerp(state["log_objective"], logs[0, 0], rate)
    # A loss that has settled while the constraint was idle will resist again once it is not.
    peak = torch.where(objective_probes > 1, torch.maximum(state["log_peak"], level), level)
    changed["log_objective"] = torch.maximum(level, peak - math.log(_SETTLED))
    changed["log_peak"] = peak

    covers = covers * found[:, 1:].all(1, keepdim=True)
    hit = covers.sum(0)
    probes = state["probes"] + hit
    again, known = hit * state["probes"].sign(), probes.sign()
    old = torch.stack([state["log_length"], state["log_gain"]])
    change = (logs[:, 1:, None] * covers[:, None]).sum(0) - old
    # A gradient that was flat and has steepened is believed at once, to within a factor of e.
    # Too strong a push would stay in Adam's denominator for the rest of the run.
    own = torch.maximum(change * probes.reciprocal().clamp(_RATE, 1.0), change - 1)
    # Scales drift together, so components that were not probed follow those that were.
    common = _RATE * ratio((change * again).sum(1, keepdim=True), again.sum())
    new = old + torch.where(hit > 0, own, common)
    new = torch.where(known > 0, new, ratio((new * known).sum(1, keepdim=True), known.sum()))
    changed["log_length"], changed["log_gain"] = new
    return changed | {"probes": probes, "age": (state["age"] + 1) * (1 - hit)}


def _probe_in_turn(
    state: State, residual: Tensor, seen: Tensor | None, probe: Probe
) -> tuple[Tensor, Tensor]:
    """Every component at first, then two at a time: the unknown, the active, the longest ago."""
    active = (residual != 0) | (state["anchor"] != 0)
    need = (state["age"] + 1) * (1 + 3 * active) * (1 + 15 * (state["probes"] == 0))
    picks = (need if seen is None else need * seen).topk(2 if state["rounds"] else len(need))
    directions = _one_hot(picks.indices, residual)
    return directions, probe(list(directions))


def _relative_sizes(state: State) -> State:
    """Tell the units of many components apart by how much each moves in the first steps."""
    motion = state["motion"] + state["noise"]
    moved = motion > 0
    logs = torch.where(moved, motion.log() / 2, 0.0)
    logs = (logs - ratio(logs.sum(), moved.sum())) * moved
    return {"motion": motion, "relative": F.softshrink(logs, math.log(_ALIKE)).exp()}


def _probe_together(
    residual: Tensor, relative: Tensor, seen: Tensor | None, probe: Probe
) -> tuple[Tensor, Tensor]:
    """The most violated component; and all at once, since alike components add up their gains."""
    residual = (residual if seen is None else residual * seen) / relative
    need = residual.abs() if seen is None else torch.where(seen, residual.abs(), -1.0)
    directions = [_one_hot(need.argmax()[None], residual)[0]]
    if len(residual) > 1:
        directions.append(ratio(residual, residual.norm()))
    table = probe([direction / relative for direction in directions])
    table[0, 2] = table[:, 2].nan_to_num(0.0).max()
    return residual.new_ones(1, 1), table[:1]


def _one_hot(picks: Tensor, like: Tensor) -> Tensor:
    return like.new_zeros(len(picks), len(like)).scatter_(1, picks[:, None], 1.0)
