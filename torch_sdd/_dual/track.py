"""One constraint's dual state, and the steps by which it changes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torch_sdd._constraints.declare import Constraint
from torch_sdd._constraints.observation import Measurement, Reading
from torch_sdd._dual import window
from torch_sdd._dual.control import Clock, Control, keep_unseen
from torch_sdd._dual.window import State


class Undo(NamedTuple):
    """What a commit replaced."""

    state: State | None
    indices: Tensor | None = None
    rows: State | None = None


class Track:
    """Holds a constraint's state, and shows its control only the components being read.

    `state` is None until the first step, because only a reading tells the shape.
    """

    def __init__(self, name: str, constraint: Constraint, control: Control) -> None:
        self.name = name
        self.constraint = constraint
        self.control = control
        self.state: State | None = None

    def state_for(self, measurement: Measurement) -> State:
        """The state, or a new one, checked against `measurement`."""
        level, _, index = measurement.reading
        indexed = index is not None
        shape = (self.constraint.size or 0,) if indexed else measurement.shape
        state = self.state
        if state is None:
            zeros = level.new_zeros(math.prod(shape))
            history = (
                {"latest": zeros, "visited": zeros.clone()} if indexed else window.start(zeros)
            )
            return (
                {"shape": shape, "indexed": indexed} | history | self.control.start(zeros, indexed)
            )
        self.check_shape(state, shape, indexed)
        if state["dual"].dtype != level.dtype or state["dual"].device != level.device:
            return _converted(state, level)
        return state

    def check_shape(self, state: State, shape: tuple[int, ...], indexed: bool) -> None:
        if state["indexed"] != indexed:
            raise ValueError(
                f"constraint {self.name!r} returned an index on some batches and none on others. "
                "Give Observation(index=...) on every batch."
            )
        if state["shape"] != shape:
            raise ValueError(
                f"constraint {self.name!r} changed shape from {state['shape']} to {shape}; its "
                "duals, whether from training or from a checkpoint, have the first shape. Keep "
                "the shape fixed: give absent components Observation(weight=0), or use size= and "
                "Observation(index=...) for one component per sample."
            )

    def view(self, state: State, reading: Reading) -> State:
        """A copy of `state` that holds the components in `reading`."""
        if reading.indices is None:
            return state.copy()
        return state | {key: state[key][reading.indices] for key in self._componentwise()}

    def advance(self, state: State, reading: Reading, clock: Clock) -> State:
        """The view of `state` after this step's dual update."""
        view = self.view(state, reading)
        if reading.indices is None:
            self.control.advance(view, reading, window.push(view, reading, clock.step), clock)
            return view
        self.control.advance(view, reading, None, clock)
        view["latest"] = keep_unseen(reading.seen, reading.level, view["latest"])
        view["visited"] = keep_unseen(reading.seen, torch.ones_like(reading.level), view["visited"])
        return view

    def commit(self, state: State, view: State, reading: Reading) -> Undo:
        """Make `view`, which was advanced from `state`, the state."""
        before, index = self.state, reading.indices
        if index is None:
            self.state = view
            return Undo(before)
        # Written in place, so that an indexed step costs by the batch and not by the size.
        keys = self._componentwise()
        shared = [key for key in keys if before is not None and before[key] is state[key]]
        rows = {key: state[key][index] for key in shared}
        self.state = view | {key: state[key].index_copy_(0, index, view[key]) for key in keys}
        return Undo(before, index, rows)

    def undo(self, undo: Undo) -> None:
        self.state = undo.state
        if undo.state is not None and undo.rows is not None:
            for key, rows in undo.rows.items():
                undo.state[key].index_copy_(0, undo.indices, rows)

    def shaped(self, key: str) -> Tensor:
        """A copy of a componentwise entry, in the constraint's own shape."""
        assert self.state is not None
        return self.state[key].view(self.state["shape"]).clone()

    def average_violation(self) -> Tensor:
        """Each component's violation by its recent mean, or by its last reading if indexed."""
        assert self.state is not None
        level, mass = ("latest", "visited") if self.state["indexed"] else ("average", "mass")
        return self.control.region.violation(self.state[level], self.state[mass] > 0)

    def _componentwise(self) -> tuple[str, ...]:
        return (*self.control.componentwise, "latest", "visited")


def _converted(state: State, like: Tensor) -> State:
    """`state` on the device and in the precision of `like`."""
    return tree_map_only(
        Tensor, lambda tensor: tensor.to(like if tensor.is_floating_point() else like.device), state
    )
