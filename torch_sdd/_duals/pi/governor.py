"""The governor, which paces the first approach to the bound.

A base optimizer can move h only so fast: Adam moves a weight by about lr a step, however hard it
is pushed. More force than that takes buys no speed, and makes the step deaf to the loss. And
momentum carries h on after the force has gone. Where that cannot be undone, as when gates shut,
the model is lost. So the force gets a ceiling, set by the speed at which the violation closes:

    slower than the pace     the ceiling rises, unless the base is near its top speed already
    faster than the pace     the force is cut, and the anchor with it
    the violation grows      the loss resists, so the PI law is needed in full: release

The governor is also released once the bound is reached or the horizon has passed. It never returns.
"""

import math

import numpy as np

from torch_sdd._constraints.layout import Reading
from torch_sdd._duals.history import History
from torch_sdd._duals.pi.constants import Constants
from torch_sdd._duals.pi.state import Components, Governor, Shared, active_error
from torch_sdd._duals.pi.timetable import Timetable
from torch_sdd._host import Array, everywhere, norm

RELEASED = Governor(is_released=True)


def governed(
    own: Components,
    shared: Shared,
    history: History,
    reading: Reading,
    timetable: Timetable,
    tuned: Constants,
) -> Governor:
    """The governor after this reading."""
    governor, scales = shared.governor, shared.scales
    # A speed can be seen only in components that are read in most steps.
    is_seldom = everywhere(history.means.interval >= 2)
    if reading.kinds is not None or is_seldom or timetable.elapsed > 1:
        return RELEASED
    size = shared.survey.sizes_in(reading)
    error = active_error(own, own.filtered.fast, reading) / size
    violation = float(norm(error))
    if not violation > 0:
        return RELEASED

    towards = reading.where_seen(error / (violation * size * history.means.interval), 0.0)
    fall = -float(towards.dot(history.change))
    speed = governor.speed + tuned.smoothing * (fall - governor.speed)
    noise = float(norm(towards * history.noise_level * history.noise_share**0.5))
    sure_speed = math.copysign(max(abs(speed) - noise, 0.0), speed)

    # Momentum carries h on for β/(1 - β) steps, so the pace leaves room to stop.
    coasting_steps = timetable.momentum / (1 - timetable.momentum)
    pace = violation / (tuned.pace * timetable.horizon + tuned.coasting * coasting_steps)
    if sure_speed < -tuned.setback * pace:
        return RELEASED
    if scales.started_at is None or not scales.jacobian_norm:
        return Governor(speed=speed)

    ceiling = governor.ceiling or tuned.first_ceiling * scales.balancing_force
    if sure_speed > pace:
        return Governor(ceiling, max(1 - (sure_speed / pace - 1) / tuned.brake, 0.0), speed)
    rise = tuned.ceiling_rise * min(1 - sure_speed / pace, 1.0)
    if sure_speed > tuned.full_drive * timetable.lr * scales.top_speed > 0:
        # A base at full drive is waited for, but less so as the approach runs out.
        rise *= (1 - timetable.approach_left) ** tuned.patience
    return Governor(ceiling * math.exp(rise), 1.0, speed)


def limited(force: Array, shared: Shared, reading: Reading) -> Array:
    """`force`, shortened to what the governor allows."""
    governor = shared.governor
    if not governor.ceiling:
        return force
    allowed = governor.throttle * governor.ceiling if governor.throttle else 0.0
    length = norm(force * shared.survey.sizes_in(reading))
    return force * np.minimum(allowed / length, 1.0) if length else force
