"""What a controller is given, and what it must give back."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._autodiff.probe import Probes, Request
from torch_sdd._constraints.layout import Reading
from torch_sdd._constraints.region import Penalty
from torch_sdd._duals.history import History
from torch_sdd._duals.rules import DualRule, UnscaledDualDescent
from torch_sdd._duals.schedules import Schedule
from torch_sdd._host import Array, multiply_add

Components = TypeVar("Components")
Shared = TypeVar("Shared")


class Clock(NamedTuple):
    """Where training stands. `adaptive` is false for a base whose step follows the gradient."""

    step: int
    total_steps: int | None
    rates: tuple[float, ...]  # Each parameter group's learning rate.
    peaks: tuple[float, ...]  # Its largest so far.
    momenta: tuple[float, ...]
    adaptive: bool

    @property
    def lr(self) -> float:
        return max(self.rates)

    @property
    def peak_lr(self) -> float:
        return max(self.peaks)


class State(NamedTuple):
    """All that a controller remembers. Its parts are replaced, and never written into."""

    # A named tuple of arrays, with one entry for each. A controller is shown only those being read.
    components: Any
    shared: Any  # A named tuple of the numbers that belong to no one component.
    history: History  # Running statistics of the readings, which are kept for the controller.


class Outcome(NamedTuple):
    """How a step ended: each block's stationarity, and |h| over all constraints."""

    steps: int
    stationarity: list[float]
    gap: float


class Duals(NamedTuple):
    """All that reports, warnings, checkpoints and `solve` may read of a controller."""

    multiplier: Array  # The estimate of λ in L = f + λ·h.
    dual: Array  # μ.
    offset: Array  # μ plus the anchor: the part of the force that does not depend on the reading.
    rho: Penalty  # ρ.
    length: Array | None = None  # |∇h| of each component, where the controller knows it.

    def residual(self, reading: Reading) -> Array:
        """h, with an inequality's slack eliminated."""
        h, region = reading.value, reading.region
        if isinstance(self.rho, float) and self.rho == 0:
            # The limit as ρ → 0: the slack matters only where nothing pushes on h.
            plain = region.residual(h, np.zeros_like(h), 1.0, reading.seen)
            return np.where(region.force(self.offset, 0.0) != 0, h, plain)
        return region.residual(h, self.offset, self.rho, reading.seen)

    def force(self, reading: Reading) -> Array:
        """offset + ρh, as far as the region lets it push."""
        pull = multiply_add(self.offset, self.rho, reading.value)
        return reading.region.force(pull, self.rho, reading.seen)

    def penalty(self, reading: Reading) -> Tensor:
        """<offset, h> + ρ/2 |h|², whose slope in h is `force`. It is on the CPU."""
        residual = self.residual(reading)
        terms = multiply_add(self.offset, self.rho, residual, 0.5) * residual
        return torch.from_numpy(reading.where_seen(terms, 0.0)).sum()


@dataclass(frozen=True)
class Controller(ABC, Generic[Components, Shared]):
    """Turns readings into the weight on ∇h, which is called the force.

    A controller holds settings only, and its methods are pure. Constraints whose controllers
    are equal are packed into one vector and updated together.
    """

    components_type: ClassVar[Any]
    shared_type: ClassVar[Any]

    for_minibatches: ClassVar[bool] = False
    """Whether the force draws on several batches, and so is the slope of no one function."""

    rule: DualRule
    schedule: Schedule | None
    anchored: bool = False  # Whether it learns the multiplier, and so can end with no violation.

    @property
    @abstractmethod
    def law(self) -> str:
        """Names the meaning of the state. A checkpoint of another law is read through `resume`."""

    @property
    @abstractmethod
    def mode(self) -> str:
        """What must be the same for a checkpoint to be accepted."""

    @abstractmethod
    def resume(self, duals: Duals) -> Components:
        """Components that go on from `duals`. A new run's are 0 but for μ."""

    @abstractmethod
    def begin(self, step: int, earlier: Duals | None) -> Shared:
        """The shared state of a new run, or of one that goes on from `earlier` duals."""

    def grown(self, shared: Shared) -> Shared:
        """The shared state, once a constraint that was not measured before has joined."""
        return shared

    def request(self, state: State, reading: Reading, clock: Clock) -> Request | None:
        """The probes to take before this update."""
        return None

    def calibrate(self, state: State, reading: Reading, probes: Probes, clock: Clock) -> Shared:
        """The shared state, with what the probes found."""
        return state.shared

    def admit(self, components: Components, reading: Reading) -> Reading:
        """A reading as the history and `update` are to see it."""
        return reading

    @abstractmethod
    def update(self, state: State, reading: Reading, clock: Clock) -> tuple[State, Array]:
        """The state after this step's one dual update, and the force."""

    @abstractmethod
    def duals(self, components: Components, shared: Shared) -> Duals: ...

    def average(self, state: State) -> Array:
        """Each component's recent mean, as it is reported."""
        return state.history.average

    def price(self, state: State) -> Array:
        """The force over much of the run, which stays after a constraint has gone idle."""
        return self.duals(state.components, state.shared).multiplier

    def reads_few_rows(self, components: Components) -> bool:
        """Whether a reading rests on a row or two, and so says little by itself."""
        return False

    def force(self, state: State, reading: Reading) -> Array:
        """The force in a step's later evaluations, which move no dual."""
        force = self.duals(state.components, state.shared).force(reading)
        return reading.unless_stale(force, state.components.multiplier)

    def conclude(self, state: State, view: State, reading: Reading, outcome: Outcome) -> State:
        """The whole state once the weights have moved. `view` has the components of `reading`."""
        return state

    def restart_within(self, state: State, steps: int) -> float:
        """The |h| under which the next step should start."""
        return math.inf

    def is_spent(self, shared: Shared) -> bool:
        """Whether a multiplier has grown as large as the controller lets it."""
        return False

    def rho_at(self, step: int, argument: str = "rho") -> float:
        assert self.schedule is not None
        rho = _checks.number(argument, self.schedule(step))
        if rho == 0 and not isinstance(self.rule, UnscaledDualDescent):
            raise ValueError(
                f"{argument} is 0, which leaves the constraint without effect. Use a positive "
                'rho, or rho=None to set it automatically; only dual="udd" allows 0.'
            )
        return rho
