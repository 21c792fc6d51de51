"""Limits on the anchor: for a constraint that steepens, and for one that no force can meet."""

import numpy as np

from torch_sdd._constraints.layout import Reading
from torch_sdd._constraints.region import Vanishing
from torch_sdd._duals.pi.constants import Constants
from torch_sdd._duals.pi.state import TINY, Components, Effort, Shared


def after_surge(own: Components, shared: Shared, reading: Reading) -> tuple[Components, Shared]:
    """A force that was sized for a flat start keeps its push, when J turns out far longer."""
    surge, governor = shared.scales.surge, shared.governor
    if surge == 1 or reading.kinds is not None:  # Between rows, a surge is only their variety.
        return own, shared
    governor = governor._replace(ceiling=governor.ceiling / surge)
    return own._replace(anchor=own.anchor / surge), shared._replace(governor=governor)


def unwound(
    own: Components, shared: Shared, violation: float, reading: Reading, tuned: Constants
) -> tuple[Components, Shared, float]:
    """The state with its anchor within the limits, and the largest force that they allow.

    A bound that can be reached may need a huge multiplier, but then the violation falls as that
    grows. One that cannot leaves the violation standing. So it is their product that is limited:

        |a| · violation ≤ `effort` · (peak |∇f| / longest |J|) · peak violation
    """
    scales, size, anchor = shared.scales, shared.survey.sizes_in(reading), own.anchor
    peak_violation = max(shared.effort.peak_violation, violation)
    natural_force = (scales.peak_loss_gradient or 1.0) / scales.peak_jacobian_norm
    most_force = tuned.effort * natural_force * (peak_violation + TINY) / (violation + TINY)
    if is_spent := float(abs(anchor * size).max()) > most_force:
        anchor = anchor.clip(-most_force / size, most_force / size)
    # The h of `ForAll(Equality)` is never negative, so nothing else would stop its anchor.
    if np.count_nonzero(is_vanishing := reading.region.is_of(Vanishing, len(anchor))):
        most = tuned.vanishing_force * scales.balancing_force * reading.coverage / size
        anchor = anchor - is_vanishing * np.maximum(anchor - most, 0.0)
    shared = shared._replace(effort=Effort(peak_violation, is_spent))
    return own._replace(anchor=anchor), shared, most_force
