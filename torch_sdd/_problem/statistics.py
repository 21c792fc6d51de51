"""Pooling readings over micro-batches, repeated indices and ranks.

Sums and weights are pooled and divided last, so the result is the reading of the joined batch.
A ratio of sums, such as precision, pools in the same way with its denominator as the weight.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torch_sdd._arrays import ratio
from torch_sdd._problem.observation import Reading

_CAN_DISTRIBUTE = dist.is_available()


class Statistics(NamedTuple):
    """The parts of a reading that add up: Σ weight · level, Σ weight, and Σ stale weight."""

    sums: Tensor

    @classmethod
    def of(cls, reading: Reading) -> "Statistics":
        weight = torch.ones_like(reading.level) if reading.weight is None else reading.weight
        stale = torch.zeros_like(weight) if reading.stale is None else reading.stale
        return cls(torch.stack([weight * reading.level, weight, stale]))

    def added_into(self, slots: Tensor, size: int) -> "Statistics":
        """`size` components, of which component k here adds to number `slots[k]`."""
        return Statistics(self.sums.new_zeros(3, size).index_add_(1, slots, self.sums))

    def at(self, slots: Tensor) -> "Statistics":
        return Statistics(self.sums[:, slots])

    @property
    def mass(self) -> Tensor:
        """All the weight that has a gradient, whether fresh or stale."""
        return self.sums[1] + self.sums[2]

    def reading(self, indices: Tensor | None, sources: Sequence[Reading] = ()) -> Reading:
        """Without the weights that none of `sources`, if any are given, had."""
        total, weight, stale = self.sums
        weighted = not sources or any(r.weight is not None for r in sources)
        repeats = not sources or any(r.stale is not None for r in sources)
        return Reading(
            ratio(total, weight), weight if weighted else None, indices, stale if repeats else None
        )


class Pooled(NamedTuple):
    """A pooled reading, and how the local components map into it.

    Local component k is pooled component `position[k]`, of whose gradient it carries the
    fraction `share[k]`. None stands for the identity, and for 1.
    """

    reading: Reading
    position: Tensor | None = None
    share: Tensor | None = None

    def at_local(self, pooled: Tensor) -> Tensor:
        return pooled if self.position is None else pooled[self.position]

    def to_local(self, force: Tensor) -> Tensor:
        force = self.at_local(force)
        return force if self.share is None else force * self.share


def merge_repeats(reading: Reading) -> Pooled:
    """Give repeats of an index their joint reading, so that all of them write the same state."""
    if reading.indices is None:
        return Pooled(reading)
    # Unlike torch.unique, this keeps shapes independent of the data, and so needs no host read.
    slots = torch.searchsorted(reading.indices.sort().values, reading.indices)
    own = Statistics.of(reading)
    joint = own.added_into(slots, len(slots)).at(slots)
    return Pooled(joint.reading(reading.indices, [reading]), share=ratio(own.mass, joint.mass))


def join(readings: Sequence[Reading], batches: int) -> Reading:
    """One constraint's reading in a step of `batches` micro-batches, from those that took it.

    Its weight is that of a mean micro-batch, against which each one's force is sized.
    """
    parts = [Statistics.of(reading).sums for reading in readings]
    indices = [reading.indices for reading in readings if reading.indices is not None]
    if indices:
        every = Statistics(torch.cat(parts, 1)).reading(torch.cat(indices), readings)
        joint = merge_repeats(every).reading
    else:
        joint = Statistics(torch.stack(parts).sum(0)).reading(None, readings)
    if joint.weight is None and (indices or len(readings) == batches):
        return joint
    weight = torch.full_like(joint.level, len(readings)) if joint.weight is None else joint.weight
    return joint._replace(weight=weight if indices else weight / batches)


def scatter(readings: Sequence[Reading]) -> Tensor:
    """The variance of the joined reading, if these micro-batches were drawn at random."""
    totals, weights, _ = torch.stack([Statistics.of(reading).sums for reading in readings], 1)
    mass = weights.sum(0)
    squares = weights * (ratio(totals, weights) - ratio(totals.sum(0), mass)).square()
    return ratio(squares.sum(0), mass) / (len(readings) - 1)


class Ranks:
    """The processes that train one model together."""

    def __init__(self, group: Any) -> None:
        valid = group is None or group is False
        if not valid and not (_CAN_DISTRIBUTE and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                f"process_group must be a torch.distributed group, None or False, got {group!r}."
            )
        self.group = group

    @property
    def count(self) -> int:
        # Looked up on each use: frameworks may start the default group after the optimizer.
        if self.group is False or not (_CAN_DISTRIBUTE and dist.is_initialized()):
            return 1
        return dist.get_world_size(self.group)

    def sum(self, tensor: Tensor) -> Tensor:
        """Add `tensor` up over the ranks, in place."""
        if self.count > 1:
            dist.all_reduce(tensor, group=self.group)
        return tensor

    def gather(self, own: Any) -> list[Any]:
        """Each rank's small Python object."""
        found = [own] * self.count
        if self.count > 1:
            dist.all_gather_object(found, own, group=self.group)
        return found

    def pool(
        self, loss: Tensor, readings: Sequence[Reading], everywhere: Sequence[Tensor | None]
    ) -> tuple[Tensor, list[Pooled]]:
        """The mean loss and the pooled readings, in one collective.

        Args:
            loss: This rank's.
            readings: This rank's, of each packed vector.
            everywhere: For each vector that is read by index, a mask of its components that
                belong in every reading.
        """
        own = [Statistics.of(reading) for reading in readings]
        parts = [(loss.float() if loss.element_size() < 4 else loss).reshape(1)]
        for statistics, reading, mask in zip(own, readings, everywhere, strict=True):
            if mask is not None and reading.indices is not None:
                statistics = statistics.added_into(reading.indices, len(mask))
            parts.append(statistics.sums.view(-1).to(loss.device))
        loss, *totals = self.sum(torch.cat(parts)).split([len(part) for part in parts])
        pooled = []
        for mine, reading, mask, sums in zip(own, readings, everywhere, totals, strict=True):
            joint, indices, position = Statistics(sums.to(mine.sums).view(3, -1)), None, None
            mass = joint.mass
            if mask is not None and reading.indices is not None:
                indices = (mask | (joint.mass != 0)).nonzero().view(-1)
                position = torch.searchsorted(indices, reading.indices).clamp(max=len(indices) - 1)
                mass, joint = joint.mass[reading.indices], joint.at(indices)
            # Data parallelism averages gradients over the ranks, which `count` undoes.
            share = self.count * ratio(mine.mass, mass)
            pooled.append(Pooled(joint.reading(indices), position, share))
        return loss[0] / self.count, pooled

    def check_agreement(self, values: dict[str, Tensor]) -> None:
        """Gradients added inside `step` come after DDP's reduction, so must be equal already."""
        own = {}
        for name, value in values.items():
            flat = value.detach().reshape(-1).cpu()
            marks = 2 + torch.arange(len(flat)).to(flat).cos()
            own[name] = float(flat @ marks), float(flat.abs().sum()), torch.finfo(flat.dtype).eps
        found = self.gather(own)
        for name in sorted({name for rank in found for name in rank}):
            sums, sizes, eps = zip(*(rank.get(name, (0, 0, 0)) for rank in found), strict=True)
            # False for NaN, which the step skips.
            if max(sums) - min(sums) > 1e-4 * max(sizes) + 16 * max(eps):
                raise RuntimeError(
                    f"constraint {name!r} has different values on different ranks, and step() "
                    "comes too late for its gradient to be averaged. Call "
                    "opt.augment(loss).backward(), or pass process_group=False if the ranks "
                    "train separate models."
                )
