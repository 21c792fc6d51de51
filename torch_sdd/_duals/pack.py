"""The constraints that share a controller, as one vector with one state."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sdd._autodiff.probe import Probes, Request
from torch_sdd._constraints import pool
from torch_sdd._constraints.constraint import Constraint
from torch_sdd._constraints.layout import Layout, Reading, Slot
from torch_sdd._constraints.observation import Measurement
from torch_sdd._constraints.totals import at, concatenated
from torch_sdd._duals.controller import Clock, Controller, Duals, Outcome, State
from torch_sdd._duals.history import History
from torch_sdd._host import Array, map_fields, norm, quietly, zeros
from torch_sdd._rollback import swap


class Packed(NamedTuple):
    """A state, and where each constraint lies in it."""

    layout: Layout
    state: State


@dataclass(slots=True)
class Proposal:
    """A dual update that has been worked out, and not yet stored."""

    controller: Controller[Any, Any]
    source: Packed  # The state that it started from.
    reading: Reading
    view: State  # The state that it leads to, of the components in `reading` only.
    force: Array
    probed: Any = None  # The shared state that probes gave, if any were taken.
    passes: int = 0  # How many of them went through the constraints.

    @property
    def duals(self) -> Duals:
        return self.controller.duals(self.view.components, self.view.shared)

    @quietly
    def penalty(self) -> Tensor:
        """What these constraints add to the loss in K."""
        return self.duals.penalty(self.reading)

    @quietly
    def gap(self) -> float:
        """|h|, with the slack eliminated."""
        return float(norm(self.reading.where_seen(self.duals.residual(self.reading), 0.0)))


class Standing(NamedTuple):
    """One constraint's part of a stored state, with which it may share memory."""

    slot: Slot
    state: State
    controller: Controller[Any, Any]
    device: torch.device

    @property
    def duals(self) -> Duals:
        return self.controller.duals(self.state.components, self.state.shared)

    @property
    def rho(self) -> float:
        return float(np.max(self.duals.rho))

    @property
    def average(self) -> Array:
        """Each component's recent mean, or its last reading if it is indexed."""
        state = self.state
        return state.history.last if self.slot.indexed else self.controller.average(state)

    def shaped(self, flat: Array) -> Tensor:
        """A copy, in the constraint's own shape, precision and device."""
        tensor = torch.from_numpy(flat).to(self.slot.dtype, copy=True)
        return tensor.to(self.device).view(self.slot.shape)


class Pack:
    """Holds the state, and shows the controller only the components being read.

    `packed` is None until the first step, because only a measurement tells a constraint's shape.
    """

    def __init__(self, controller: Controller[Any, Any]) -> None:
        self.controller = controller
        self.constraints: dict[str, Constraint] = {}
        self.packed: Packed | None = None

    @property
    def is_complete(self) -> bool:
        """Whether every constraint has been measured."""
        return self.packed is not None and len(self.packed.layout.slots) == len(self.constraints)

    def laid_out_for(
        self, measurements: Mapping[str, Measurement], others: Sequence[Slot], step: int
    ) -> Packed | None:
        """The state, with room for `measurements` and for the `others` seen on other ranks."""
        packed = self.packed
        if not others and (packed.layout.fits(measurements) if packed else not measurements):
            return packed
        if measurements:
            device = max((m.value for m in measurements.values()), key=Tensor.element_size).device
        else:
            device = packed.layout.device if packed else torch.device("cpu")
        slots = [*others, *(Slot.of(name, m) for name, m in measurements.items())]
        return self._grown(slots, device, step)

    @quietly
    def propose(
        self,
        source: Packed,
        reading: Reading,
        clock: Clock,
        probe: Callable[[Request], Probes] | None,
        variance: Array | None = None,
    ) -> Proposal:
        """This step's dual update. Nothing is stored. `variance` is as for `History.after`."""
        controller, state = self.controller, _part(source.state, reading.indices)
        admitted = controller.admit(state.components, reading)
        state = State(state.components, state.shared, state.history.after(admitted, variance))
        probed, passes = None, 0
        if probe is not None and (request := controller.request(state, admitted, clock)):
            probed = controller.calibrate(state, admitted, probe(request), clock)
            state, passes = state._replace(shared=probed), len(request.directions)
        view, force = controller.update(state, admitted, clock)
        return Proposal(controller, source, reading, view, force, probed, passes)

    @quietly
    def repeat(self, source: Packed, reading: Reading) -> Proposal:
        """The force under the duals as they stand."""
        view = _part(source.state, reading.indices)
        force = self.controller.force(view, reading)
        return Proposal(self.controller, source, reading, view, force)

    def merged(self, proposals: Sequence[Proposal], batches: int, clock: Clock) -> Proposal:
        """One update for all of a step's batches, from the state as it is now."""
        last = proposals[-1]
        if batches == 1 and (self.packed is None or last.source is self.packed):
            return last
        slots = [slot for p in proposals for slot in p.source.layout.slots.values()]
        layout, state = self._grown(slots, last.source.layout.device, clock.step)
        alike = [p for p in proposals if p.source.layout.slots == layout.slots]
        if probed := [p for p in alike if p.probed is not None]:
            # A micro-batch in which the constraints are idle or absent has nothing to measure.
            informed = [p for p in probed if p.passes] or probed
            state = state._replace(shared=informed[-1].probed)
        variance = None
        if len(alike) > 1 and not layout.indexed:
            variance = pool.variance_between([p.reading for p in alike])
        reading = pool.over_batches([p.reading for p in proposals], layout, batches)
        return self.propose(Packed(layout, state), reading, clock, None, variance)

    def commit(self, proposal: Proposal) -> None:
        """Store an update."""
        (layout, state), view = proposal.source, proposal.view
        if (indices := proposal.reading.indices) is not None:
            _write(state, indices, view)  # So a step costs by the batch, and not by the size.
            view = state._replace(shared=view.shared)
        self.packed = Packed(layout, view)

    def keep(self, proposal: Proposal, rollback: ExitStack) -> None:
        """Note how to undo `commit`."""
        state, indices = proposal.source.state, proposal.reading.indices
        swap(rollback, self, packed=self.packed)
        if indices is not None:
            rollback.callback(_write, state, indices, _part(state, indices))

    @quietly
    def conclude(self, proposal: Proposal, outcome: Outcome) -> float:
        """Let a stage end. Returns the |h| under which the next step should start."""
        assert self.packed is not None
        layout, state = self.packed
        state = self.controller.conclude(state, proposal.view, proposal.reading, outcome)
        self.packed = Packed(layout, state)
        return self.controller.restart_within(state, outcome.steps)

    def standings(self) -> dict[str, Standing]:
        """Those of the constraints that have been measured."""
        if self.packed is None:
            return {}
        layout, state = self.packed
        return {
            name: Standing(layout.slots[name], _part(state, span), self.controller, layout.device)
            for name, span in layout.spans.items()
        }

    def new_state(self, slot: Slot, duals: Duals | None = None) -> State:
        """That of a constraint that is new, or that goes on from `duals`. It has no shared part."""
        nothing = zeros(slot.size, slot.dtype)
        if duals is None:
            dual = self.controller.rule._start(slot.name, nothing)
            duals = Duals(multiplier=nothing, dual=dual, offset=dual, rho=nothing)
        return State(self.controller.resume(duals), None, History.start(nothing))

    @quietly
    def assembled(self, parts: Mapping[Slot, State], shared: Any, device: torch.device) -> Packed:
        """A new state of these parts. Like regions are neighbours, so that one call serves them."""
        by_name = {slot.name: slot for slot in parts}
        slots = [by_name[name] for name in self.constraints if name in by_name]
        slots.sort(key=lambda slot: self.constraints[slot.name]._region.kind)
        layout = Layout(slots, self.constraints, device)
        dtype = zeros(0, layout.dtype).dtype

        def joined(records: list[Any]) -> Any:
            return map_fields(lambda array: array.astype(dtype), concatenated(records))

        components = joined([parts[slot].components for slot in slots])
        history = joined([parts[slot].history for slot in slots])
        return Packed(layout, State(components, shared, history))

    def _grown(self, slots: Iterable[Slot], device: torch.device, step: int) -> Packed:
        packed = self.packed
        known = dict(packed.layout.slots) if packed else {}
        for slot in slots:
            known.get(slot.name, slot).check(slot.shape, slot.indexed)
            known[slot.name] = slot
        if packed and known == packed.layout.slots and device == packed.layout.device:
            return packed
        old = self.standings()
        parts = {s: old[n].state if n in old else self.new_state(s) for n, s in known.items()}
        if packed is None:
            shared = self.controller.begin(step, None)
        elif len(parts) > len(old):
            shared = self.controller.grown(packed.state.shared)
        else:
            shared = packed.state.shared
        return self.assembled(parts, shared, device)


def packs_of(
    constraints: Mapping[str, Constraint], controllers: Mapping[str, Controller[Any, Any]]
) -> list[Pack]:
    """One pack for each distinct controller."""
    packs: list[Pack] = []
    for name, controller in controllers.items():
        pack = next((pack for pack in packs if pack.controller == controller), None)
        if pack is None:
            packs.append(pack := Pack(controller))
        pack.constraints[name] = constraints[name]
    return packs


def _part(state: State, components: Array | slice | None) -> State:
    if components is None:
        return state
    return State(at(state.components, components), state.shared, at(state.history, components))


def _write(state: State, components: Array, part: State) -> None:
    for whole, new in ((state.components, part.components), (state.history, part.history)):
        map_fields(lambda array, values: array.put(components, values), whole, new)
