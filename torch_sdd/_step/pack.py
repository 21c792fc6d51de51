"""The constraints that share a controller, as one vector with one state."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sdd import _arrays
from torch_sdd._arrays import Array, as_tensor
from torch_sdd._control.controller import (
    Clock,
    Controller,
    Duals,
    Outcome,
    Probes,
    Request,
    Sample,
    State,
)
from torch_sdd._control.history import History
from torch_sdd._problem import regions, statistics
from torch_sdd._problem.declare import Constraint
from torch_sdd._problem.layout import Layout, Slot
from torch_sdd._problem.observation import Measurement, Reading
from torch_sdd._problem.statistics import Pooled

# A division by a weight of 0, or a batch that is not finite, is dealt with where it matters.
_quietly = partial(np.errstate, all="ignore")


class Packed(NamedTuple):
    """A state, and where each constraint lies in it."""

    layout: Layout
    state: State


class Part(NamedTuple):
    """One constraint's part of a state, as tensors."""

    slot: Slot
    rows: Any
    history: History


@dataclass(slots=True)
class Intake:
    """A pack's part of one batch.

    Attributes:
        source: The state, laid out for it.
        value: This rank's values as one vector, with its graph.
        reading: What the duals see of them, in which each constraint has one of `spans`.
        measurements: Those that the vector was made of; None if all were bare tensors.
        pooled: How `value` maps into `reading`, if that joins ranks or repeated indices.
    """

    pack: "Pack"
    source: Packed
    value: Tensor
    reading: Reading
    spans: Mapping[str, slice]
    measurements: Mapping[str, Measurement] | None = None
    pooled: Pooled | None = None

    def pool(self, pooled: Pooled) -> None:
        self.pooled, self.reading = pooled, pooled.reading

    def to_local(self, force: Array) -> Tensor:
        """The weight on each entry of `value`, from that on each component of `reading`."""
        force = as_tensor(force)
        return force if self.pooled is None else self.pooled.to_local(force)


@dataclass(slots=True)
class Proposal:
    """A dual update that has been worked out, and not yet stored.

    Attributes:
        source: The state that it started from.
        view: The state that it leads to, of the components in `reading` only.
        probed: The shared state that probes gave, if any were taken.
        passes: How many of them went through the constraints.
    """

    source: Packed
    reading: Reading
    spans: Mapping[str, slice]
    sample: Sample
    view: State
    force: Array
    probed: Any = None
    passes: int = 0


class Pack:
    """Holds the state, and shows the controller only the components being read.

    `packed` is None until the first step, because only a reading tells a constraint's shape.
    """

    def __init__(
        self, controller: Controller[Any, Any], constraints: dict[str, Constraint]
    ) -> None:
        self.controller = controller
        self.constraints = constraints
        self.packed: Packed | None = None

    @property
    def is_complete(self) -> bool:
        """Whether every constraint has been measured."""
        return self.packed is not None and len(self.packed.layout.slots) == len(self.constraints)

    def read(
        self, measurements: Mapping[str, Measurement], step: int, others: Sequence[Slot] = ()
    ) -> Intake | None:
        """This pack's `measurements` as one vector; None while it has never had any.

        The state is laid out anew if they, or the `others` seen on other ranks, need that.
        """
        source = self.packed
        if source and not others and (bare := source.layout.pack_bare(measurements)):
            return Intake(self, source, *bare, source.layout.spans)
        if others or not (source.layout.fits(measurements) if source else not measurements):
            slots = [*others, *(Slot.of(name, m) for name, m in measurements.items())]
            values = [m.value for m in measurements.values()]
            widest = max(values, key=Tensor.element_size, default=None)
            device = widest.device if widest is not None else source and source.layout.device
            source = self._grown(source, slots, device or torch.device("cpu"), step)
        if source is None:
            return None
        value, reading = source.layout.pack(measurements)
        spans = source.layout.spans_of(measurements)
        return Intake(self, source, value, reading, spans, measurements)

    @_quietly()
    def propose(
        self,
        source: Packed,
        reading: Reading,
        spans: Mapping[str, slice],
        clock: Clock,
        probe: Callable[[Request], Probes] | None,
        scatter: Array | None = None,
    ) -> Proposal:
        """This step's dual update. Nothing is stored. `scatter` is as for `History.after`."""
        controller, probed, passes = self.controller, None, 0
        raw, (rows, shared, history) = self._view(source, reading, spans)
        level = controller.admit(rows, raw.level)
        sample = Sample(level, *raw[1:])
        state = State(rows, shared, history.after(level, raw.weight, raw.stale, scatter))
        if probe is not None and (request := controller.request(state, sample, clock)):
            probed = controller.calibrate(state, sample, probe(request), clock)
            state, passes = state._replace(shared=probed), len(request.directions)
        view, force = controller.update(state, sample, clock)
        return Proposal(source, reading, spans, raw, view, force, probed, passes)

    @_quietly()
    def repeat(self, intake: Intake) -> Proposal:
        """The force under the duals as they stand."""
        source, reading, spans = intake.source, intake.reading, intake.spans
        sample, view = self._view(source, reading, spans)
        return Proposal(source, reading, spans, sample, view, self.controller.force(view, sample))

    def merged(self, proposals: Sequence[Proposal], batches: int, clock: Clock) -> Proposal:
        """One update for all of a step's batches, from the state as it is now."""
        last = proposals[-1]
        if batches == 1 and (self.packed is None or last.source is self.packed):
            return last
        slots = [slot for p in proposals for slot in p.source.layout.slots.values()]
        source = self._grown(self.packed, slots, last.source.layout.device, clock.step)
        alike = [p for p in proposals if p.source.layout.slots == source.layout.slots]
        # A micro-batch in which the constraints are idle or absent has nothing to measure.
        if probed := [p for p in reversed(alike) if p.probed is not None]:
            shared = max(probed, key=lambda p: p.passes > 0).probed
            source = source._replace(state=source.state._replace(shared=shared))
        scatter = None
        if len(alike) > 1 and not source.layout.indexed:
            scatter = self._array(statistics.scatter([p.reading for p in alike]), source.layout)
        readings = {}
        for name in source.layout.slots:
            own = [p for p in proposals if name in p.spans]
            if parts := [p.source.layout.unpack(p.reading, p.spans, name) for p in own]:
                readings[name] = statistics.join(parts, batches)
        return self.propose(source, *source.layout.repack(readings), clock, None, scatter)

    def commit(self, proposal: Proposal) -> Callable[[], None]:
        """Store an update. Returns the function that undoes this."""
        before, (layout, state), view = self.packed, proposal.source, proposal.view
        writes: list[tuple[Array, Array]] = []
        if proposal.reading.indices is not None:
            # Written in place, so that an indexed step costs by the batch and not by the size.
            at = self._array(proposal.reading.indices, layout)
            pairs = zip((*state.rows, *state.history), (*view.rows, *view.history), strict=True)
            for whole, new in pairs:
                writes.append((whole, whole[..., at]))
                whole[..., at] = new
            view = State(state.rows, view.shared, state.history)
        self.packed = Packed(layout, view)

        def undo() -> None:
            self.packed = before
            for whole, old in writes:
                whole[..., at] = old

        return undo

    @_quietly()
    def penalty(self, proposal: Proposal) -> Tensor:
        """What these constraints add to the loss in K."""
        return torch.as_tensor(self.proposed(proposal).penalty(proposal.sample))

    def gap(self, proposal: Proposal) -> float:
        """|h|, with the slack eliminated."""
        residual = self.proposed(proposal).residual(proposal.sample)
        return float(_arrays.norm(proposal.sample.where_seen(residual, 0.0)))

    def proposed(self, proposal: Proposal) -> Duals:
        return self.controller.duals(proposal.view.rows, proposal.view.shared)

    def conclude(self, proposal: Proposal, outcome: Outcome) -> float:
        """Let a stage end. Returns the |h| under which the next step should start."""
        assert self.packed is not None
        state = self.controller.conclude(self.packed.state, proposal.view, proposal.sample, outcome)
        self.packed = Packed(self.packed.layout, state)
        return self.controller.restart_within(state, outcome.steps)

    def parts(self, packed: Packed | None) -> dict[str, Part]:
        """Each constraint's state, which may share memory with the whole."""
        if packed is None:
            return {}
        layout, (rows, _, history) = packed
        if type(history.count) in _arrays.SCALARS:
            rows, history = (_each(x, lambda a: np.array(a)[..., None]) for x in (rows, history))
        parts = {}
        for name, span in layout.spans.items():
            own = (_each(_at(arrays, span), as_tensor) for arrays in (rows, history))
            parts[name] = Part(layout.slots[name], *own)
        return parts

    def duals(self, part: Part) -> Duals:
        assert self.packed is not None
        return self.controller.duals(part.rows, self.packed.state.shared)

    def new_part(self, slot: Slot, duals: Duals | None = None) -> Part:
        """The state of a constraint that is new, or that goes on from `duals`."""
        zeros = torch.zeros(slot.size, dtype=slot.dtype, device="cpu")
        if duals is None:
            dual = self.controller.rule._start(slot.name, zeros)
            duals = Duals(zeros, dual, dual, zeros)
        return Part(slot, self.controller.resume(duals), History.start(zeros))

    def assembled(self, parts: Mapping[str, Part], shared: Any, device: torch.device) -> Packed:
        """A new state of these parts. Like regions are neighbours, so that one call serves them."""
        names = [name for name in self.constraints if name in parts]
        names.sort(key=lambda name: self.constraints[name]._region.kind)
        layout = Layout([parts[name].slot for name in names], device)

        def joined(pieces: list[Any]) -> Any:
            columns = ([x.to(device, layout.dtype) for x in xs] for xs in zip(*pieces, strict=True))
            return type(pieces[0])(
                *(self._own(torch.cat(column, -1), layout) for column in columns)
            )

        rows, history = ([getattr(parts[n], field) for n in names] for field in ("rows", "history"))
        return Packed(layout, State(joined(rows), shared, joined(history)))

    def _grown(
        self, packed: Packed | None, slots: Iterable[Slot], device: torch.device, step: int
    ) -> Packed:
        known = dict(packed.layout.slots) if packed else {}
        for slot in slots:
            known.get(slot.name, slot).check(slot.shape, slot.indexed)
            known[slot.name] = slot
        if packed and known == packed.layout.slots and device == packed.layout.device:
            return packed
        old = self.parts(packed)
        parts = {
            n: old[n]._replace(slot=s) if n in old else self.new_part(s) for n, s in known.items()
        }
        if packed is None:
            return self.assembled(parts, self.controller.begin(step, None), device)
        shared = packed.state.shared
        shared = shared if len(old) == len(parts) else self.controller.grown(shared)
        return self.assembled(parts, shared, device)

    def _view(
        self, source: Packed, reading: Reading, spans: Mapping[str, slice]
    ) -> tuple[Sample, State]:
        """A reading as the controller takes it, and the state of its components."""
        (layout, state), array, (level, weight, indices, stale) = source, self._array, reading
        places = [*spans.values()]
        region = regions.joined([self.constraints[name]._region for name in spans], places)
        sample = Sample(array(level, layout), region, places, layout.kinds)
        if weight is not None:
            mass, old = array(weight, layout), None if stale is None else array(stale, layout)
            sample = sample._replace(weight=mass, seen=mass != 0, stale=old)
        if indices is None:
            return sample, state
        at = array(indices, layout)
        kinds, coverage = (array(x, layout) for x in layout.kinds_of(indices, spans))
        state = State(_at(state.rows, at), state.shared, _at(state.history, at))
        return sample._replace(kinds=kinds, coverage=coverage), state

    def _array(self, tensor: Tensor, layout: Layout) -> Array:
        """`tensor` as the controller's kind of array."""
        if not self.controller.for_minibatches:
            return tensor
        array = _arrays.shared_with_numpy(tensor)
        return _arrays.only_component(array) if layout.is_single else array

    def _own(self, tensor: Tensor, layout: Layout) -> Array:
        """The same, but it may be written to."""
        array = self._array(tensor, layout)
        return (
            tensor.numpy() if type(array) is np.ndarray and array.shape == tensor.shape else array
        )


def packs_of(
    constraints: Mapping[str, Constraint], controllers: Mapping[str, Controller[Any, Any]]
) -> list[Pack]:
    """One pack for each distinct controller."""
    packs: list[Pack] = []
    for name, controller in controllers.items():
        pack = next((pack for pack in packs if pack.controller == controller), None)
        if pack is None:
            packs.append(pack := Pack(controller, {}))
        pack.constraints[name] = constraints[name]
    return packs


def _at(arrays: Any, components: Any) -> Any:
    return _each(arrays, lambda array: array[..., components])


def _each(arrays: Any, function: Callable[[Array], Array]) -> Any:
    return type(arrays)(*map(function, arrays))
