"""A classifier's outputs, read as real decisions and as their smooth stand-ins."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sdd._constraints.faults import Fault, InputError, refuse_any
from torch_sdd._constraints.observation import MissingInput
from torch_sdd._tensors import lift
from torch_sdd.rates import _columns as columns
from torch_sdd.rates._columns import Frame

_SMALLEST = 1e-6
_MANY_ROWS = 8  # Fewer sequences may each have one positive by chance.


class Predictions(NamedTuple):
    """Tensors of shape (rows,) for a yes or no, and of shape (rows, classes) otherwise."""

    frame: Frame
    scores: Tensor

    @property
    def are_logits(self) -> bool:
        return self.frame.source == "logits"

    def smooth(self, sharpness: float | None) -> Tensor:
        """The probabilities. A `sharpness` above 1 brings them nearer to the decisions."""
        logits, is_binary = self.scores, self.scores.dim() == 1
        if not self.are_logits:
            if not sharpness:
                return self.scores
            logits = logits.logit(_SMALLEST) if is_binary else logits.clamp(min=_SMALLEST).log()
        logits = sharpness * logits if sharpness else logits
        return logits.sigmoid() if is_binary else logits.softmax(1)

    @property
    def decisions(self) -> Tensor:
        if self.scores.dim() == 1:
            return self.scores > (0 if self.are_logits else 0.5)
        return self.one_hot(self.scores.argmax(1))

    def one_hot(self, classes: Tensor) -> Tensor:
        return classes[:, None] == torch.arange(self.scores.shape[1], device=classes.device)


def read(
    inputs: Mapping[str, Any],
    shapes: Mapping[str, tuple[int, ...]],
    classes: int | None,
    pick: bool,
) -> Predictions:
    """Work out from the shapes what each dimension of the outputs means.

    Args:
        inputs: Has `logits` or `probabilities`.
        shapes: Those of the other inputs.
        classes: The number of classes, if it was declared.
        pick: Whether a last dimension that nothing else explains is one of classes.
    """
    source = "probabilities" if inputs.get("logits") is None else "logits"
    if inputs.get(source) is None:
        raise MissingInput("logits")
    # Half precision cannot count past a few hundred rows.
    scores = lift(columns.numbers(source, inputs[source]))
    faults: list[Fault] = []
    if source == "probabilities":
        remedy = "Pass raw outputs, and log-probabilities of all classes, as logits=."
        _refuse_improbable(source, scores, remedy, faults)
    shape = tuple(scores.shape) or (1,)
    if len(shape) == 1 and shape[0] > 1 and _is_one_row(shapes):
        shape = (1, *shape)  # squeeze() has taken the first dimension of a last batch of one.
    scores = scores if scores.shape == shape else scores.reshape(shape)
    has_classes = len(shape) > 1 and shape[-1] > 1
    if classes is not None and (has_classes or classes > 2):
        scores = _classes_last(source, scores, classes)
    elif has_classes:
        has_classes = _ends_in_classes(source, shape, shapes, pick)
        if [name for name, other in shapes.items() if other == shape] == ["targets"]:
            _refuse_one_hot(source, columns.numbers("targets", inputs["targets"]), faults)
    rows = tuple(scores.shape[:-1] if has_classes or shape[1:][-1:] == (1,) else shape)
    frame = Frame(source, rows, scores.device, faults)
    if has_classes and (classes or scores.shape[-1] > 2):
        return Predictions(frame, scores.reshape(-1, scores.shape[-1]))
    if has_classes:
        scores = scores[..., 1] - scores[..., 0] if source == "logits" else scores[..., 1]
    scores = scores if scores.dim() == 1 else scores.reshape(-1)
    if classes:
        scores = torch.stack([0 * scores if source == "logits" else 1 - scores, scores], 1)
    return Predictions(frame, scores)


def earlier_decisions(
    given: Any, now: Predictions, form: str | None
) -> tuple[Tensor, Tensor | None]:
    """Another model's decisions, from those or from its outputs, in the form of `now`'s.

    Also whether `given` was taken for logits, if neither `form` nor its type settled that.
    """
    tensor, frame = columns.numbers("previous", given).detach(), now.frame
    if now.scores.dim() == 2:
        return now.one_hot(columns.classes("previous", tensor, frame, now.scores.shape[1])), None
    if tensor.shape == (*frame.shape, 2):
        return columns.classes("previous", tensor, frame, 2).bool(), None
    column = frame.column("previous", tensor).float()
    message = "previous holds NaN or infinity. Leave such rows out with mask=."
    frame.refuse_any(~column.isfinite(), lambda: message)
    if form == "probabilities":
        remedy = 'For raw outputs, use Churn(previous="logits").'
        _refuse_improbable("previous", column, remedy, frame.faults)
        return column > 0.5, None
    if form is not None or not tensor.is_floating_point():
        return column > 0, None
    are_logits = ((column < 0) | (column > 1)).any()
    return column > torch.where(are_logits, 0.0, 0.5), are_logits


def _is_one_row(shapes: Mapping[str, tuple[int, ...]]) -> bool:
    return bool(shapes) and all(set(shape) <= {1} for shape in shapes.values())


def _refuse_improbable(name: str, values: Tensor, remedy: str, faults: list[Fault]) -> None:
    def describe() -> str:
        low, high = values.min().item(), values.max().item()
        return f"{name} runs from {low:.3g} to {high:.3g}, outside 0..1. {remedy}"

    refuse_any((values.detach() - 0.5).abs() > 0.51, describe, faults)


def _refuse_one_hot(source: str, targets: Tensor, faults: list[Fault]) -> None:
    if targets[..., 0].numel() < _MANY_ROWS:
        return
    message = (
        f"targets has one positive in every row, so the last dimension of {source} could be "
        f"{targets.shape[-1]} classes or as many positions. For classes, pass "
        f"targets.argmax(-1) or give num_classes. For positions, pass {source}.unsqueeze(-1)."
    )
    refuse_any(((targets > 0.5).sum(-1) == 1).all(), lambda: message, faults)


def _classes_last(source: str, scores: Tensor, classes: int) -> Tensor:
    shape = tuple(scores.shape)
    last, second = len(shape) > 1 and shape[-1] == classes, len(shape) > 2 and shape[1] == classes
    if last and second:
        raise InputError(
            f"{source} has shape {shape}, so its {classes} classes could be its last dimension or "
            f"its second. Flatten it to (rows, {classes}), and the other inputs to (rows,)."
        )
    if not last and not second:
        raise InputError(
            f"{source} must have shape (N, {classes}) for num_classes={classes}, got {shape}."
        )
    return scores if last else scores.movedim(1, -1)


def _ends_in_classes(
    source: str, shape: tuple[int, ...], shapes: Mapping[str, tuple[int, ...]], pick: bool
) -> bool:
    alike = [name for name, other in shapes.items() if other in (shape, (*shape, 1))]
    if alike and shape[-1] == 2:
        raise InputError(
            f"{source} and {alike[0]} both have shape {shape}, which could be two classes or two "
            f"positions in each row. For classes, give {alike[0]} one entry a row, as by argmax. "
            f"For positions, pass {source}.unsqueeze(-1)."
        )
    if not alike and shape[-1] > 2 and not pick:
        raise InputError(
            f"{source} has shape {shape}, which could be {shape[-1]} classes or {shape[-1]} "
            f"positions in each row. For classes, give num_classes={shape[-1]}. For positions, "
            "give targets, groups or mask that shape too."
        )
    return not alike
