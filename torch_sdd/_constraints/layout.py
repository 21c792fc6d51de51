"""Several constraints as one vector: where each lies in it, and the vector's reading."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sdd._constraints.constraint import Constraint
from torch_sdd._constraints.observation import Measurement
from torch_sdd._constraints.region import Region, joined
from torch_sdd._constraints.totals import Totals
from torch_sdd._host import Array, everywhere, to_device

Spans = Mapping[str, slice]


class Slot(NamedTuple):
    """What the first measurement of a constraint tells."""

    name: str
    shape: tuple[int, ...]
    indexed: bool
    dtype: torch.dtype

    @classmethod
    def of(cls, name: str, measurement: Measurement) -> "Slot":
        indexed = measurement.indices is not None
        return cls(name, measurement.shape, indexed, measurement.value.dtype)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def kinds(self) -> int:
        """How many components may have units of their own. Indexed rows all share theirs."""
        return math.prod(self.shape[1:]) if self.indexed else self.size

    def check(self, shape: tuple[int, ...], indexed: bool) -> None:
        if self.indexed != indexed:
            raise ValueError(
                f"constraint {self.name!r} returned an index on some batches and none on others. "
                "Give Observation(index=...) on every batch."
            )
        if self.shape != shape:
            raise ValueError(
                f"constraint {self.name!r} changed shape from {self.shape} to {shape}; its "
                "duals, whether from training or from a checkpoint, have the first shape. Keep "
                "the shape fixed. If it has an entry for each row of the batch, wrap the "
                "constraint in ForAll, with the positions of a sequence flattened into rows; "
                "or use size= and Observation(index=...) for one component "
                "per sample. Give absent components Observation(weight=0)."
            )


@dataclass(slots=True)
class Reading:
    """A packed vector on one batch, in numpy. It is all that the duals see of the batch.

    It holds every component of a dense constraint, and the batch's own of an indexed one.
    """

    layout: "Layout"
    value: Array  # h, and 0 where it was not seen.
    region: Region  # Where h must lie.
    spans: Spans  # Where each named constraint lies in these arrays.
    weight: Array | None = None  # The rows behind each component; None if all were read alike.
    seen: Array | None = None  # Where the weight is not 0; None if everywhere.
    # The weight that only repeats an earlier reading; None if none does.
    stale: Array | None = None
    indices: Array | None = None  # Which of the layout's components these are; None if all.
    kinds: Array | None = None  # Which components have the same units; None if each has its own.
    coverage: Array | float = 1.0  # The share of a component's kind that is in this reading.
    # After pooling, where each entry that this rank measured lies here.
    position: Array | None = None
    # After pooling, the share of that component's gradient which the entry carries.
    share: Array | None = None

    @property
    def totals(self) -> Totals:
        weight = np.ones_like(self.value) if self.weight is None else self.weight
        stale = np.zeros_like(weight) if self.stale is None else self.stale
        return Totals(weight * self.value, weight, stale)

    def where_seen(self, new: Array, old: Array | float) -> Array:
        return new if self.seen is None else np.where(self.seen, new, old)

    def unless_stale(self, force: Array, multiplier: Array) -> Array:
        """`force`, but the standing `multiplier` where the reading only repeats an earlier one."""
        return force if self.stale is None else self.where_seen(force, multiplier)

    def at_local(self, array: Array) -> Array:
        """`array`, for each entry that this rank measured."""
        return array if self.position is None else array[self.position]

    def local_force(self, force: Array, like: Tensor) -> Tensor:
        """The weight on the gradient of each such entry, on the device of `like`."""
        if self.share is not None:
            force = self.at_local(force.astype(self.share.dtype)) * self.share
        return to_device(force if like.dim() else force.reshape(()), like)

    def rows_of(self, name: str) -> Array:
        """Which of a constraint's own components the reading holds."""
        if self.indices is None:
            return np.arange(self.layout.slots[name].size)
        return self.indices[self.spans[name]] - self.layout.spans[name].start


class Layout:
    """Constraints end to end, on one device and in the widest of their precisions."""

    def __init__(
        self, slots: Iterable[Slot], constraints: Mapping[str, Constraint], device: torch.device
    ) -> None:
        self.slots = {slot.name: slot for slot in slots}
        self.device = device
        self._constraints = [constraints[name] for name in self.slots]
        wide = any(slot.dtype == torch.float64 for slot in self.slots.values())
        self.dtype = torch.float64 if wide else torch.float32
        self.spans = self.spans_of([slot.size for slot in self.slots.values()])
        self.size = sum(slot.size for slot in self.slots.values())
        self.kinds = sum(slot.kinds for slot in self.slots.values())
        self.indexed = any(slot.indexed for slot in self.slots.values())

    @cached_property
    def dense(self) -> Array:
        """A mask of the components that every reading holds."""
        slots = self.slots.values()
        return np.repeat([not slot.indexed for slot in slots], [slot.size for slot in slots])

    def spans_of(self, sizes: Sequence[int]) -> Spans:
        edges = pairwise(accumulate(sizes, initial=0))
        return dict(zip(self.slots, (slice(*pair) for pair in edges), strict=True))

    def fits(self, measurements: Mapping[str, Measurement]) -> bool:
        """Whether these need no other layout. Raises for a constraint that has changed shape."""
        fits, is_here = True, not measurements
        for name, measurement in measurements.items():
            if (slot := self.slots.get(name)) is None:
                fits = False
                continue
            slot.check(measurement.shape, measurement.indices is not None)
            fits &= slot.dtype is measurement.value.dtype
            is_here |= measurement.value.device == self.device
        return fits and is_here

    def in_order(self, measurements: Mapping[str, Measurement]) -> list[Measurement]:
        """One for each slot. A constraint that was not measured gets one of weight 0."""
        return [measurements.get(name) or self._absent(name) for name in self.slots]

    def pack(self, parts: Sequence[Measurement]) -> Measurement:
        """Measurements that are `in_order`, as one vector. A lone scalar stays as it is."""
        if len(parts) == 1 and parts[0].fresh and parts[0].value.dim() <= 1:
            return parts[0]
        value = self._join([part.value for part in parts])
        if all([part.is_bare for part in parts]):
            return Measurement(value, (self.size,), is_bare=True)
        exact = weight = indices = denominator = divisor = None
        if any(part.exact is not None for part in parts):
            exact = self._join([part.true_value for part in parts])
        if any(part.weight is not None or not part.fresh for part in parts):
            weight = self._filled(parts, [part.weight for part in parts], 1.0)
        if any(part.smooth_denominator is not None for part in parts):
            denominator = self._filled(parts, [part.smooth_denominator for part in parts], 0.0)
            divisor = self._filled(parts, [part.divisor for part in parts], 0.0)
        if self.indexed:
            indices = torch.cat(list(map(self._positions, parts, self.spans.values())))
        joint = Measurement(value, (self.size,), exact, weight, indices)
        return joint._replace(smooth_denominator=denominator, divisor=divisor)

    def reading(
        self,
        value: Array,
        weight: Array | None = None,
        stale: Array | None = None,
        indices: Array | None = None,
    ) -> Reading:
        """`indices` must keep each constraint's components together, and in the slots' order."""
        spans = self.spans
        if indices is not None:
            stops = [span.stop for span in spans.values()]
            owners = np.searchsorted(stops, indices, side="right")
            spans = self.spans_of(np.bincount(owners, minlength=len(stops)).tolist())
        if len(self._constraints) == 1:
            region = self._constraints[0]._region
        else:
            region = joined([each._region for each in self._constraints], spans.values())
        seen = None if weight is None or everywhere(weight) else weight != 0
        reading = Reading(self, value, region, spans, weight, seen, stale, indices)
        if indices is not None:
            reading.kinds, reading.coverage = self._kinds_in(reading)
        return reading

    def _kinds_in(self, reading: Reading) -> tuple[Array, Array]:
        kinds, coverage, first = [], [], 0
        for name, slot in self.slots.items():
            rows = reading.rows_of(name)
            kinds.append(rows % slot.kinds + first)
            coverage.append(np.full(len(rows), min(len(rows) / slot.size, 1), reading.value.dtype))
            first += slot.kinds
        return np.concatenate(kinds), np.concatenate(coverage)

    def _join(self, parts: Sequence[Tensor]) -> Tensor:
        if len(parts) == 1:
            only = parts[0] if parts[0].dim() == 1 else parts[0].reshape(-1)
            return only if only.dtype == self.dtype else only.to(self.dtype)
        if any(part.dtype != self.dtype or part.device != self.device for part in parts):
            parts = [part.to(self.device, self.dtype) for part in parts]
        if not any(map(Tensor.dim, parts)):
            return torch.stack(list(parts))
        return torch.cat([part if part.dim() == 1 else part.reshape(-1) for part in parts])

    def _filled(
        self, parts: Sequence[Measurement], fields: Sequence[Tensor | None], default: float
    ) -> Tensor:
        pairs = zip(parts, fields, strict=True)
        return self._join([torch.full_like(m.value, default) if x is None else x for m, x in pairs])

    def _positions(self, part: Measurement, span: slice) -> Tensor:
        if part.indices is None:
            return torch.arange(span.start, span.stop, device=self.device)
        return part.indices.to(self.device) + span.start

    def _absent(self, name: str) -> Measurement:
        slot = self.slots[name]
        zeros = torch.zeros(0 if slot.indexed else slot.size, dtype=self.dtype, device=self.device)
        indices = zeros.long() if slot.indexed else None
        return Measurement(zeros, slot.shape, weight=zeros, indices=indices)
