"""Which way calibration moves the weights: a direction that the steering rows alone choose."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torch_sdd._constraints.region import Spread, Zero
from torch_sdd._finish.audit import intervals, limits
from torch_sdd._finish.audit.estimate import Estimate, Estimates
from torch_sdd._finish.restore import search
from torch_sdd._finish.restore.gauss_newton import GaussNewton
from torch_sdd._finish.restore.linearise import Linearisation
from torch_sdd._finish.restore.scaled import largest
from torch_sdd._host import Array, to_host

# A soft sigmoid comes first here: it draws on more rows, and so less on their accidents.
_SHARPNESS = (1.0, 4.0, 16.0)
_DEPTH = 2.0  # How many margins of error inside the bound the steering rows are taken,
_DEEPEST = 0.8  # but at most this share of the way from the bound to the best that can be.
_DAMPING = 1 / 16
_LEAST_TRUST = 1 / 1024
_MEDIAN_SAMPLE = 1 << 16


def margins_of(estimates: Estimates, more_rows: float, alpha: float) -> dict[str, Array]:
    """How far above each value its limit would lie, on `more_rows` times as many rows."""
    margins = {}
    for name, estimate in estimates.items():
        if estimate.is_sampled:
            scaled, excess = estimate.scaled(more_rows), np.where(estimate.seen, estimate.excess, 0)
            limit = limits.upper(scaled, alpha)
            if not np.isfinite(limit).all():
                limit = limits.upper(scaled, alpha, intervals.scatter)
            margins[name] = np.where(estimate.seen, limit - excess, 0.0)
    return margins


def direction(solver: GaussNewton, origin: Tensor, margins: Mapping[str, Array]) -> Tensor | None:
    """A move, in the weights' own units, that takes the steering rows well inside the bounds.

    It is at least one margin long, since these rows may be inside when new ones are not. The
    weights are left anywhere.
    """
    weights, constraints = solver.weights, solver.evaluator.constraints
    with search.sharpened(constraints, _SHARPNESS[0]):
        weights.write(origin)
        start = Linearisation(solver.evaluator, weights, solver.extra, origin)
        if not start.estimates:
            return None
        is_far = _set_depths(solver, start.estimates, margins)
        _scale_by_reliability(solver, start)
    best, least = None, math.inf
    # A gap also closes if all its rates go to 0 or 1, which in a network is the easier way. The
    # first attempt bars that, unless another kind of constraint may need the rates to move.
    if all(isinstance(constraints[name]._region, Spread) for name in margins):
        solver.goal.spans = {name: start.estimates[name].statistic for name in margins}
    for free, sharpness in search.settings(weights, origin, start.estimates, _SHARPNESS):
        weights.free = free
        solver.goal.reset()
        with search.sharpened(constraints, sharpness):
            at = solver.linearise(origin)
            if is_far:
                at = solver.descend(at)
                at.drop_jacobian()
                move, violation = at.point - origin, solver.violation(at)
            else:
                move, violation = _one_margin(solver, at, margins), 0.0
        at.release()
        if 0 < largest(move) < math.inf and violation < least:
            if violation <= solver.goal.tol:
                return move
            # It stays in memory beside the next attempt, and any direction keeps the confidence.
            best, least = move.bfloat16(), violation
        del move
        solver.goal.spans = {}
    return None if best is None else best.to(origin.dtype)


def _set_depths(solver: GaussNewton, estimates: Estimates, margins: Mapping[str, Array]) -> bool:
    """Returns whether they are a margin or more away. If not, they are deepened until they are."""
    goal, distance = solver.goal, -math.inf
    for name, margin in margins.items():
        estimate, tol = estimates[name], goal.tols[name]
        goal.depths[name] = np.minimum(_DEPTH * margin, _DEEPEST * (tol - _least_excess(estimate)))
        away = (estimate.excess + goal.depths[name] - tol)[margin > 0] / margin[margin > 0]
        distance = max(distance, away.max(initial=-math.inf))
    if distance >= 1 or not math.isfinite(distance):
        return True
    for name, margin in margins.items():
        goal.depths[name] += (1 - distance) * margin
    return False


def _least_excess(estimate: Estimate) -> Array | float:
    region = estimate.constraint._region
    if isinstance(region, Spread):
        return region.excess(np.ones_like(estimate.statistic))  # All the groups are alike.
    if isinstance(region, Zero):
        return 0.0
    at_least, at_most = (estimate.sign * (end - estimate.bound) for end in estimate.ends)
    return np.minimum(at_least, at_most)


def _one_margin(solver: GaussNewton, at: Linearisation, margins: Mapping[str, Array]) -> Tensor:
    """One linearised step, which needs no decision to change, as none can under a recall of 1."""
    if not at.estimates:
        return torch.zeros_like(at.point)
    move, predicted = solver.linear_step(at)
    (change,) = to_host([(predicted - at.h).abs()])
    in_margins = max(
        (change[at.spans[name]][margin > 0] / margin[margin > 0]).max(initial=0.0)
        for name, margin in margins.items()
    )
    solver.steps += 1
    return move.div_(float(in_margins)) if in_margins else move


def _scale_by_reliability(solver: GaussNewton, at: Linearisation) -> None:
    """Give the weights units in which a short step follows signal and not these rows' accidents.

    A wide model's gradient g is mostly noise, which would meet the bound on these rows alone.
    With σ_j its standard error, z_j = g_j / σ_j. In a tensor of d weights, j is trusted by

        1 - 2 ln(d) / z_j²              if that is positive, since noise would hardly reach z_j
        1 - 1 / mean(z²) - 2 / √d       or more: the share of the others' z that is surely signal

    Its scale is √trust / σ_j, so it moves as trust · g_j / σ_j², whatever its input's units.
    """
    weights, force = solver.weights, solver.force(at)
    gradient = at.vjp(force)
    at.drop_jacobian()
    variance = at.vjp_variance(force)
    if not 0 < largest(variance) < math.inf:
        return
    sizes, typical = [p.numel() for p in weights.params], _positive_median(variance)
    for g, v in zip(gradient.split(sizes), variance.split(sizes), strict=True):
        # A weight that few rows reach, or that has hardly any effect, is not free to move for that.
        v += _DAMPING * torch.fmax(_positive_median(v), typical)
        pieces = g.square_().div_(v).split(weights.piece_size)  # Of z².
        noise = 2 * math.log(max(len(g), 2))
        count = sum(int((z_squared <= noise).sum()) for z_squared in pieces)
        total = sum(float(z_squared[z_squared <= noise].sum()) for z_squared in pieces)
        together = 1 - count / total - 2 / math.sqrt(count) if total else 0.0
        for z_squared, own in zip(pieces, v.split(weights.piece_size), strict=True):
            trust = (1 - noise / z_squared).clamp(min=max(together, _LEAST_TRUST))
            own.copy_((trust * typical / own).sqrt())
    weights.set_scale(variance)


def _positive_median(values: Tensor) -> Tensor:
    """That of an even sample, if they are many. An odd stride passes through every column."""
    sample = values[:: len(values) // _MEDIAN_SAMPLE | 1]
    positive = sample[sample > 0]
    if not len(positive) and values.any():  # The sample has missed the few that there are.
        return values.max()
    return positive.median()
