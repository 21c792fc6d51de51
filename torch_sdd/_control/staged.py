"""Automatic mode for problems whose every evaluation is exact.

Within a stage the dual rule runs as in the paper, on K plus <a, h>. When a stage ends, the
anchor a takes the multiplier's value, μ returns to 0, and ρ is revised component by component.
A line search that has a model of the constraints sets the anchor and ρ itself, through `steer`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sdd._arrays import like
from torch_sdd._control.controller import (
    Clock,
    Controller,
    Duals,
    Outcome,
    Probes,
    Request,
    Sample,
    State,
    with_standing,
)

_FEW = 64  # Up to this many components of a constraint are probed one by one; more share a scale.
_PASSES = 4  # The backward passes that probes may take per step, on average.
_RISE = 10.0
_FALL = 4.0
_NEAR = 1e-3
_BLIND = 1e-3
_MOST = 1e12  # How far ρ may rise, over and above changes of scale.
_ACCURACY = 0.1  # A stage is solved once its gradient is this share of what its end would add.
_PROGRESS = 0.25  # The share of the violation that may outlast a stage without raising ρ.
_PATIENCE = 30.0  # The steps after which the first slow stage is cut short.


class Rows(NamedTuple):
    """`norm` is |∇h|, which turns h into a distance; 0 until the component has been read.

    A violation above `limit` is running away. `rises` is how far ρ has been raised.
    """

    multiplier: Tensor
    dual: Tensor
    anchor: Tensor
    rho: Tensor
    norm: Tensor
    limit: Tensor
    rises: Tensor


class Stage(NamedTuple):
    """The present stage.

    Attributes:
        ending: "solved" or "slow" once it is over, which the next reading acts on; "steered"
            if the step's model has set the duals, which leaves nothing to act on.
        left: The largest distance from the constraints when the last one ended.
        lagged: Whether that was too little progress.
        objective: |∇f| at the last probe, which was at step `probed_at`.
        probed: Each component's |∇h| there.
    """

    stages: int = 0
    age: int = 0
    ending: str = ""
    left: float = 0.0
    lagged: bool = False
    accuracy: float = _ACCURACY
    patience: float = _PATIENCE
    objective: float = 0.0
    probed: Tensor | None = None
    probed_at: int = 0


@dataclass(frozen=True)
class Staged(Controller[Rows, Stage]):
    """Automatic mode under a line search or LBFGS.

    Attributes:
        anchored: Whether the anchor moves.
        strength: How much harder than the objective the first penalty pulls.
        tol: The accuracy that is enough, if `solve` has said.
    """

    rows_type, shared_type = Rows, Stage

    anchored: bool = True
    strength: float = 10.0
    tol: float = 0.0

    @property
    def law(self) -> str:
        return "staged"

    @property
    def mode(self) -> str:
        return "automatic, full batch" if self.schedule is None else "anchored, full batch"

    @property
    def probes(self) -> bool:
        return True

    @property
    def has_anchor(self) -> bool:
        return self.anchored

    def resume(self, duals: Duals) -> Rows:
        zeros = torch.zeros_like(duals.dual)
        rho = torch.where(duals.rho > 0, duals.rho, 1 if self.schedule is None else self.rho_at(0))
        norm = zeros if duals.length is None else duals.length
        limit = torch.where(norm > 0, math.inf, zeros)
        return Rows(
            duals.multiplier, duals.dual, duals.offset - duals.dual, rho, norm, limit, zeros + 1
        )

    def begin(self, step: int, earlier: Duals | None) -> Stage:
        return Stage()

    def grown(self, shared: Stage) -> Stage:
        return shared._replace(probed=None)

    def duals(self, rows: Rows, shared: Stage) -> Duals:
        return Duals(rows.multiplier, rows.dual, rows.anchor + rows.dual, rows.rho, rows.norm)

    def request(self, state: State, sample: Sample, clock: Clock) -> Request | None:
        stage, size = state.shared, len(sample.level)
        if stage.probed is not None and stage.ending in ("", "steered"):
            return None
        directions, random = [], np.random.RandomState(0)
        for span in sample.spans:
            count = span.stop - span.start
            # With random signs, |Jᵀd|² is on average the sum of the rows' squared lengths.
            singly = _is_few(sample, span)
            for part in np.eye(count) if singly else random.choice([-1.0, 1.0], (2, count)):
                directions.append(np.pad(part, (span.start, size - span.stop)))
        affordable = _PASSES * (clock.step - stage.probed_at) >= len(directions)
        return (
            Request(directions, True, stage, range(len(directions)))
            if stage.probed is None or affordable
            else None
        )

    def calibrate(self, state: State, sample: Sample, probes: Probes, clock: Clock) -> Stage:
        lengths, norms = iter(np.nan_to_num(probes.length, posinf=0.0)), []
        for span in sample.spans:
            count = span.stop - span.start
            if _is_few(sample, span):
                norms += [next(lengths) for _ in range(count)]
            else:
                norms += [math.hypot(next(lengths), next(lengths)) / math.sqrt(2 * count)] * count
        probed = like(norms, sample.level)
        if sample.kinds is not None:
            kinds = probed.new_zeros(sample.variety)
            probed = kinds.index_copy_(0, sample.kinds, probed)
        objective = probes.objective if math.isfinite(probes.objective) else 0.0
        return state.shared._replace(objective=objective, probed=probed, probed_at=clock.step)

    def update(self, state: State, sample: Sample, clock: Clock) -> tuple[State, Tensor]:
        rows, stage, new = state.rows, state.shared, state.rows.norm == 0
        if stage.ending in ("solved", "slow"):
            rows, stage = self._end_stage(rows, stage, sample)
        else:
            stage = stage._replace(ending="")
            dual = self.rule._update(rows.dual, self.duals(rows, stage).residual(sample), rows.rho)
            rows = rows._replace(dual=torch.where(new, rows.dual, dual))
        if new.any():
            first = self._first(rows, stage, sample)
            rows = Rows(*(torch.where(new, *pair) for pair in zip(first, rows, strict=True)))
        if self.schedule is None:
            # K may have no minimum yet, so ρ rises at once where the violation is running away.
            violation = sample.region.violation(sample.level, sample.seen)
            escaping = violation > rows.limit
            rows = _stiffened(rows, escaping)
            rows = rows._replace(limit=torch.where(escaping, 1.5 * violation, rows.limit))
        else:
            rows = rows._replace(rho=torch.full_like(rows.rho, self.rho_at(clock.step)))
        force = self.duals(rows, stage).force(sample)
        rows = Rows(*map(sample.where_seen, rows._replace(multiplier=force), state.rows))
        return State(rows, stage, state.history), with_standing(force, state, sample)

    def steer(
        self, state: State, multiplier: Tensor, offset: Tensor, rho: Tensor, norm: Tensor
    ) -> State:
        """A stage of one step, whose offset and ρ come from a model of the problem."""
        rows = state.rows._replace(
            multiplier=multiplier,
            anchor=offset - state.rows.dual,
            rho=_representable(rho),
            norm=norm,
            limit=torch.full_like(norm, math.inf),
        )
        return State(rows, state.shared._replace(ending="steered", age=0), state.history)

    def conclude(self, state: State, view: State, sample: Sample, outcome: Outcome) -> State:
        """Only marks the end of a stage: the next reading, at the new point, carries it out."""
        if state.shared.ending == "steered":
            return state
        rows, stage = view.rows, view.shared._replace(age=view.shared.age + 1)
        if stage.age == 1:
            # A stage that made no progress may have been solved too loosely to show any.
            finer = max(stage.accuracy / 10, torch.finfo(rows.dual.dtype).eps ** 0.5)
            stage = stage._replace(accuracy=finer if stage.lagged else _ACCURACY)
        # Roughly how much ending the stage would change the gradient.
        change = (self.duals(rows, stage).force(sample) - rows.anchor) * rows.norm
        pull = float(sample.where_seen(change, 0.0).norm())
        slope, overdue = math.hypot(*outcome.stationarity), stage.age >= stage.patience
        loosely = slope <= _ACCURACY * pull
        closely = slope <= max(stage.accuracy * pull, _ACCURACY * stage.objective)
        if slope <= self.tol / 2 or (loosely and (closely or overdue)):
            stage = stage._replace(ending="solved", age=0)
        elif overdue:
            stage = stage._replace(ending="slow", age=0, patience=1.25 * stage.patience)
        return state._replace(shared=stage)

    def _norm(self, stage: Stage, sample: Sample, otherwise: Tensor | float) -> Tensor:
        assert stage.probed is not None
        probed = stage.probed.to(sample.level)
        if sample.kinds is not None:
            probed = probed[sample.kinds]
        # Where ∇h nearly vanishes and h does not, it says nothing of the scale.
        norm = torch.maximum(probed, sample.level.abs() / 100)
        return torch.where(norm > 1e-15, norm, otherwise)

    def _first(self, rows: Rows, stage: Stage, sample: Sample) -> Rows:
        """The rows of components that are read for the first time."""
        norm = self._norm(stage, sample, 1.0)
        size = torch.maximum(norm, sample.region.violation(sample.level, sample.seen))
        rho = _representable(self.strength * (stage.objective or 1.0) / norm / size)
        # With neither a slope nor a value to go by, f leads until the violation shows its scale.
        rho = torch.where(self._norm(stage, sample, 0.0) > 0, rho, _BLIND * rho)
        return rows._replace(
            rho=rho if self.schedule is None else rows.rho, norm=norm, limit=2 * size
        )

    def _end_stage(self, rows: Rows, stage: Stage, sample: Sample) -> tuple[Rows, Stage]:
        duals, known = self.duals(rows, stage), rows.norm > 0
        force, gap = duals.force(sample), sample.where_seen(duals.residual(sample).abs(), 0.0)
        distance = torch.where(known, gap / rows.norm, 0.0)
        norm = self._norm(stage, sample, rows.norm).clamp(rows.norm / 1000, rows.norm * 1000)
        bar = _PROGRESS * stage.left if stage.stages else math.inf
        matters = gap > self.tol / 4 / math.sqrt(len(gap))
        lagging = (distance > max(bar, 64 * torch.finfo(gap.dtype).eps)) & matters
        if self.schedule is None:
            if stage.ending == "solved":
                # Where the scale has shrunk, the rescaling below is rise enough.
                rows = _stiffened(rows, lagging & (3 * norm > rows.norm))
            elif self.anchored:
                rows = _softened(rows, force != 0, stage.objective, float(distance.max()))
            rescaled = _representable(rows.rho * (rows.norm / norm).square())
            wanted = known & (matters | (rescaled < rows.rho))
            rows = rows._replace(rho=torch.where(wanted, rescaled, rows.rho))
        anchor = force if self.anchored else rows.anchor
        left, lagged = float(torch.where(known, gap / norm, 0.0).max()), bool(lagging.any())
        return (
            rows._replace(dual=torch.zeros_like(force), anchor=anchor, norm=norm),
            stage._replace(stages=stage.stages + 1, ending="", left=left, lagged=lagged),
        )


def _is_few(sample: Sample, span: slice) -> bool:
    count = span.stop - span.start
    return count <= _FEW and (sample.kinds is None or len(sample.kinds[span].unique()) == count)


def _stiffened(rows: Rows, chosen: Tensor) -> Rows:
    return _multiplied(rows, chosen & (rows.rises < _MOST), _RISE)


def _softened(rows: Rows, chosen: Tensor, objective: float, distance: float) -> Rows:
    """A stiff penalty is what usually slows a stage: go halfway to one that suits f here."""
    slope = (rows.anchor.abs() * rows.norm / 100).clamp(min=objective)
    factor = (slope / rows.norm.square() / rows.rho).sqrt()
    if distance > _NEAR:  # Then the penalty may be too soft already.
        chosen = chosen & (factor < 0.01)
    return _multiplied(rows, chosen, torch.where(slope > 0, factor, 1.0).clamp(1e-3, 1 / _FALL))


def _multiplied(rows: Rows, chosen: Tensor, factor: float | Tensor) -> Rows:
    return rows._replace(
        rho=torch.where(chosen, _representable(rows.rho * factor), rows.rho),
        rises=torch.where(chosen, rows.rises * factor, rows.rises),
    )


def _representable(rho: Tensor) -> Tensor:
    """ρ within the range where the gradient's squared length is still a number."""
    top = torch.finfo(rho.dtype).max ** 0.4
    return rho.clamp(top**-2, top)
