"""What automatic mode remembers from step to step."""

import math
from typing import NamedTuple

import numpy as np

from torch_sdd._constraints.layout import Reading
from torch_sdd._constraints.region import Zero
from torch_sdd._host import Array

TINY = 1e-30
_ROUNDING = 1e-6  # Within this share of h, a component at the edge of a band counts as inside it.


class Filtered(NamedTuple):
    """Running means of h. `fast` is its present value, and `slow` shows a violation that lasts."""

    fast: Array
    slow: Array


class Gains(NamedTuple):
    """What each review sets."""

    rho: Array  # ρ, the proportional gain.
    integral: Array  # γρ, the integral gain.
    present_weight: Array  # The weight of the present reading in ĥ.
    slow_rate: Array  # Its weight in the slow mean.
    price_rate: Array  # The weight of the present force in the price.
    force_noise: Array  # How much of the force is noise in h.
    margin: Array  # How far inside its bound a component aims, if its readings are few.
    force_scale: Array  # F, the size of all the forces together, in this component's units.
    windup_limit: Array  # The most of the proportional term that the anchor takes in, in F.
    outlier_limit: Array  # The largest |h| that is believed.


class Components(NamedTuple):
    """One entry for each component of h."""

    recent_force: Array  # The force, averaged as far as it is noisy.
    price: Array  # The force, averaged over much of the run.
    dual: Array  # μ.
    anchor: Array  # The integral term.
    filtered: Filtered
    gains: Gains


class Scales(NamedTuple):
    """What the probes have found, and when the next is due. J is the constraints' gradient."""

    loss_gradient: float = 0.0  # |∇f|.
    peak_loss_gradient: float = 0.0
    loss_shares: tuple[float, ...] = ()  # Each parameter group's |∇f|, over the whole's.
    jacobian_norm: float = 0.0  # |J| of all components together; 0 until a probe has found it.
    latest_jacobian_norm: float = 0.0  # The same, at the last probe alone.
    peak_jacobian_norm: float = 0.0
    surge: float = 1.0  # How many times longer than ever the last probe found J, if it was by far.
    plant_gain: float = 0.0  # How far a unit force moves h in a step, at a learning rate of 1.
    gain_shares: tuple[float, ...] = ()  # Each parameter group's share of that.
    top_speed: float = 0.0  # The most that an adaptive base can move h by, at that rate.
    # The share of |∇f| that lies in the same parameter tensors as J. Probes pull it down from 1.
    overlap: float = 1.0
    disturbance: float = math.nan  # D, as a share of the force scale; NaN until it is measured.
    stiffest: Array | None = None  # The direction with the largest gain so far, where one is kept.
    violated_at: int | None = None  # The step at which a constraint was first violated.
    started_at: int | None = None  # The step at which the force came on; None while it is off.
    probed_at: int = -1
    next_probe: int = 0

    @property
    def balancing_force(self) -> float:
        """u: the force that pushes as hard as the loss. A loss with no gradient counts as 1."""
        return (self.loss_gradient or 1.0) * self.overlap / self.jacobian_norm

    @property
    def peak_balancing_force(self) -> float:
        """u, against the loss at its steepest."""
        return (self.peak_loss_gradient or 1.0) * self.overlap / self.jacobian_norm

    def age(self, step: int) -> int:
        return step - (self.violated_at or 0)


class Survey(NamedTuple):
    """How the components' units compare. Rows of one indexed constraint are of one *kind*."""

    sizes: Array | None = None  # Each kind's |J| beside the others'; None if all are alike.
    measured: tuple[tuple[int, float], ...] = ()  # Kinds, each with the logarithm of its |J|.
    queue: tuple[int, ...] = ()  # The kinds that the present survey has yet to measure.
    next_at: int = 0

    def sizes_in(self, reading: Reading, dtype: type | None = None) -> Array | float:
        """Dividing h by these puts all its components in the same units."""
        if self.sizes is None:
            return 1.0
        sizes = self.sizes if reading.kinds is None else self.sizes[reading.kinds]
        return sizes.astype(dtype or reading.value.dtype)


class Governor(NamedTuple):
    ceiling: float = 0.0  # On the length of the force; 0 until it is set.
    throttle: float = 1.0  # The share of that which this step may use.
    speed: float = 0.0  # How much the violation has lately fallen in a step.
    is_released: bool = False


class Effort(NamedTuple):
    peak_violation: float = 0.0
    is_spent: bool = False  # Whether an anchor is at its limit.


class Shared(NamedTuple):
    """What belongs to no one component."""

    scales: Scales = Scales()
    survey: Survey = Survey()
    governor: Governor = Governor()
    effort: Effort = Effort()
    gradient_norm: float = math.nan  # A running mean of the whole gradient's length.


def active_error(own: Components, h: Array, reading: Reading) -> Array:
    """h with its slack eliminated, which is 0 where a component is idle."""
    if isinstance(reading.region, Zero):
        return h
    rho = np.where(own.gains.rho > TINY, own.gains.rho, 1.0)
    error = reading.region.residual(h, own.anchor, rho, reading.seen)
    return error * (abs(error) > _ROUNDING * abs(h))
