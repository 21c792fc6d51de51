"""The disturbance: how hard a batch pushes h off its bound, net of the anchor.

The penalty corrects what such pushes do to h, but it also passes on the noise in h's readings.
As with the gain of a Kalman filter, the last iterate scatters least where the two are equal:

    ρσ = D        D is the root mean square of the pushes, as a force

That serves feasibility alone. Early in a run D is mostly the anchor's own error, and a gain to
match would cost the loss. So the measured D takes over from a fixed guess as the end nears.
"""

import math

import numpy as np

from torch_sdd._autodiff.probe import Probe
from torch_sdd._duals.pi.constants import Constants
from torch_sdd._duals.pi.state import Scales
from torch_sdd._host import Array, norm


def measured(
    scales: Scales, probe: Probe, direction: Array, anchor: Array, tuned: Constants
) -> Scales:
    """`scales` with this probe's push. The unit `direction` and `anchor` are in common units."""
    if not math.isfinite(probe.resistance):
        return scales
    push = abs(float(anchor.dot(direction)) - probe.resistance)
    share = min(push / max(scales.balancing_force, float(norm(anchor))), 1.0)
    if math.isnan(scales.disturbance):
        return scales._replace(disturbance=1.0)  # The anchor has had no time to cancel anything.
    mean_square = scales.disturbance**2 + tuned.blend * (share**2 - scales.disturbance**2)
    return scales._replace(disturbance=math.sqrt(mean_square))


def corrected(guess: Array, found: Array, progress: float, tuned: Constants) -> Array:
    """A noise allowance that goes from `guess` to `found`, as `progress` goes from 0 to 1."""
    correction = np.clip(found / guess, 1 / tuned.most_correction, tuned.most_correction)
    return guess * correction ** (progress**2)  # Squared, so that it leaves the approach alone.
