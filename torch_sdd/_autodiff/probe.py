"""Probes: extra backward passes that tell a controller the scale of the problem."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sdd._autodiff import graph, metric, norms
from torch_sdd._autodiff.motion import Pace
from torch_sdd._autodiff.passes import ExtraPasses, Gradients, Summary
from torch_sdd._autodiff.sample import GradientSample
from torch_sdd._compat import torch_private
from torch_sdd._compat.sharding import device_of, is_sharded, laid_out_like, whole
from torch_sdd._host import Array
from torch_sdd._tensors import lift, parameters, trainable

# In float16 a small gradient underflows and a large one overflows. So a probe is scaled, as a
# GradScaler scales the loss, until its length is in this range.
_FIRST_SCALE, _LEAST, _AIM, _JUMP = 2.0**10, 2.0**4, 2.0**8, 2.0**12
_TRIES = 6


class Request(NamedTuple):
    """The passes that a controller wants."""

    directions: Sequence[Array]  # Each d asks for a pass that gives J = ∇<d, h>.
    objective: bool  # Whether to take one for ∇f too.
    shared: Any  # The controller's shared state, which the passes will add to.
    # For passes that need only give |J|, what each is meant to measure.
    targets: Sequence[int] = ()
    slack: float = 1.0  # How many times softer than ∇f the gain assumes that J may push.


class Probe(NamedTuple):
    """What the pass along one direction d found."""

    length: float  # |J|.
    overlap: float = 0.0  # The share of |∇f| that lies in the same parameter tensors as J.
    top_speed: float = 0.0  # Σ|J|: how far <d, h> moves if every weight moves by 1. 0 under SGD.
    # How far each parameter group moves <d, h> in a step under a steady unit force, at a learning
    # rate of 1. That is JᵀMJ, in the base optimizer's metric M.
    gains: Sequence[float] = ()
    resistance: float = math.nan  # The weight on J that best cancels ∇f: -<∇f, J>/<J, J>.


class Probes(NamedTuple):
    """The answer to a request."""

    request: Request
    slopes: Sequence[float]  # Each parameter group's |∇f|; none if that was not asked for.
    found: Sequence[Probe]

    @property
    def objective(self) -> float:
        """|∇f|, or 0 if that was not asked for."""
        return math.hypot(*self.slopes)


@dataclass
class Prober:
    """Probes on one batch."""

    passes: ExtraPasses
    base: Optimizer
    pace: Pace
    loss: Tensor | None  # The batch's loss; None if `.grad` holds its gradient already.
    # False if the base's state is a placeholder, which tells nothing of its steps.
    has_stepped: bool
    # Whether a GradScaler is in use, which shows float16 that a compiled graph hides.
    is_scaled: bool

    def __post_init__(self) -> None:
        self._params = trainable(self.base.param_groups)
        self._objective_sample = GradientSample(self._params)
        self._is_half = False  # Whether a gradient may be in float16, on any rank.
        self._groups: list[int] = []  # Which group each of them is in.
        for number, group in enumerate(self.base.param_groups):
            self._groups += [number] * len(trainable([group]))

    def answer(self, request: Request, value: Tensor, local: Callable[[Array], Tensor]) -> Probes:
        """`local` turns a direction into a weight on each entry of this rank's `value`."""
        nodes = graph.nodes(value) if self.loss is None else graph.nodes(value, self.loss)
        is_half = self.is_scaled or any(map(torch_private.may_be_float16, nodes))
        self._is_half = self._mean([is_half])[0] > 0
        with self.passes.unobserved():
            slopes = []
            if request.objective:
                slopes = [math.hypot(*group) for group in self._by_group(self._objective)]
            found = []
            for direction in map(local, request.directions):
                if request.targets:
                    lengths, *_ = _columns(self._through(value, direction, _length))
                    found.append(Probe(math.hypot(*lengths)))
                else:
                    found.append(self._measure(value, direction, request.slack))
        probes = Probes(request, slopes, found)
        return self._over_ranks(probes) if self.passes.ranks.count > 1 else probes

    def _mean(self, figures: list[float]) -> list[float]:
        return self.passes.ranks.mean(figures, device_of(parameters(self.base.param_groups)[0]))

    def _over_ranks(self, probes: Probes) -> Probes:
        """Each figure's root mean square over the ranks, in one collective."""
        figures = list(probes.slopes)
        for probe in probes.found:
            figures += [probe.length, probe.overlap, probe.top_speed, *probe.gains]
        squares = [x * x if math.isfinite(x) else 0.0 for x in figures]
        pooled = map(math.sqrt, self._mean(squares))
        slopes, found = list(islice(pooled, len(probes.slopes))), []
        for probe in probes.found:
            length, overlap, top_speed, *gains = islice(pooled, 3 + len(probe.gains))
            found.append(Probe(length, overlap, top_speed, gains, probe.resistance))
        return Probes(probes.request, slopes, found)

    def _by_group(self, by_parameter: Sequence[float]) -> list[list[float]]:
        groups: list[list[float]] = [[] for _ in self.base.param_groups]
        for number, figure in zip(self._groups, by_parameter, strict=True):
            groups[number].append(figure)
        return groups

    @cached_property
    def _by_motion(self) -> bool:
        """Whether to go by the measured step, which a base that gets no gradient never shows."""
        is_still = self.pace.motion is not None and not self.pace.response() > 0
        return not metric.is_known(self.base) and not is_still

    @cached_property
    def _objective(self) -> Sequence[float]:
        """The length of ∇f in each parameter."""

        def summary(k: int, grad: Tensor) -> Tensor:
            grad = grad.coalesce() if grad.is_sparse else grad
            self._objective_sample.add(k, grad)
            return norms.norm(grad)

        if self.loss is not None:
            return _columns(self._pass(self.loss, None, summary))[0]
        grads = enumerate(p.grad for p in self._params)
        return _columns([None if grad is None else summary(k, grad) for k, grad in grads])[0]

    def _measure(self, value: Tensor, direction: Tensor, slack: float) -> Probe:
        slopes = self._objective
        # Stands in for the loss's gradient in a tensor that has none.
        typical = (math.hypot(*slopes) or 1.0) / math.sqrt(len(slopes))
        sample = GradientSample(self._params)

        def summary(k: int, grad: Tensor) -> Tensor:
            grad = grad.coalesce() if grad.is_sparse else grad
            sample.add(k, grad)
            length, slope = norms.norm(grad), (slopes[k] or typical) / slack
            figures = length, *self._gain_and_speed(k, grad, length, slope)
            return torch.stack([whole(figure) for figure in figures])

        lengths, parts, speeds = _columns(self._through(value, direction, summary), 3)
        response = self.pace.response() if self._by_motion else 1.0
        gains = [response * math.fsum(group) for group in self._by_group(parts)]
        both = math.hypot(*lengths) * math.hypot(*slopes)
        overlap = sum(j * f for j, f in zip(lengths, slopes, strict=True)) / both if both else 1.0
        along, square = self._mean(sample.products(self._objective_sample))
        resistance = -along / square if 0 < square < math.inf else math.nan
        return Probe(math.hypot(*lengths), overlap, math.fsum(speeds), gains, resistance)

    def _gain_and_speed(
        self, k: int, grad: Tensor, length: Tensor, slope: float
    ) -> tuple[Tensor, Tensor]:
        """This tensor's parts. For a base of unknown class, the gain is per unit of response."""
        param, group = self._params[k], self.base.param_groups[self._groups[k]]
        entries = None  # Those that a sparse gradient has, since no others count.
        if grad.is_sparse:
            entries, grad = tuple(grad.indices()), grad.values()
        unit = metric.unit_step(self.base, group, param, entries)
        if not metric.is_adaptive(self.base):
            factor = 1.0 if unit is None or self._by_motion else unit
            return length.square() * factor, 0 * length
        size = laid_out_like(lift(grad.abs()), param)
        speed = size.sum()
        if self._by_motion:
            return length.square(), speed
        # An adaptive base's denominator may be near 0 now, but not once J pushes as ∇f does.
        most: Any = (whole(length).item() if is_sharded(size) else length) / slope
        if isinstance(unit, Tensor) and self.has_stepped:
            return size.mul_(unit.mul_(size).clamp_(max=most)).sum(), speed
        return speed * most, speed

    def _through(self, value: Tensor, direction: Tensor, summary: Summary) -> Gradients:
        is_alone = self.passes.ranks.count == 1 and not any(map(is_sharded, self._params))
        if self.loss is None or is_alone:
            return self._pass(value, direction, summary)
        # Going through the loss as well gives every rank the same collectives, such as FSDP2's or
        # SyncBatchNorm's, even one whose value has no graph. It also reduces what reaches the
        # unsharded weights directly.
        with torch.enable_grad():
            total = (value * direction).sum().to(self.loss.device) + 0 * self.loss
        return self._pass(total, None, summary)

    def _pass(self, output: Tensor, direction: Tensor | None, summary: Summary) -> Gradients:
        """One pass; or in float16, as many as it takes to find a scale that fits all ranks."""
        if not self._is_half:
            return self.passes.gradients(output, direction, self._params, summary)
        direction = torch.ones_like(output) if direction is None else direction
        scale, overflow, found = _FIRST_SCALE, math.inf, None
        for _ in range(_TRIES):
            unscaled = partial(_unscaled, summary, scale)
            parts = self.passes.gradients(output, direction * scale, self._params, unscaled)
            (length,) = self._mean([scale * math.hypot(*_columns(parts)[0])])
            if not math.isfinite(length):
                scale, overflow = scale / _AIM, scale
                continue
            found = parts
            if length >= _LEAST or 2 * scale >= overflow:
                break
            rise = 2 ** round(math.log2(_AIM / length)) if length else _JUMP
            scale = min(scale * rise, overflow / 2)
        return parts if found is None else found


def _length(k: int, grad: Tensor) -> Tensor:
    return norms.norm(grad)


def _unscaled(summary: Summary, scale: float, k: int, grad: Tensor) -> Tensor:
    return summary(k, lift(grad) / scale)


def _columns(summaries: Gradients, figures: int = 1) -> list[Sequence[float]]:
    """The first few `figures` of every summary, in one read. No gradient counts as 0."""
    present = norms.gathered([summary for summary in summaries if summary is not None])
    rows = iter(norms.stacked(present).view(len(present), -1).tolist() if present else ())
    table = [[0.0] * figures if summary is None else next(rows)[:figures] for summary in summaries]
    return [[row[k] for row in table] for k in range(figures)]
