"""Damped Gauss-Newton steps towards the constraints.

Each step solves, by conjugate gradients,

    min_d  λ/2 |d|² + ½ Σ_k (e_k(h + J d) / |J_k|)² + κ/2 dist²(x + d, sets)

where e is the excess over a region slightly inside the tolerance. Dividing by |J_k| turns every
term into a distance in weight space, so that units drop out and the damping λ is a pure number.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_sdd._autodiff.passes import ExtraPasses
from torch_sdd._finish.audit.evaluator import Evaluator
from torch_sdd._finish.restore.goal import Goal
from torch_sdd._finish.restore.linearise import Linearisation
from torch_sdd._finish.restore.row_space import RowSpace
from torch_sdd._finish.restore.scaled import ScaledBlocks, largest

_TRIALS = 150
_PATIENCE = 25  # Trials allowed without the violation falling by a hundredth.
_CG_STEPS = 60
_SHORTENINGS = 8
_RETREATS = 6
_SET_WEIGHT = 30.0  # Sets count for more than constraints, because the trial is projected anyway.


class GaussNewton:
    """Moves the weights in place, and leaves it to the caller to put them back.

    A method that returns another linearisation than it was given has released that one.
    """

    def __init__(
        self, evaluator: Evaluator, weights: ScaledBlocks, goal: Goal, extra: ExtraPasses
    ) -> None:
        self.evaluator, self.weights, self.goal, self.extra = evaluator, weights, goal, extra
        self.steps = 0
        self.on_step: Callable[[float], object] = lambda violation: None

    def linearise(self, point: Tensor) -> Linearisation:
        """Move to the nearest point to `point` in the sets, and read the constraints."""
        return Linearisation(self.evaluator, self.weights, self.extra, self.weights.move_to(point))

    def violation(self, at: Linearisation) -> float:
        return max(self.goal.violations(at.estimates).values(), default=math.nan)

    def is_met(self, at: Linearisation) -> bool:
        return self.violation(at) <= self.goal.tol

    def descend(self, at: Linearisation, damping: float = 0.1) -> Linearisation:
        """Step from `at`, where the weights must be, until the goal is met or progress stops.

        As in Levenberg-Marquardt, the gain ratio, which is the merit's actual fall over its
        predicted fall, decides whether a step is kept and how λ changes.
        """
        if not at.estimates:
            return at
        slope = torch.ones_like(at.h)  # How far the true value moves per unit of the smooth.
        norms, is_new_point = torch.zeros_like(slope), True
        best, stalled = self.violation(at), 0
        for _ in range(_TRIALS):
            if self.is_met(at) or stalled > _PATIENCE or damping > 1e10:
                break
            if is_new_point:
                self.goal.aim(at.estimates, stalled)
                # Rows that fade must not gain weight at once, or the merit would go in circles.
                norms = torch.maximum(norms / 2, at.row_norms())
            weight = _row_weights(norms * slope)
            move, predicted = self._solve(at, None, weight, slope, damping)
            if not 0 < largest(move) < math.inf:
                break
            before = self._merit(at, at.h, weight)
            trial, gain = at.leave(move), 0.0
            del move  # It holds a point now, and must go when that does.
            if trial.estimates:
                after = self._merit(at, at.h + slope * (trial.smooth - at.smooth), weight)
                gain = float((before - after) / (before - self._merit(at, predicted, weight)).abs())
            stalled, is_new_point = stalled + 1, gain > 0.1
            if not is_new_point:
                damping = max(4 * stalled * damping, 1e-8)
                trial.release()
                at.revisit()
                continue
            if gain > 0.75:
                damping = max(damping / 8, 1e-12)
            elif gain < 0.3:
                damping *= 2
            at.release()
            slope, at = self._secant(at, trial, weight, slope), trial
            self.steps += 1
            self.on_step(self.violation(at))
            if self.violation(at) < 0.99 * best:
                best, stalled = self.violation(at), 0
        return at

    def force(self, at: Linearisation) -> Tensor:
        """The weight on each component's gradient in the direction of steepest ascent."""
        weight = _row_weights(at.row_norms())
        return weight * self._excess(at, at.h, weight)

    def linear_step(self, at: Linearisation) -> tuple[Tensor, Tensor]:
        """The move that would meet the goal if h were linear, and the h that it predicts."""
        weight = _row_weights(at.row_norms())
        return self._solve(at, None, weight, torch.ones_like(at.h), 1e-3)

    def shorten(self, at: Linearisation, origin: Tensor) -> Linearisation:
        """Slide along the constraints towards `origin`, where a curved path led too far."""
        share = 1.0
        for _ in range(_SHORTENINGS):
            distance = self.weights.distance(at.point, origin)
            weight, slope = _row_weights(at.row_norms()), torch.ones_like(at.h)
            point = self._solve(at, origin, weight, slope, 1e-4)[0].mul_(share).add_(at.point)
            if not self.weights.distance(point, origin) < 0.995 * distance:
                break
            trial = self.linearise(point)
            del point
            trial = self.descend(trial, 1e-3)
            if self.is_met(trial) and self.weights.distance(trial.point, origin) < distance:
                at.release()
                at = trial
            else:
                trial.release()
                at, share = at.revisit(), share / 3
        return at

    def retreat(self, at: Linearisation, origin: Tensor) -> Linearisation:
        """Bisect back towards `origin` as far as the goal allows: counted rates overshoot."""
        at.drop_jacobian()
        end, near, far = at.point, 0.0, 1.0
        share = 1 - 2.0 ** -(_RETREATS - 1)
        for _ in range(_RETREATS):
            trial = self.linearise(origin.lerp(end, share))
            if self.is_met(trial):
                at.release()
                at, far = trial, share
            elif far == 1:
                break  # Even the shortest retreat is too far.
            else:
                trial.release()
                near = share
            share = (near + far) / 2
        return at.revisit()

    def _excess(self, at: Linearisation, h: Tensor, weight: Tensor) -> Tensor:
        parts = [
            self.goal.excess(name, at.estimates[name], h[span], weight[span], at.seen[span])
            for name, span in at.spans.items()
        ]
        return torch.where(at.seen, torch.cat(parts), 0.0)

    def _merit(self, at: Linearisation, h: Tensor, weight: Tensor) -> Tensor:
        """Σ_k (e_k(h) / |J_k|)²."""
        return (weight * self._excess(at, h, weight).square()).sum()

    def _solve(
        self,
        at: Linearisation,
        centre: Tensor | None,
        weight: Tensor,
        slope: Tensor,
        damping: float,
    ) -> tuple[Tensor, Tensor]:
        """The move from `at` that is damped towards `centre`, and the h that it predicts.

        Without `centre`, it is damped towards `at`. It is a new vector, in the weights' own units.
        """
        weights, shift, h = self.weights, None, at.h
        if centre is not None:
            shift = weights.times_scale_(centre - at.point, power=-1)
            h = h + slope * at.jvp(shift)
        if (space := at.row_space) is not None:
            z, h = self._minimise(at, space, h.new_zeros(space.size), h, weight, slope, damping)
            move = at.vjp(space.force_for(z))
            return weights.times_scale_(move if shift is None else move.add_(shift)), h
        shift = h.new_zeros(weights.size) if shift is None else shift
        move, h = self._minimise(at, at, shift, h, weight, slope, damping)
        move = weights.times_scale_(move)
        if weights.has_sets:
            move = weights.project(at.point + move) - at.point
            h = at.h + slope * at.jvp(weights.times_scale_(move.clone(), power=-1))
        return move, h

    def _minimise(
        self,
        at: Linearisation,
        space: Linearisation | RowSpace,
        shift: Tensor,
        h: Tensor,
        weight: Tensor,
        slope: Tensor,
        damping: float,
    ) -> tuple[Tensor, Tensor]:
        """Conjugate gradients in `space`, from the damping's centre `shift`, where h is `h`.

        Each direction is -g + β · the last, with Polak-Ribière's β = max(0, g·(g - g₋) / |g₋|²).
        """

        def forces(move: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
            direct = damping * (move - shift)
            if self.weights.has_sets:
                point = at.point + self.weights.times_scale_(move.clone())
                outside = self.weights.times_scale_(point - self.weights.project(point), power=-1)
                direct = direct + _SET_WEIGHT * (1 + damping) * outside
            return direct, weight * self._excess(at, h, weight)

        def derivative(size: float) -> float:
            direct, force = forces(move + size * direction, h + size * response)
            return float(direct @ direction + force @ response)

        move = shift
        direction = previous = torch.zeros_like(move)
        for _ in range(_CG_STEPS):
            direct, force = forces(move, h)
            gradient = direct + space.vjp(slope * force)
            # The model is λ-strongly convex, so this bounds the move's relative error.
            if not gradient.norm() > 0.02 * damping * (move - shift).norm():
                break
            beta = (gradient @ (gradient - previous) / (previous @ previous)).clamp(min=0)
            direction, previous = beta.nan_to_num(0.0, 0.0) * direction - gradient, gradient
            if not direction @ gradient < 0:
                direction = -gradient
            response = slope * space.jvp(direction)
            size = _root(derivative)
            move, h = move + size * direction, h + size * response
            if size * direction.norm() <= 1e-6 * move.norm():
                break
        return move, h

    def _secant(
        self, old: Linearisation, new: Linearisation, weight: Tensor, slope: Tensor
    ) -> Tensor:
        """Each constraint's new slope, <force, Δh> / <force, Δsmooth>. It is 1 without `exact`."""
        force = weight * self._excess(old, old.h, weight)
        true, smooth = force * (new.h - old.h), force * (new.smooth - old.smooth)
        slopes = []
        for span in old.spans.values():
            rise, run, last = true[span].sum(), smooth[span].sum(), slope[span]
            measured = torch.where(run < 0, rise / run, last)
            slopes.append(measured.clamp(last / 2, last * 4).clamp(1e-3, 1e3))
        return torch.cat(slopes)


def _row_weights(norms: Tensor) -> Tensor:
    """1/|J_k|². A row of zeros cannot steer, and takes the least weight."""
    top = norms.max()
    return torch.where(norms > 1e-12 * top, norms, torch.where(top > 0, top, 1.0)) ** -2


def _root(derivative: Callable[[float], float]) -> float:
    """The first zero of a rising, nearly piecewise linear function on t ≥ 0."""
    low, high, start = 0.0, 1.0, derivative(0.0)
    if not start < 0:
        return 0.0
    below, above = start, derivative(high)
    while above < 1e-3 * start and high < 1e15:
        low, below, high = high, above, 4 * high
        above = derivative(high)
    if not above > 0:
        return high
    for count in range(30):
        # Every third cut is in the middle, because secants crawl across a sharp kink.
        size = low + (high - low) * (0.5 if count % 3 == 2 else below / (below - above))
        found = derivative(size)
        if abs(found) <= -1e-3 * start:
            break
        if found < 0:
            low, below = size, found
        else:
            high, above = size, found
    return size
