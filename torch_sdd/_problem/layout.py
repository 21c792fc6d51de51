"""Where each named constraint lies in one packed vector."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sdd import _torch
from torch_sdd._arrays import count_up
from torch_sdd._problem.observation import Measurement, Reading


class Slot(NamedTuple):
    """What the first reading of a constraint tells."""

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
        return math.prod(self.shape[self.indexed :])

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


class Layout:
    """Constraints end to end, on one device and in the widest of their precisions.

    A packed reading holds every dense component, and the indexed ones of its batch.
    """

    def __init__(self, slots: Iterable[Slot], device: torch.device) -> None:
        self.slots = {slot.name: slot for slot in slots}
        self.device = device
        wide = any(slot.dtype == torch.float64 for slot in self.slots.values())
        self.dtype = torch.float64 if wide else torch.float32
        self.spans = self._spans(slot.size for slot in self.slots.values())
        self.size = sum(slot.size for slot in self.slots.values())
        self.kinds = sum(slot.kinds for slot in self.slots.values())
        self.indexed = any(slot.indexed for slot in self.slots.values())
        self.is_single = self.size == 1 and not self.indexed

    def pack_bare(self, measurements: Mapping[str, Measurement]) -> tuple[Tensor, Reading] | None:
        """`pack`, if all the constraints, and no others, gave bare tensors like their last."""
        values = []
        for name, shape, indexed, dtype in self.slots.values():
            found = measurements.get(name)
            if found is None or not found.is_bare or indexed or found.shape != shape:
                return None
            if found.value.dtype is not dtype or found.value.device != self.device:
                return None
            values.append(found.value)
        if len(values) < len(measurements):
            return None
        value = self._joined(values)
        return value, Reading(_level(value))

    def fits(self, measurements: Mapping[str, Measurement]) -> bool:
        """Whether these need no other layout. Raises for a constraint that has changed shape."""
        fits, here = True, not measurements
        for name, measurement in measurements.items():
            if (slot := self.slots.get(name)) is None:
                fits = False
                continue
            slot.check(measurement.shape, measurement.indices is not None)
            fits &= slot.dtype == measurement.value.dtype
            here |= measurement.value.device == self.device
        return fits and here

    def pack(self, measurements: Mapping[str, Measurement]) -> tuple[Tensor, Reading]:
        """The differentiable values as one vector, and their reading."""
        found = [measurements.get(name) or self._absent(name) for name in self.slots]
        values, _, exacts, given, _, fresh, *_ = zip(*found, strict=True)
        value = self._joined(values)
        if _are_none(exacts):
            level = _level(value)
        else:
            level = self._joined([m.value.detach() if m.exact is None else m.exact for m in found])
        weight = stale = indices = None
        if not (_are_none(given) and all(fresh)):
            weights = [torch.ones_like(m.value) if m.weight is None else m.weight for m in found]
            weight = self._joined(weights)
            if not all(fresh):
                pairs = zip(weights, found, strict=True)
                stale = self._joined([w * (not m.fresh) for w, m in pairs])
                weight = weight - stale
        if self.indexed:
            indices = self._positions([m.indices for m in found])
        return value, Reading(level, weight, indices, stale)

    def moving(self, measurements: Mapping[str, Measurement]) -> Tensor | None:
        """Each ratio's `moving` part, packed as its value is; None if none has one."""
        if all(m.moving is None for m in measurements.values()):
            return None
        found = [measurements.get(name) or self._absent(name) for name in self.slots]
        return self._joined(
            [torch.zeros_like(m.value) if m.moving is None else m.moving for m in found]
        )

    def spans_of(self, measurements: Mapping[str, Measurement]) -> dict[str, slice]:
        """Where each constraint lies in what `pack` returns."""
        if not self.indexed:
            return self.spans
        found = (measurements.get(name) or self._absent(name) for name in self.slots)
        return self._spans(m.value.numel() for m in found)

    def spans_in(self, indices: Tensor) -> dict[str, slice]:
        """The same for a reading of the components `indices`, in order. This is a host read."""
        stops = indices.new_tensor([span.stop for span in self.spans.values()])
        edges = [0, *torch.searchsorted(indices, stops).tolist()]
        return dict(zip(self.slots, (slice(*pair) for pair in pairwise(edges)), strict=True))

    def unpack(self, reading: Reading, spans: Mapping[str, slice], name: str) -> Reading:
        """One constraint's part of a packed reading."""
        level, weight, indices, stale = (None if x is None else x[spans[name]] for x in reading)
        assert level is not None
        indexed = indices is not None and self.slots[name].indexed
        return Reading(level, weight, indices - self.spans[name].start if indexed else None, stale)

    def repack(self, readings: Mapping[str, Reading]) -> tuple[Reading, dict[str, slice]]:
        """The inverse of `unpack`, for all the constraints."""
        found = [readings.get(name) or self._absent(name).reading for name in self.slots]

        def column(parts: list[Tensor | None], fill: float) -> Tensor | None:
            pairs = zip(parts, found, strict=True)
            filled = [torch.full_like(r.level, fill) if x is None else x for x, r in pairs]
            return None if _are_none(parts) else self._joined(filled)

        reading = Reading(
            self._joined([r.level for r in found]),
            column([r.weight for r in found], 1),
            self._positions([r.indices for r in found]) if self.indexed else None,
            column([r.stale for r in found], 0),
        )
        return reading, self._spans(len(r.level) for r in found)

    @cached_property
    def dense(self) -> Tensor:
        """A mask of the components that every packed reading holds."""
        masks = [torch.full((slot.size,), not slot.indexed) for slot in self.slots.values()]
        return torch.cat(masks).to(self.device)

    def kinds_of(self, indices: Tensor, spans: Mapping[str, slice]) -> tuple[Tensor, Tensor]:
        """For each component of a reading: its kind, and the share of that kind in the reading."""
        kinds, shares, first = [], [], 0
        for name, slot in self.slots.items():
            own = indices[spans[name]] - self.spans[name].start
            kinds.append(own % slot.kinds + first)
            shares.append(torch.full_like(own, min(len(own) / slot.size, 1), dtype=self.dtype))
            first += slot.kinds
        return torch.cat(kinds), torch.cat(shares)

    def _spans(self, sizes: Iterable[int]) -> dict[str, slice]:
        edges = pairwise(accumulate(sizes, initial=0))
        return dict(zip(self.slots, (slice(*pair) for pair in edges), strict=True))

    def _joined(self, parts: Sequence[Tensor]) -> Tensor:
        if len(parts) == 1:
            only = parts[0] if parts[0].dim() == 1 else parts[0].reshape(-1)
            return only if only.dtype == self.dtype else only.to(self.dtype)
        if any(part.dtype != self.dtype or part.device != self.device for part in parts):
            parts = [part.to(self.device, self.dtype) for part in parts]
        if not any(map(Tensor.dim, parts)):
            return torch.stack(list(parts))
        return torch.cat([part if part.dim() == 1 else part.reshape(-1) for part in parts])

    def _positions(self, indices: list[Tensor | None]) -> Tensor:
        pairs = zip(self.spans.values(), indices, strict=True)
        own = [
            (s.start, count_up(s.stop - s.start, self.dense) if x is None else x) for s, x in pairs
        ]
        return torch.cat([positions.to(self.device) + start for start, positions in own])

    def _absent(self, name: str) -> Measurement:
        """Stands in for a constraint that this batch did not measure. Its weight is 0."""
        slot = self.slots[name]
        zeros = torch.zeros(0 if slot.indexed else slot.size, dtype=self.dtype, device=self.device)
        return Measurement(zeros, slot.shape, None, zeros, zeros.long() if slot.indexed else None)


def _level(value: Tensor) -> Tensor:
    # `lambda: w` or `lambda: w[0]` is the weights themselves, which are about to move.
    return value.detach().clone() if _torch.may_be_a_leaf(value) else value.detach()


def _are_none(parts: Sequence[Tensor | None]) -> bool:
    return set(map(type, parts)) == {type(None)}
