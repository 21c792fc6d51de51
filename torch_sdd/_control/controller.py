"""What a controller is given, and what it must give back."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._arrays import Array, add_product, where
from torch_sdd._control.history import History
from torch_sdd._control.rules import DualRule, UnscaledDualDescent
from torch_sdd._control.schedules import Schedule
from torch_sdd._problem.regions import Penalty, Region

Rows = TypeVar("Rows")
Shared = TypeVar("Shared")


class Clock(NamedTuple):
    """Where training stands. `adaptive` is false for a base whose step follows the gradient."""

    step: int
    total_steps: int | None
    lr: float
    peak_lr: float
    momentum: float
    adaptive: bool


class Sample(NamedTuple):
    """A packed reading, in the controller's kind of array.

    Attributes:
        level: h, and 0 where it was not seen.
        region: Where h must lie.
        spans: Where each named constraint lies in these arrays.
        variety: The number of kinds.
        weight: The rows behind each component; None if all were read alike.
        seen: Where the weight is not 0; None if everywhere.
        stale: The weight that only repeats an earlier reading; None if none does.
        kinds: Which components have the same units; None if each has its own.
        coverage: The share of a component's kind that is in this reading.
    """

    level: Array
    region: Region
    spans: Sequence[slice]
    variety: int
    weight: Array | None = None
    seen: Array | None = None
    stale: Array | None = None
    kinds: Array | None = None
    coverage: Array | float = 1.0

    def where_seen(self, new: Array, old: Array | float) -> Array:
        return new if self.seen is None else where(self.seen, new, old)


class State(NamedTuple):
    """All that a controller remembers. Its parts are replaced, and never written into.

    Attributes:
        rows: A named tuple of arrays, with one entry for each component. A controller is shown
            only the components being read.
        shared: A named tuple of the numbers that belong to no one component.
        history: Running statistics of the readings, which are kept for the controller.
    """

    rows: Any
    shared: Any
    history: History


class Request(NamedTuple):
    """The extra backward passes that a controller wants.

    Attributes:
        directions: In numpy. Each d asks for a pass that gives J = ∇<d, h>.
        objective: Whether to take one for ∇f too.
        shared: The shared state that the passes will add to.
        targets: For passes that need only give |J|, what each is meant to measure.
        slack: How many times softer than ∇f the gain assumes that J may push.
    """

    directions: Sequence[Array]
    objective: bool
    shared: Any
    targets: Sequence[int] = ()
    slack: float = 1.0


class Probes(NamedTuple):
    """What those passes found; each sequence has an entry for each direction.

    Attributes:
        objective: |∇f|; 0 if it was not asked for.
        length: |J|.
        gain: How far <d, h> moves in a step under a steady unit force, at a learning rate of 1.
        overlap: The share of |∇f| that lies in the same parameter tensors as J.
    """

    request: Request
    objective: float
    length: Sequence[float]
    gain: Sequence[float]
    overlap: Sequence[float]


class Outcome(NamedTuple):
    """How a step ended: each block's stationarity, and |h| over all constraints."""

    steps: int
    stationarity: list[float]
    gap: float


class Duals(NamedTuple):
    """All that reports, warnings, checkpoints and `solve` may read of a controller.

    Attributes:
        multiplier: The estimate of λ in L = f + λ·h.
        dual: μ.
        offset: μ plus the anchor: the part of the force that does not depend on the reading.
        rho: ρ.
        length: |∇h| of each component, where the controller knows it.
    """

    multiplier: Array
    dual: Array
    offset: Array
    rho: Penalty
    length: Array | None = None

    def residual(self, sample: Sample) -> Array:
        """h, with an inequality's slack eliminated."""
        level, region = sample.level, sample.region
        if isinstance(self.rho, float) and self.rho == 0:
            # The limit as ρ → 0: the slack matters only where nothing pushes on h.
            plain = region.residual(level, torch.zeros_like(level), 1.0, sample.seen)
            return torch.where(region.force(self.offset, 0.0) != 0, level, plain)
        return region.residual(level, self.offset, self.rho, sample.seen)

    def force(self, sample: Sample) -> Array:
        """offset + ρh, as far as the region lets it push."""
        pull = add_product(self.offset, self.rho, sample.level)
        return sample.region.force(pull, self.rho, sample.seen)

    def penalty(self, sample: Sample) -> Array:
        """<offset, h> + ρ/2 |h|², whose slope in h is `force`."""
        residual = self.residual(sample)
        terms = add_product(self.offset, self.rho, residual, 0.5) * residual
        return sample.where_seen(terms, 0.0).sum()


@dataclass(frozen=True)
class Controller(ABC, Generic[Rows, Shared]):
    """Turns readings into the weight on ∇h, which is called the force.

    A controller holds settings only, and its methods are pure. Constraints whose controllers
    are equal are packed into one vector and updated together.
    """

    rows_type: ClassVar[Any]
    shared_type: ClassVar[Any]

    for_minibatches: ClassVar[bool] = False
    """Whether the force draws on several batches, and so is the slope of no one function.

    Such a controller gets numpy arrays on the CPU, and scalars for a single component.
    """

    rule: DualRule
    schedule: Schedule | None

    @property
    @abstractmethod
    def law(self) -> str:
        """Names the meaning of the state. A checkpoint of another law is read through `resume`."""

    @property
    @abstractmethod
    def mode(self) -> str:
        """What must be the same for a checkpoint to be accepted."""

    @property
    def probes(self) -> bool:
        """Whether it may ask for extra backward passes."""
        return False

    @property
    def has_anchor(self) -> bool:
        """Whether it learns the multiplier, and so can end with no violation."""
        return False

    @abstractmethod
    def resume(self, duals: Duals) -> Rows:
        """Rows that go on from `duals`, which are tensors. A new run's are 0 but for μ."""

    @abstractmethod
    def begin(self, step: int, earlier: Duals | None) -> Shared:
        """The shared state of a new run, or of one that goes on from `earlier` duals."""

    def grown(self, shared: Shared) -> Shared:
        """The shared state, once a constraint that was not measured before has joined."""
        return shared

    def request(self, state: State, sample: Sample, clock: Clock) -> Request | None:
        """The probes to take before this update."""
        return None

    def calibrate(self, state: State, sample: Sample, probes: Probes, clock: Clock) -> Shared:
        """The shared state, with what the probes found."""
        return state.shared

    def admit(self, rows: Rows, level: Array) -> Array:
        """A reading as the history and `update` are to see it."""
        return level

    @abstractmethod
    def update(self, state: State, sample: Sample, clock: Clock) -> tuple[State, Array]:
        """The state after this step's one dual update, and the force."""

    @abstractmethod
    def duals(self, rows: Rows, shared: Shared) -> Duals: ...

    def force(self, state: State, sample: Sample) -> Array:
        """The force in a step's later evaluations, which move no dual."""
        return with_standing(self.duals(state.rows, state.shared).force(sample), state, sample)

    def conclude(self, state: State, view: State, sample: Sample, outcome: Outcome) -> State:
        """The whole state once the weights have moved. `view` has the components of `sample`."""
        return state

    def restart_within(self, state: State, steps: int) -> float:
        """The |h| under which the next step should start."""
        return math.inf

    def loss_gradient(self, shared: Shared) -> float | None:
        """The usual |∇f|, if the controller measures it and the user has no say in its force."""
        return None

    def rho_at(self, step: int, argument: str = "rho") -> float:
        assert self.schedule is not None
        rho = _checks.number(argument, self.schedule(step))
        if rho == 0 and not isinstance(self.rule, UnscaledDualDescent):
            raise ValueError(
                f"{argument} is 0, which leaves the constraint without effect. Use a positive "
                'rho, or rho=None to set it automatically; only dual="udd" allows 0.'
            )
        return rho


def with_standing(force: Tensor, state: State, sample: Sample) -> Tensor:
    """`force`, but the standing multiplier where the reading only repeats an earlier one."""
    return force if sample.stale is None else sample.where_seen(force, state.rows.multiplier)
