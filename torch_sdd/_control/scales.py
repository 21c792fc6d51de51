"""The problem's own units, from a few extra backward passes.

A *survey* compares the components' gradients, so that all can be put in the same units. A
*probe* then measures the loss's gradient, and that of all the components together. This is
rare work, and is done on the host.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sdd._arrays import Array, on_host
from torch_sdd._control.constants import BACKOFF, LONGEST_WAIT, PASSES, SURVEYED, Constants
from torch_sdd._control.controller import Clock, Probes, Request, Sample
from torch_sdd._control.history import History


class Scales(NamedTuple):
    """What the probes have found, and when the next are due.

    Attributes:
        objective: |∇f|, and `peak` its largest value so far.
        length: |J| of all components together, and `latest` the same at the last probe alone.
        longest: The largest `length` so far.
        surge: How many times longer than that the last probe found J; 1 unless it was by far.
        gain: How far they move in a step under a unit force, at a learning rate of 1.
        overlap: The share of |∇f| that lies in the same parameter tensors as J.
        sizes: Each kind of component's |J| beside the others'; None if all are alike.
        stiffest: The direction with the largest gain so far, where one is kept.
        surveyed: The kinds that were measured one by one, each with the logarithm of its |J|.
        queue: The kinds that the present survey has yet to measure.
        born: The step at which a constraint was first violated.
        opened: The step at which the force came on; None while it is off.
        flat: Whether J has grown steeply at every probe since `born`.
    """

    objective: float = 0.0
    peak: float = 0.0
    length: float = 0.0
    latest: float = 0.0
    longest: float = 0.0
    surge: float = 1.0
    gain: float = 0.0
    overlap: float = 1.0
    sizes: Tensor | None = None
    stiffest: Tensor | None = None
    surveyed: tuple[tuple[int, float], ...] = ()
    queue: tuple[int, ...] = ()
    born: int | None = None
    opened: int | None = None
    flat: bool = True
    probed_at: int = -1
    next_probe: int = 0
    next_survey: int = 0

    @property
    def unit(self) -> float:
        """The force that pushes as hard as the loss. A loss with no gradient counts as 1."""
        return (self.objective or 1.0) * self.overlap / self.length


def request(
    scales: Scales, history: History, sample: Sample, error: Array, clock: Clock, tuned: Constants
) -> Request | None:
    """The passes to take at a step when some are due. `error` is 0 for an idle component."""
    error = on_host(error)
    seen = np.ones(len(error)) if sample.seen is None else on_host(sample.seen)
    error, is_first, step = error * seen, scales.probed_at < 0, clock.step
    if not error.any():
        # An idle constraint costs nothing. The loss is measured once, before it has settled.
        return Request([], True, scales) if is_first else None
    kinds = np.arange(len(error)) if sample.kinds is None else on_host(sample.kinds).astype(int)
    born = step if scales.born is None else scales.born
    scales, age = scales._replace(born=born), step - born
    if sample.variety > 1:
        motion = _deviations(on_host(history.jitter), kinds, sample.variety)
        if sample.variety > SURVEYED and not motion.any() and age < PASSES:
            return Request([], is_first, scales)  # The first steps will show how each one moves.
        if step >= scales.next_survey:
            later = step + (BACKOFF**2 - 1) * max(age, 1)
            scales = scales._replace(queue=_worth_measuring(motion, tuned), next_survey=later)
        present = [k for k in scales.queue if seen[kinds == k].any()][: PASSES - is_first]
        if present:
            rows = [np.argmax((1 + (error != 0)) * seen * (kinds == k)) for k in present]
            queue = tuple(k for k in scales.queue if k not in present)
            directions = [np.eye(1, len(error), int(row))[0] for row in rows]
            return Request(directions, is_first, scales._replace(queue=queue), present)
        scales = _resized(scales, motion, age, tuned)
    # The last change in h has passed through J, and so leans towards its stiffest direction.
    change = on_host(history.change) * (error != 0)
    size = 1.0 if scales.sizes is None else scales.sizes.numpy()[kinds]
    direction = (change if change.any() else error) / size
    directions = [direction]
    if not clock.adaptive and sample.kinds is None and len(error) > 1:
        # As a run settles, h changes only in its soft directions. A base with no bound on its
        # step would then be pushed past stability in the stiff one, so that is measured again.
        if scales.stiffest is not None and (known := scales.stiffest.numpy() * seen * size).any():
            directions.append(known)
        scales = scales._replace(stiffest=torch.from_numpy(direction / size))
    directions = [d / np.linalg.norm(d) / size for d in directions]
    return Request(directions, True, scales, slack=tuned.alike**0.5)


def calibrate(probes: Probes, step: int, funnel: float, tuned: Constants) -> Scales:
    """The scales, with what the passes found. `funnel` is the most steps to wait for them."""
    asked = probes.request
    scales: Scales = asked.shared._replace(probed_at=step, surge=1.0)
    if 0 < probes.objective < math.inf:
        objective = _blend(scales.objective, probes.objective, tuned)
        # A loss that has settled while the constraints were idle will resist again.
        peak = max(scales.peak, objective)
        scales = scales._replace(objective=max(objective, tuned.least_share * peak), peak=peak)
    if asked.targets or not asked.directions:
        pairs = zip(asked.targets, probes.length, strict=True)
        found = dict(scales.surveyed)
        for kind, length in pairs:
            if 0 < length < math.inf:
                # A gradient that fades has saturated. Its units are what they were.
                found[kind] = max(math.log(length), found.get(kind, -math.inf))
        return scales._replace(surveyed=tuple(found.items()))
    assert scales.born is not None
    best, age = int(np.argmax(probes.gain)), step - scales.born
    length, gain, overlap = probes.length[best], probes.gain[best], probes.overlap[best]
    if scales.stiffest is not None:
        scales = scales._replace(stiffest=torch.from_numpy(asked.directions[best]))
    if not (0 < length < math.inf and 0 < gain < math.inf):
        return scales._replace(next_probe=step + 1 + min(age // BACKOFF, LONGEST_WAIT))
    # Where a constraint is flat, any force that matters is huge, and a moment later far too big.
    steep = 0 < scales.latest * tuned.alike < length
    flat = scales.flat and (steep or not scales.latest) and age < funnel
    opened = step if scales.opened is None and not flat else scales.opened
    wait = min(max((steep if flat else BACKOFF - 1) * age, 1), LONGEST_WAIT)
    # Among several components a probe may miss the stiffest direction, so the gain falls slowly.
    may_miss = len(asked.directions[0]) > 1
    blended = _blend(scales.length, length, tuned)
    has_surged = 0 < scales.longest * tuned.alike**0.5 < length
    return scales._replace(
        length=blended,
        longest=length if has_surged else max(scales.longest, blended),
        surge=length / scales.longest if has_surged else 1.0,
        gain=max(_blend(scales.gain, gain, tuned), (1 - tuned.blend) * scales.gain * may_miss),
        overlap=_blend(scales.overlap, max(overlap, tuned.least_share), tuned),
        latest=length,
        flat=flat,
        opened=opened,
        next_probe=step + wait,
    )


def _blend(old: float, new: float, tuned: Constants) -> float:
    """A running geometric mean, which believes a steep rise at once."""
    return max(old ** (1 - tuned.blend) * new**tuned.blend, new / tuned.alike) if old else new


def _deviations(jitter: Array, kinds: Array, variety: int) -> Array:
    """The logarithm of how much each kind moves, less the median; 0 for one that has not."""
    logs = np.log(np.bincount(kinds, jitter**2, variety) / np.bincount(kinds, None, variety)) / 2
    moved = np.isfinite(logs)
    return np.where(moved, logs - np.median(logs[moved]), 0.0) if moved.any() else np.zeros(variety)


def _worth_measuring(motion: Array, tuned: Constants) -> tuple[int, ...]:
    """All of a few kinds. Of many, those that move unlike the rest, and one that is typical."""
    order = np.argsort(-abs(motion), kind="stable")
    if len(order) <= SURVEYED:
        return tuple(range(len(order)))
    odd = [int(k) for k in order[: SURVEYED - 1] if abs(motion[k]) > 2 * math.log(tuned.alike)]
    typical = np.argmin(np.where(motion == 0, math.inf, abs(motion)))
    return (int(typical), *odd) if odd else ()


def _resized(scales: Scales, motion: Array, age: int, tuned: Constants) -> Scales:
    """`scales` with the sizes that a finished survey shows."""
    many = len(motion) > SURVEYED
    if many and age > BACKOFF**2 and scales.gain:
        return scales  # By now, motion tells more of the control than of the units.
    logs, scatter = motion * many, math.log(tuned.alike) / (1 if many else 2)
    if scales.surveyed:
        kinds, lengths = map(np.array, zip(*scales.surveyed, strict=True))
        logs[kinds] = lengths - (lengths[0] - logs[kinds[0]] if many else np.median(lengths))
    # Components in the same units scatter too, and equal penalties suit them best. So each
    # logarithm is shrunk by the share of the variance that such scatter explains.
    logs *= np.maximum(1 - scatter**2 / np.maximum(np.mean(logs**2), logs**2 / 4), 0.0)
    before = 0.0 if scales.sizes is None else scales.sizes.log().numpy()
    if abs(logs - before).max() > math.log(tuned.alike):
        # They were in other units.
        scales = scales._replace(length=0.0, latest=0.0, longest=0.0, gain=0.0)
    return scales._replace(sizes=torch.from_numpy(np.exp(logs)) if logs.any() else None)
