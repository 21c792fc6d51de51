"""Extra backward passes that tell a controller the scale of the problem."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sdd._autodiff import graph, metric, norms
from torch_sdd._autodiff.pace import Pace
from torch_sdd._sharding import is_sharded, laid_out_like, whole

# In float16 a small gradient underflows and a large one overflows. So a probe is scaled, as a
# GradScaler scales the loss, until its length is in this range.
_FIRST_SCALE, _LEAST, _AIM, _JUMP = 2.0**10, 2.0**4, 2.0**8, 2.0**12
_TRIES = 6


class Prober:
    """Probes on one batch. With `loss` None, `.grad` already holds the loss's gradient.

    Args:
        base: The optimizer whose step is measured.
        pace: Its learning rates and motion.
        loss: The batch's loss.
        ranks: How many ranks probe together.
        has_stepped: False if the base's state is a placeholder, which tells nothing of its steps.
        scaled: Whether a GradScaler is in use, which shows float16 that a compiled graph hides.
    """

    def __init__(
        self,
        base: Optimizer,
        pace: Pace,
        loss: Tensor | None,
        ranks: int,
        has_stepped: bool,
        scaled: bool,
    ) -> None:
        self._base, self._pace, self._loss, self._ranks = base, pace, loss, ranks
        self._has_stepped, self._scaled = has_stepped, scaled
        self._params = graph.trainable(base)
        self._sharded = any(map(is_sharded, self._params))
        top = max(pace.peaks)
        self._blocks = [
            (group, lr / top if top > 0 else 1.0)
            for group, lr in zip(base.param_groups, pace.peaks, strict=False)
            for p in group["params"]
            if p.requires_grad
        ]

    @cached_property
    def _by_motion(self) -> bool:
        """Whether to go by the measured step, which a base that gets no gradient never shows."""
        is_still = self._pace.motion is not None and not self._pace.response() > 0
        return not metric.is_known(self._base) and not is_still

    @cached_property
    def objective(self) -> list[float]:
        """The length of ∇f in each parameter."""
        if self._loss is None:
            return _floats([None if p.grad is None else norms.norm(p.grad) for p in self._params])
        return _floats(self._pass(self._loss, None, lambda _, grad: norms.norm(grad)))

    def length(self, value: Tensor, direction: Tensor) -> float:
        """|J| for J = ∇<direction, value>."""
        return math.hypot(*_floats(self._through(value, direction, lambda _, g: norms.norm(g))))

    def measure(self, value: Tensor, direction: Tensor, slack: float) -> tuple[float, float, float]:
        """|J|, the gain and the overlap, as `Probes` and `Request` define them."""
        slopes = self.objective
        # Stands in for the loss's gradient in a tensor that has none.
        typical = (math.hypot(*slopes) or 1.0) / math.sqrt(len(slopes))

        def figures(k: int, grad: Tensor) -> Tensor:
            length, slope = norms.norm(grad), (slopes[k] or typical) / slack
            return torch.stack([length, self._gain(k, grad, length, slope)])

        found = self._through(value, direction, figures)
        lengths = _floats([None if pair is None else pair[0] for pair in found])
        gain = math.fsum(_floats([None if pair is None else pair[1] for pair in found]))
        if self._by_motion:
            gain *= self._pace.response()
        both = math.hypot(*lengths) * math.hypot(*slopes)
        overlap = sum(j * f for j, f in zip(lengths, slopes, strict=True)) / both if both else 1.0
        return math.hypot(*lengths), gain, overlap

    def _gain(self, k: int, grad: Tensor, length: Tensor, slope: float) -> Tensor:
        """This tensor's part of the gain; for a base of unknown class, per unit of its response."""
        param, (group, share) = self._params[k], self._blocks[k]
        if self._by_motion:
            return length.square() * share
        unit = metric.unit_step(self._base, group, param)
        if not metric.is_adaptive(self._base):
            return length.square() * (share * (1.0 if unit is None else unit))
        size = (grad.to_dense() if grad.is_sparse else grad).abs()
        size = laid_out_like(size.float() if size.element_size() < 4 else size, param)
        # An adaptive base's denominator may be near 0 now, but not once J pushes as ∇f does.
        most: Any = (whole(length).item() if is_sharded(size) else length) / slope
        if isinstance(unit, Tensor) and self._has_stepped:
            return size.mul_(unit.mul_(size).clamp_(max=most)).sum() * share
        return size.sum() * most * share

    def _through(
        self, value: Tensor, direction: Tensor, summary: Callable[[int, Tensor], Tensor]
    ) -> list[Tensor | None]:
        if not self._sharded or self._loss is None:
            return self._pass(value, direction, summary)
        # Going through the loss as well gives every rank the same FSDP2 collectives, even one
        # whose value has no graph, and reduces what reaches the unsharded weights directly.
        with torch.enable_grad():
            return self._pass((value * direction).sum() + 0 * self._loss, None, summary)

    def _pass(
        self, output: Tensor, direction: Tensor | None, summary: Callable[[int, Tensor], Tensor]
    ) -> list[Tensor | None]:
        take = partial(graph.summaries, output, params=self._params, alone=self._ranks == 1)
        if not output.requires_grad or not (self._scaled or graph.has_float16(output)):
            return take(direction, summary=summary)
        direction = torch.ones_like(output) if direction is None else direction
        scale, overflow, found = _FIRST_SCALE, math.inf, None
        for _ in range(_TRIES):
            parts = take(direction * scale, summary=partial(_unscaled, summary, scale))
            firsts = [x if x is None else x.reshape(-1)[0] for x in parts]
            length = scale * math.hypot(*_floats(firsts))
            if not math.isfinite(length):
                scale, overflow = scale / _AIM, scale
                continue
            found = parts
            if length >= _LEAST or 2 * scale >= overflow:
                break
            rise = 2 ** round(math.log2(_AIM / length)) if length else _JUMP
            scale = min(scale * rise, overflow / 2)
        return parts if found is None else found


def _unscaled(
    summary: Callable[[int, Tensor], Tensor], scale: float, k: int, grad: Tensor
) -> Tensor:
    return summary(k, (grad.float() if grad.element_size() < 4 else grad) / scale)


def _floats(parts: list[Tensor | None]) -> list[float]:
    """In one read from the device. A tensor without a gradient counts as 0."""
    present = norms.gathered([part for part in parts if part is not None])
    values = iter(norms.stacked(present).tolist() if present else [])
    return [0.0 if part is None else next(values) for part in parts]
