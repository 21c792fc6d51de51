"""A classifier's outputs, read as real decisions and as their smooth stand-ins."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sdd._constraints.faults import Fault, InputError, refuse_any
from torch_sdd._constraints.observation import MissingInput
from torch_sdd._tensors import lift
from torch_sdd.rates import _columns as columns
from torch_sdd.rates import _dimensions as dimensions
from torch_sdd.rates._columns import Frame
from torch_sdd.rates._dimensions import Shape, Shapes

_SMALLEST = 1e-6
_MANY_ROWS = 8  # Fewer sequences may each have one positive by chance.


class Predictions(NamedTuple):
    """Scores of shape (rows,) for a yes or no, and else (rows, classes) or (rows, labels)."""

    frame: Frame
    scores: Tensor
    top_k: int = 1  # How many classes a row picks.

    @property
    def are_logits(self) -> bool:
        return self.frame.source == "logits"

    @property
    def is_binary(self) -> bool:
        """Whether each score is a yes or no of its own."""
        return self.scores.dim() == 1 or self.frame.has_labels

    @property
    def logits(self) -> Tensor:
        if self.are_logits:
            return self.scores
        if self.is_binary:
            return self.scores.logit(_SMALLEST)
        return self.scores.clamp(min=_SMALLEST).log()

    @property
    def log_odds(self) -> Tensor:
        """Of each class against all the others. Unlike probabilities, they do not round to 1."""
        logits = self.logits
        if self.is_binary:
            return logits
        is_top = self.one_hot(logits.argmax(1))
        beside_top = logits.masked_fill(is_top, -math.inf).logsumexp(1, keepdim=True)
        log_p = logits.log_softmax(1)
        others = log_p - (-log_p.exp().masked_fill(is_top, 0.0)).log1p()
        return torch.where(is_top, logits - beside_top, others)

    def picking(self, top_k: int) -> "Predictions":
        if top_k > 1 and (self.is_binary or top_k >= self.scores.shape[1]):
            raise InputError(
                f"top_k={top_k} needs more than {top_k} classes, but {self.frame.source} has "
                f"shape {self.frame.outputs}. Pass a score for every class."
            )
        return self._replace(top_k=top_k) if top_k > 1 else self

    def smooth(self, sharpness: float | None) -> Tensor:
        """The probabilities. A `sharpness` above 1 brings them nearer to the decisions."""
        if not (self.are_logits or sharpness or self.top_k > 1):
            return self.scores
        logits = sharpness * self.logits if sharpness else self.logits
        if self.top_k > 1:
            # A class is picked if it beats the kth best of the others.
            last_in, first_out = logits.topk(self.top_k + 1).values[:, -2:].split(1, dim=1)
            return (logits - torch.where(self.decisions, first_out, last_in)).sigmoid()
        return logits.sigmoid() if self.is_binary else logits.softmax(1)

    @property
    def decisions(self) -> Tensor:
        if self.is_binary:
            return self.scores > (0 if self.are_logits else 0.5)
        if self.top_k > 1:
            nothing = torch.zeros_like(self.scores, dtype=torch.bool)
            return nothing.scatter(1, self.scores.topk(self.top_k).indices, True)
        return self.one_hot(self.scores.argmax(1))

    def one_hot(self, classes: Tensor) -> Tensor:
        return classes[:, None] == torch.arange(self.scores.shape[1], device=classes.device)


def read(
    inputs: Mapping[str, Any], shapes: Shapes, classes: int | None, labels: int | None, pick: bool
) -> Predictions:
    """The outputs, with their positions flattened into rows.

    Args:
        inputs: Has `logits` or `probabilities`.
        shapes: Those of the other inputs.
        classes: The number of classes, if it was declared.
        labels: The same, for labels.
        pick: Whether a dimension that nothing else explains is one of classes.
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
    shape = dimensions.with_rows(tuple(scores.shape), shapes, labels)
    axis = _axis(source, shape, shapes, classes, labels, pick)
    if axis is None:
        frame = Frame(
            source, shape[:-1] if shape[1:][-1:] == (1,) else shape, scores.device, faults
        )
        if shapes.get("targets") == shape and len(shape) > 1:
            _check_positions(frame, inputs["targets"], shapes, pick)
        scores = scores if scores.dim() == 1 else scores.reshape(-1)
        if classes:
            scores = torch.stack([0 * scores if source == "logits" else 1 - scores, scores], 1)
        return Predictions(frame, scores)
    rows = shape[:-1] if axis == -1 else (shape[0], *shape[2:])
    frame = Frame(source, rows, scores.device, faults, shape, axis, has_labels=bool(labels))
    scores = frame.flattened(scores)
    if scores.shape[1] == 2 and not (classes or labels):
        scores = scores[:, 1] - scores[:, 0] if source == "logits" else scores[:, 1]
    return Predictions(frame, scores)


def _axis(
    source: str, shape: Shape, shapes: Shapes, classes: int | None, labels: int | None, pick: bool
) -> int | None:
    """The dimension of classes or labels; None if each score is a yes or no."""
    if labels:
        return dimensions.declared_axis(source, shape, labels, "labels")
    if classes is None:
        return dimensions.class_axis(source, shape, shapes, pick)
    has_one_score = len(shape) == 1 or shape[-1] == 1
    if classes == 2 and (has_one_score or dimensions.is_one_channel(shape, shapes, pick=False)):
        return None
    return dimensions.declared_axis(source, shape, classes, "classes")


def _check_positions(frame: Frame, targets: Any, shapes: Shapes, pick: bool) -> None:
    """Outputs that have the shape of their targets may be of classes or labels after all."""
    shape = shapes["targets"]
    if shape[-1] == 1 or dimensions.is_one_channel(shape, shapes, pick):
        return
    if [name for name, other in shapes.items() if other == shape] == ["targets"]:
        _refuse_one_hot(frame.source, columns.numbers("targets", targets), frame.faults)
    dimensions.warn_if_labels(frame.source, shape, shapes)


def earlier_decisions(
    given: Any, now: Predictions, form: str | None
) -> tuple[Tensor, Tensor | None]:
    """Another model's decisions, from those or from its outputs, in the form of `now`'s.

    Also whether `given` was taken for logits, if neither `form` nor its type settled that.
    """
    tensor, frame = columns.numbers("previous", given).detach(), now.frame
    if not now.is_binary:
        return now.one_hot(columns.classes("previous", tensor, frame, now.scores.shape[1])), None
    is_pair = tensor.shape == (*frame.shape, 2) or tensor.shape == frame.outputs
    if is_pair and not frame.has_labels:
        return columns.classes("previous", tensor, frame, 2).bool(), None
    column = frame.yes_or_no("previous", tensor).float()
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
        f"targets.argmax(-1) or give num_classes; for labels, give num_labels. For positions, "
        f"pass {source}.unsqueeze(-1)."
    )
    refuse_any(((targets > 0.5).sum(-1) == 1).all(), lambda: message, faults)
