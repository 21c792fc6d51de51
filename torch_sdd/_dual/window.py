"""Running statistics of a constraint's readings.

Readings are set aside as they come and summarised a window at a time, which keeps the ordinary
step down to a handful of tensor operations.
"""

from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torch_sdd._constraints.observation import Reading
from torch_sdd._constraints.pooling import ratio

State = dict[str, Any]

MEMORY = 100  # Steps that the running means look back over.
SHORT_MEMORY = 32  # The same for the noise, which must fade as fast as a transient does.
_OUTLIER = 30.0  # How many times larger than all the others in its window a reading may be.
SLICE = 1 << 15  # Components summarised at once, so that the temporaries stay in the CPU's cache.
_STATISTICS = ("average", "noise", "mass", "before", "before_weight", "pairs")


class Window(NamedTuple):
    """The last few readings: their mean, and how many ordinary batches stand behind it."""

    mean: Tensor
    batches: Tensor
    steps: int


def start(zeros: Tensor) -> State:
    """`mass` is the mean weight of a batch, and `noise` the variance of such a batch's reading."""
    return {"recent": (), "summarised": 0} | dict.fromkeys(_STATISTICS, zeros)


def length(step: int) -> int:
    """The steps in a window: few at first, while the problem changes fastest."""
    return 1 if step < 8 else 8 if step < 256 else 16


def is_due(step: int) -> bool:
    return step % length(step) == 0


def push(state: State, reading: Reading, step: int) -> Window | None:
    """Add a reading to `state`, and summarise the window if it is complete."""
    state["recent"] = recent = (*state["recent"], (reading.level, reading.weight))
    if not is_due(step):
        return None
    # On an accelerator, more kernel launches would cost more than slices save.
    sliced = reading.level.is_cpu and len(reading.level) > SLICE
    found = _summarise_in_slices(state) if sliced else _summarise(state)
    window = Window(found.pop("mean"), found.pop("batches"), len(recent))
    state.update(found, recent=(), summarised=state["summarised"] + len(recent))
    return window


def _summarise_in_slices(state: State) -> dict[str, Tensor]:
    own = {key: state[key] for key in ("recent", "summarised", *_STATISTICS)}
    slices = [itemgetter(slice(k, k + SLICE)) for k in range(0, len(state["before"]), SLICE)]
    pieces = [_summarise(tree_map_only(Tensor, cut, own)) for cut in slices]
    return {key: torch.cat([piece[key] for piece in pieces]) for key in pieces[0]}


def _summarise(state: State) -> dict[str, Tensor]:
    """The window's mean and batches, and the statistics that follow, component by component."""
    recent = state["recent"]
    steps = len(recent)
    ones = torch.ones_like(state["before"])
    levels = torch.stack([state["before"], *(level for level, _ in recent)])
    weights = torch.stack([state["before_weight"], *(ones if w is None else w for _, w in recent)])
    if steps > 1:
        levels = _without_outlier(levels, state["noise"])
    largest = torch.finfo(levels.dtype).max ** 0.4  # Their squares must not overflow.
    levels.clamp_(-largest, largest)
    rate = steps / min(state["summarised"] + steps, MEMORY)

    total = weights[1:].sum(0)
    mean = ratio((levels[1:] * weights[1:]).sum(0), total)
    mass = torch.lerp(state["mass"], total / steps, rate)
    batches = ratio(total, mass)
    average = torch.lerp(state["average"], mean, (batches * (rate / steps)).clamp_(max=1))

    # Successive differences cancel the drift and leave the noise. Readings of weights v and w
    # differ by a variance of (1/v + 1/w) times that of one row.
    harmonic = (weights[1:] * weights[:-1] / (weights[1:] + weights[:-1])).nan_to_num_(0.0)
    fresh = harmonic.sign().sum(0)
    pairs = torch.add(fresh, state["pairs"], alpha=1 - steps / SHORT_MEMORY)
    variance = ratio((levels.diff(dim=0).square_() * harmonic).sum(0), fresh * mass)
    noise = torch.lerp(state["noise"], variance, ratio(fresh, pairs))

    last = {"before": levels[-1].clone(), "before_weight": weights[-1].clone()}
    running = {"average": average, "noise": noise, "mass": mass, "pairs": pairs}
    return {"mean": mean, "batches": batches} | running | last


def _without_outlier(levels: Tensor, noise: Tensor) -> Tensor:
    """Cut one wild reading down, or it would pass for noise for hundreds of steps."""
    sizes = levels.abs()
    # The second largest size. If it is 0, the readings are rare events and the largest stands.
    others = sizes.scatter(0, sizes.max(0, keepdim=True).indices, 0.0).amax(0)
    limit = torch.where(others > 0, _OUTLIER * (others + noise.sqrt()), torch.inf)
    return levels.clamp(-limit, limit)
