"""One reading from many: over repeated indices, micro-batches or ranks."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_sdd._compat.ranks import Ranks
from torch_sdd._compat.sharding import device_of
from torch_sdd._constraints import totals
from torch_sdd._constraints.layout import Layout, Reading
from torch_sdd._constraints.totals import Totals
from torch_sdd._host import Array, quietly, ratio, sum_along, to_host


@quietly
def over_repeats(reading: Reading) -> Reading:
    """Give repeats of an index their joint reading, so that all of them write the same state."""
    own = reading.totals
    joint = totals.added_over_repeats(own, reading.indices)
    weight = None if reading.weight is None else joint.weight
    stale = None if reading.stale is None else joint.stale
    pooled = reading.layout.reading(joint.mean, weight, stale, reading.indices)
    pooled.share = ratio(own.mass, joint.mass)
    return pooled


@quietly
def over_batches(readings: Sequence[Reading], layout: Layout, batches: int) -> Reading:
    """A step's reading, from those of its `batches` micro-batches that took one.

    A dense component's weight is that of a mean micro-batch, against which each one's force is
    sized.
    """
    is_weighted = any(reading.weight is not None for reading in readings)
    sums = [(reading, reading.totals) for reading in readings]
    parts, weights, indices = [], [], []
    for name, slot in layout.slots.items():
        own = [totals.at(whole, r.spans[name]) for r, whole in sums if name in r.spans]
        if slot.indexed:
            rows = np.concatenate([r.rows_of(name) for r in readings if name in r.spans])
            joint = totals.added_over_repeats(totals.concatenated(own), rows)
            weights.append(joint.weight)
        else:
            rows, joint = np.arange(slot.size), totals.added(own)
            weights.append(joint.weight / batches)
            is_weighted |= len(own) < batches
        parts.append(joint)
        indices.append(rows + layout.spans[name].start)
    joint = totals.concatenated(parts)
    return layout.reading(
        joint.mean,
        np.concatenate(weights) if is_weighted else None,
        joint.stale if any(reading.stale is not None for reading in readings) else None,
        np.concatenate(indices) if layout.indexed else None,
    )


@quietly
def variance_between(readings: Sequence[Reading]) -> Array:
    """The variance of the joined reading, if these micro-batches were drawn at random."""
    each = Totals(*np.stack([reading.totals for reading in readings], 1))
    mass = sum_along(each.weight, 0)
    squares = each.weight * (each.mean - ratio(sum_along(each.weighted, 0), mass)) ** 2
    return ratio(sum_along(squares, 0), mass) / (len(readings) - 1)


@quietly
def over_ranks(
    ranks: Ranks, figures: list[float], readings: Sequence[Reading], param: Tensor
) -> tuple[list[float], list[Reading]]:
    """The means of the ranks' `figures`, and their pooled readings, in one collective.

    Every rank must send one type from one kind of device, whatever its batch held. So those follow
    the layouts and a parameter, which the ranks have in common.
    """
    tables = [np.array(_at_every_component(reading)) for reading in readings]
    is_wide = param.dtype in (torch.float64, torch.complex128)
    parts = [np.array(figures, np.float64 if is_wide else np.float32), *map(np.ravel, tables)]
    message = torch.from_numpy(np.concatenate(parts)).to(device_of(param))
    (message,) = to_host([ranks.sum(message)])
    head, *sums = np.split(message, np.cumsum([len(part) for part in parts[:-1]]))
    pooled = []
    for reading, table, summed in zip(readings, tables, sums, strict=True):
        joint = Totals(*summed.astype(table.dtype).reshape(table.shape))
        indices = position = None
        if reading.indices is None:
            mass = joint.mass
        else:
            indices = np.flatnonzero(reading.layout.dense | (joint.mass != 0))
            position = np.minimum(np.searchsorted(indices, reading.indices), len(indices) - 1)
            mass, joint = joint.mass[reading.indices], totals.at(joint, indices)
        pooled.append(reading.layout.reading(joint.mean, joint.weight, joint.stale, indices))
        # Data parallelism averages gradients over the ranks, which `count` undoes.
        pooled[-1].share = ranks.count * ratio(reading.totals.mass, mass)
        pooled[-1].position = position
    return (head / ranks.count).tolist(), pooled


def _at_every_component(reading: Reading) -> Totals:
    if reading.indices is None:
        return reading.totals
    return totals.added_by_index(reading.totals, reading.indices, reading.layout.size)
