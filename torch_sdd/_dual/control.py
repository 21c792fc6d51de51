"""What every way of steering a constraint provides, and the paper's way: a given ρ."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._constraints.observation import Reading
from torch_sdd._constraints.regions import Penalty, Region
from torch_sdd._dual.rules import DualRule, UnscaledDualDescent, add_product
from torch_sdd._dual.schedules import Schedule
from torch_sdd._dual.window import State, Window


class Clock(NamedTuple):
    """Where training stands.

    Attributes:
        step: The number of steps taken.
        peak_lr: The largest learning rate so far.
        lr: The learning rate now.
        momentum: The base optimizer's momentum.
    """

    step: int
    peak_lr: float
    lr: float
    momentum: float


class Probe(Protocol):
    """Measures gradients on the batch at hand, for one constraint."""

    def __call__(self, directions: list[Tensor]) -> Tensor:
        """For each direction d, a row: |∇f|, |J|, the gain and the overlap, with J = ∇<d, h>."""


def keep_unseen(seen: Tensor | None, new: Tensor, old: Tensor) -> Tensor:
    return new if seen is None else torch.where(seen, new, old)


class Control(ABC):
    """Turns a constraint's readings into the weight on its gradient.

    A control holds settings only. Its state is a dict whose entries are replaced and never
    written into, so a step that is skipped or fails can simply be dropped.
    """

    mode: str
    """Names the layout of the state, in checkpoints."""

    componentwise: tuple[str, ...] = ("dual", "multiplier")
    """The entries with one value per component, of which an indexed step sees only its own."""

    for_minibatches = False
    """Whether the force is built from several batches, and so is the slope of no one function."""

    def __init__(
        self, name: str, region: Region, rule: DualRule, schedule: Schedule | None
    ) -> None:
        self.name = name
        self.region = region
        self.rule = rule
        self.schedule = schedule

    def start(self, zeros: Tensor, indexed: bool) -> State:
        state: State = {key: zeros.clone() for key in self.componentwise}
        state["dual"] = self.rule._start(self.name, state["dual"])
        return state

    def wants_probe(self, step: int) -> bool:
        return False

    def calibrate(self, state: State, reading: Reading, probe: Probe) -> State:
        """The entries that a probe changes."""
        return {}

    @abstractmethod
    def advance(self, state: State, reading: Reading, window: Window | None, clock: Clock) -> None:
        """Make this step's dual update in `state`, and set its "multiplier" and "rho"."""

    def offset(self, state: State) -> Tensor:
        """The part of the force that does not depend on the reading."""
        return state["dual"]

    def residual(self, state: State, reading: Reading) -> Tensor:
        """h, with an inequality's slack eliminated."""
        level, offset, rho = reading.level, self.offset(state), state["rho"]
        if not isinstance(rho, Tensor) and rho == 0:
            # The limit as ρ → 0: the slack matters only where nothing pushes on h.
            plain = self.region.residual(level, torch.zeros_like(level), 1.0, reading.seen)
            return torch.where(self.region.force(offset, 0.0) != 0, level, plain)
        return self.region.residual(level, offset, rho, reading.seen)

    def force(self, state: State, reading: Reading) -> Tensor:
        """The weight on ∇h."""
        pull = add_product(self.offset(state), state["rho"], reading.level)
        return self.region.force(pull, state["rho"], reading.seen)

    def first_force(self, state: State, reading: Reading) -> Tensor:
        """`force` for the reading that `advance` just saw, which it may have worked out."""
        return self.force(state, reading)

    def penalty(self, state: State, reading: Reading) -> Tensor:
        """<offset, h> + ρ/2 |h|², whose slope in h is `force`."""
        residual = self.residual(state, reading)
        terms = add_product(self.offset(state), state["rho"], residual, 0.5) * residual
        return keep_unseen(reading.seen, terms, torch.zeros_like(terms)).sum()

    def loss_gradient(self, state: State) -> Tensor | None:
        """The usual |∇f|, if the control measures it and the user has no say in its force."""
        return None

    def saturated(self, state: State) -> Any:
        """Whether the control has run out of room to push harder."""
        return False

    def scheduled_rho(self, step: int) -> float:
        assert self.schedule is not None
        argument = f"rho of constraint {self.name!r}"
        rho = _checks.number(argument, self.schedule(step))
        if rho == 0 and not isinstance(self.rule, UnscaledDualDescent):
            raise ValueError(
                f"{argument} is 0, which leaves the constraint without effect. Use a positive "
                'rho, or rho=None to set it automatically; only dual="udd" allows 0.'
            )
        return rho


class FixedControl(Control):
    """The paper's method: λ = μ + ρh, with ρ from the user."""

    mode = "fixed rho"

    def start(self, zeros: Tensor, indexed: bool) -> State:
        state = super().start(zeros, indexed)
        # "restart" marks a μ that was just set, and so is used once as it is.
        return state | {"rho": self.scheduled_rho(0), "restart": True, "held": False}

    def advance(self, state: State, reading: Reading, window: Window | None, clock: Clock) -> None:
        seen = reading.seen
        if not state["restart"]:
            # This reading is h at the last step's new point, so it takes that step's ρ.
            rho: Penalty = state["rho"]
            dual = self.rule._update(state["dual"], self.residual(state, reading), rho)
            state["dual"] = keep_unseen(seen, dual, state["dual"])
        state["restart"] = False
        if not state["held"]:
            state["rho"] = self.scheduled_rho(clock.step)
        state["multiplier"] = keep_unseen(seen, self.force(state, reading), state["multiplier"])

    def first_force(self, state: State, reading: Reading) -> Tensor:
        return state["multiplier"]
