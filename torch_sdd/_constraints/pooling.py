"""Pooling readings over micro-batches, repeated indices and ranks.

Sums and weights are pooled, never means, so the result is the reading of the joined batch.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torch_sdd._constraints.observation import Measurement, Reading


class Pooled(NamedTuple):
    """A pooled reading, and how the local components map into it.

    Local component k is pooled component `position[k]`, of whose gradient it carries the
    fraction `share[k]`. None stands for the identity, and for 1.
    """

    reading: Reading
    position: Tensor | None = None
    share: Tensor | None = None

    def to_local(self, force: Tensor) -> Tensor:
        if self.position is not None:
            force = force[self.position]
        return force if self.share is None else force * self.share


def _weight(reading: Reading) -> Tensor:
    return torch.ones_like(reading.level) if reading.weight is None else reading.weight


def ratio(total: Tensor, weight: Tensor) -> Tensor:
    """total / weight, and 0 where the weight is 0."""
    return torch.where(weight == 0, 0.0, total / weight)


def merge_repeats(reading: Reading) -> Pooled:
    """Give repeats of an index their joint reading, so that all of them write the same state."""
    if reading.indices is None:
        return Pooled(reading)
    # Unlike torch.unique, this keeps shapes independent of the data, and so needs no host read.
    slot = torch.searchsorted(reading.indices.sort().values, reading.indices)
    own = _weight(reading)
    parts = torch.stack([own * reading.level, own])
    total, weight = torch.zeros_like(parts).index_add_(1, slot, parts)[:, slot]
    joint = Reading(
        ratio(total, weight), None if reading.weight is None else weight, reading.indices
    )
    return Pooled(joint, share=ratio(own, weight))


def join(readings: Sequence[Reading]) -> Reading:
    """One reading for several micro-batches."""
    if len(readings) == 1:
        return readings[0]
    weighted = any(reading.weight is not None for reading in readings)
    levels, weights = [r.level for r in readings], [_weight(r) for r in readings]
    if readings[0].indices is not None:
        index = torch.cat([r.indices for r in readings if r.indices is not None])
        joined = Reading(torch.cat(levels), torch.cat(weights) if weighted else None, index)
        return merge_repeats(joined).reading
    weight = torch.stack(weights)
    mass = weight.sum(0)
    return Reading(ratio((torch.stack(levels) * weight).sum(0), mass), mass if weighted else None)


def _check_agreement(name: str, fingerprints: Tensor) -> None:
    """Gradients added inside `step` come after DDP's reduction, so must be equal already."""
    checksums, sizes = fingerprints.view(2, -1)
    rounding = 1e-4 * sizes.max() + 16 * torch.finfo(sizes.dtype).eps
    if checksums.max() - checksums.min() > rounding:  # False for NaN, which the step skips.
        raise RuntimeError(
            f"constraint {name!r} has different values on different ranks, and step() comes too "
            "late for its gradient to be averaged. Call opt.augment(loss).backward(), or pass "
            "process_group=False if the ranks train separate models."
        )


class Ranks:
    """The processes that train one model together."""

    def __init__(self, group: Any) -> None:
        valid = group is None or group is False
        if not valid and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                f"process_group must be a torch.distributed group, None or False, got {group!r}."
            )
        self.group = group

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        return self  # A process group cannot be copied.

    @property
    def count(self) -> int:
        # Looked up on each use: frameworks may start the default group after the optimizer.
        if self.group is False or not (dist.is_available() and dist.is_initialized()):
            return 1
        return dist.get_world_size(self.group)

    def sum(self, tensor: Tensor) -> Tensor:
        """Add `tensor` up over the ranks, in place."""
        if self.count > 1:
            dist.all_reduce(tensor, group=self.group)
        return tensor

    def pool(
        self,
        loss: Tensor,
        measurements: Mapping[str, Measurement],
        sizes: Mapping[str, int | None],
        *,
        must_agree: bool = False,
    ) -> tuple[Tensor, dict[str, Pooled]]:
        """The mean loss and the pooled readings, in one collective.

        The loss comes back as NaN on every rank if any rank's loss or value is not finite.
        With `must_agree`, every rank raises if a constraint's value differs between them.
        """
        poison = sum(m.value.detach().sum().to(loss.device) * 0 for m in measurements.values())
        parts = [(loss.float() if loss.element_size() < 4 else loss).reshape(1) + poison]
        for name, measurement in measurements.items():
            level, _, index = measurement.reading
            own = _weight(measurement.reading)
            sums = torch.stack([own * level, own])
            if index is not None:
                sums = sums.new_zeros(2, sizes[name] or 0).index_add_(1, index, sums)
            parts.append(sums.view(-1).to(loss.device))
        if must_agree:
            parts += [self._fingerprint(m).to(loss.device) for m in measurements.values()]
        totals = self.sum(torch.cat(parts)).split([len(part) for part in parts])
        for name, fingerprints in zip(measurements, totals[1 + len(measurements) :], strict=False):
            _check_agreement(name, fingerprints)
        pooled = {
            name: self._unpack(m.reading, sums.to(m.reading.level).view(2, -1))
            for (name, m), sums in zip(measurements.items(), totals[1:], strict=False)
        }
        return totals[0][0] / self.count, pooled

    def _fingerprint(self, measurement: Measurement) -> Tensor:
        """A checksum of the value and its size, in this rank's column of a table of zeros."""
        value, index = measurement.value.detach(), measurement.reading.indices
        place = torch.arange(len(value), device=value.device) if index is None else index
        table = value.new_zeros(2, self.count)
        checksum = (value * (2 + place.to(value).cos())).sum()
        table[:, dist.get_rank(self.group)] = torch.stack([checksum, value.abs().sum()])
        return table.view(-1)

    def _unpack(self, own: Reading, sums: Tensor) -> Pooled:
        total, weight = sums
        # Data parallelism averages gradients over the ranks, which `count` undoes.
        share = self.count * ratio(
            _weight(own), weight if own.indices is None else weight[own.indices]
        )
        if own.indices is None:
            # Whether a weight was given may differ between ranks; their state must not.
            return Pooled(Reading(ratio(total, weight), weight), share=share)
        index = weight.nonzero().view(-1)
        if not len(index):
            index = index.new_zeros(1)
        position = torch.searchsorted(index, own.indices).clamp(max=len(index) - 1)
        reading = Reading(ratio(total[index], weight[index]), weight[index], index)
        return Pooled(reading, position, share)
