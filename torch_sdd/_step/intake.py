"""Brings a batch's measurements to the host, as one reading for each pack."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from torch import Tensor

from torch_sdd._constraints.constraint import faults_of
from torch_sdd._constraints.faults import report_found
from torch_sdd._constraints.layout import Reading, Slot
from torch_sdd._constraints.observation import Measurement
from torch_sdd._duals.pack import Pack, Packed
from torch_sdd._host import Array, to_host


@dataclass(slots=True)
class Intake:
    """A pack's part of one batch."""

    pack: Pack
    source: Packed  # The pack's state, laid out for it.
    measured: Measurement  # This rank's measurements as one, with its graph.
    reading: Reading


def read(
    packs: Sequence[Pack],
    measurements: Mapping[str, Measurement],
    others: Sequence[Slot],
    step: int,
    riders: Sequence[Tensor] = (),
) -> tuple[list[Intake], list[Array]]:
    """The intakes, and copies of `riders`, all in one transfer from the device.

    That transfer also tells whether the inputs were bad, for which this raises. `others`
    are the constraints that were measured on other ranks.
    """
    found, tensors = [], []
    for pack in packs:
        own, slots = measurements, others
        if len(packs) > 1:
            own = {name: m for name, m in own.items() if name in pack.constraints}
            slots = [slot for slot in slots if slot.name in pack.constraints]
        if (source := pack.laid_out_for(own, slots, step)) is not None:
            measured = source.layout.pack(parts := source.layout.in_order(own))
            found.append((pack, source, measured, parts))
            tensors.append(measured.value if measured.exact is None else measured.exact)
            if measured.weight is not None:
                tensors.append(measured.weight)
            if measured.indices is not None:
                tensors.append(measured.indices)
    if faults := faults_of(measurements):
        tensors = [*(fault.is_found for _, fault in faults), *tensors]
    arrays, intakes = iter(to_host([*tensors, *riders])), []
    if faults:
        report_found(faults, islice(arrays, len(faults)))
    for pack, source, measured, parts in found:
        value, stale = next(arrays), None
        weight = None if measured.weight is None else next(arrays)
        indices = None if measured.indices is None else next(arrays)
        if weight is not None and not all(part.fresh for part in parts):
            is_fresh = np.repeat([part.fresh for part in parts], [p.value.numel() for p in parts])
            weight, stale = np.where(is_fresh, weight, 0.0), np.where(is_fresh, 0.0, weight)
        reading = source.layout.reading(value, weight, stale, indices)
        intakes.append(Intake(pack, source, measured, reading))
    return intakes, list(arrays)
