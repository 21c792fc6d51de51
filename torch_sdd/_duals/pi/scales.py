"""The problem's own units, from a few extra backward passes.

A *probe* measures the loss's gradient, and that of all the components together. Probes wait for
a violation, and then come ever more seldom. Some give way to a survey: see survey.py.
"""

import math

import numpy as np

from torch_sdd._autodiff.probe import Probe, Probes, Request
from torch_sdd._constraints.layout import Reading
from torch_sdd._duals.controller import Clock
from torch_sdd._duals.history import History
from torch_sdd._duals.pi import disturbance, survey, timetable
from torch_sdd._duals.pi.constants import LONGEST_WAIT, PROBE_BACKOFF, RETRY_SHARE, Constants
from torch_sdd._duals.pi.state import Effort, Scales, Shared
from torch_sdd._host import Array


def request(
    shared: Shared, history: History, reading: Reading, error: Array, clock: Clock, tuned: Constants
) -> Request | None:
    """The passes to take at a step when some are due. `error` is 0 for an idle component."""
    scales, error = shared.scales, reading.where_seen(error, 0.0)
    if not np.count_nonzero(error):
        # An idle constraint costs nothing. The loss is measured once, before it has settled.
        return Request([], objective=True, shared=shared) if scales.probed_at < 0 else None
    if scales.violated_at is None:
        shared = shared._replace(scales=scales._replace(violated_at=clock.step))
    # The force comes on first: while a survey waits, a violation may grow out of reach.
    if reading.layout.kinds > 1 and scales.started_at is not None:
        motion = survey.motion(history, reading)
        shared = survey.planned(shared, motion, clock.step, tuned)
        if asked := survey.request(shared, reading, error):
            return asked
        shared = _resized(shared, survey.sizes(shared, motion, clock.step, tuned), tuned)

    # The last change in h has passed through J, and so leans towards its stiffest direction.
    scales, size = shared.scales, shared.survey.sizes_in(reading, float)
    change = history.change * (error != 0)
    direction = (change if change.any() else error).astype(float) / size
    directions = [direction]
    if not clock.adaptive and reading.kinds is None and len(error) > 1:
        # As a run settles, h changes only in its soft directions. A base with no bound on its
        # step would then be pushed past stability in the stiff one, so that is measured again.
        if scales.stiffest is not None:
            known = reading.where_seen(scales.stiffest * size, 0.0)
            if known.any():
                directions.append(known)
        shared = shared._replace(scales=scales._replace(stiffest=direction / size))
    directions = [d / np.linalg.norm(d) / size for d in directions]
    return Request(directions, objective=True, shared=shared, slack=tuned.gentlest_push)


def calibrate(
    probes: Probes, anchor: Array, reading: Reading, clock: Clock, tuned: Constants
) -> Shared:
    """The shared state, with what the passes found."""
    asked = probes.request
    shared: Shared = asked.shared
    scales = _with_loss(shared.scales._replace(probed_at=clock.step, surge=1.0), probes, tuned)
    if asked.targets:
        return shared._replace(scales=scales, survey=survey.recorded(shared.survey, probes))
    if asked.directions:
        gains = [float(np.dot(probe.gains, clock.peaks)) for probe in probes.found]
        best = int(np.argmax(np.nan_to_num(gains, nan=0.0, posinf=0.0)))
        if scales.stiffest is not None:
            scales = scales._replace(stiffest=asked.directions[best])
        probe = probes.found[best]
        if 0 < probe.length < math.inf and 0 < gains[best] < math.inf:
            scales = _rescheduled(scales, probe, clock, tuned)
            scales = _with_constraints(scales, probe, tuned)
            if shared.scales.started_at is not None:
                size = shared.survey.sizes_in(reading, float)
                direction = asked.directions[best] * size
                scales = disturbance.measured(scales, probe, direction, anchor * size, tuned)
        else:
            wait = min(1 + int(RETRY_SHARE * scales.age(clock.step)), LONGEST_WAIT)
            scales = scales._replace(next_probe=clock.step + wait)
    return shared._replace(scales=scales)


def _with_loss(scales: Scales, probes: Probes, tuned: Constants) -> Scales:
    if not 0 < probes.objective < math.inf:
        return scales
    blended = _blend(scales.loss_gradient, probes.objective, tuned)
    peak = max(scales.peak_loss_gradient, blended)
    return scales._replace(
        # A loss that has settled while the constraints were idle will resist again.
        loss_gradient=max(blended, tuned.least_gradient * peak),
        peak_loss_gradient=peak,
        loss_shares=tuple(slope / probes.objective for slope in probes.slopes),
    )


def _with_constraints(scales: Scales, probe: Probe, tuned: Constants) -> Scales:
    length, gain = _blend(scales.jacobian_norm, probe.length, tuned), math.fsum(probe.gains)
    if 0 < tuned.surge * scales.peak_jacobian_norm < probe.length:
        scales = scales._replace(
            surge=probe.length / scales.peak_jacobian_norm, peak_jacobian_norm=probe.length
        )
    return scales._replace(
        jacobian_norm=length,
        latest_jacobian_norm=probe.length,
        peak_jacobian_norm=max(scales.peak_jacobian_norm, length),
        plant_gain=_blend(scales.plant_gain, gain, tuned),
        gain_shares=tuple(part / gain for part in probe.gains),
        top_speed=probe.top_speed,
        overlap=_blend(scales.overlap, max(probe.overlap, tuned.least_overlap), tuned),
    )


def _rescheduled(scales: Scales, probe: Probe, clock: Clock, tuned: Constants) -> Scales:
    """With the next probe's step, and with the force on unless J is still growing steeply.

    Where a constraint is flat, any force that matters is huge, and a moment later far too big.
    """
    age = scales.age(clock.step)
    wait = (PROBE_BACKOFF - 1) * age
    if scales.started_at is None:
        may_wait = age < tuned.longest_delay * timetable.horizon(0, clock, tuned)
        if may_wait and not scales.latest_jacobian_norm:
            wait = 1
        elif may_wait and probe.length > tuned.steep * scales.latest_jacobian_norm:
            wait = age
        else:
            scales = scales._replace(started_at=clock.step)
    return scales._replace(next_probe=clock.step + min(max(wait, 1), LONGEST_WAIT))


def _blend(old: float, new: float, tuned: Constants) -> float:
    """A running geometric mean, which believes a steep rise at once."""
    if not old:
        return new
    return max(old ** (1 - tuned.blend) * new**tuned.blend, new / tuned.blend_lag)


def _resized(shared: Shared, sizes: Array | None, tuned: Constants) -> Shared:
    """`shared` with these sizes, and without what was measured in very different ones."""
    before = 1.0 if shared.survey.sizes is None else shared.survey.sizes
    after = 1.0 if sizes is None else sizes
    if np.max(abs(np.log(after / before))) > math.log(tuned.resize):
        shared = shared._replace(
            scales=shared.scales._replace(
                jacobian_norm=0.0, latest_jacobian_norm=0.0, peak_jacobian_norm=0.0, plant_gain=0.0
            ),
            governor=shared.governor._replace(ceiling=0.0),
            effort=Effort(),
        )
    return shared._replace(survey=shared.survey._replace(sizes=sizes))
