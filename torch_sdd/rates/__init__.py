"""Rates of a classifier's decisions, and means of anything, to be compared with a bound.

    rates.Precision() >= 0.9
    rates.FalsePositiveRate().each(2) <= 0.05
    rates.PositiveRate().gap(["F", "M"]).bind(groups="sex") <= 0.02

Each is a ratio of two sums over rows, which are pooled over micro-batches and ranks before they
are divided. The real decisions drive the duals, and the probabilities give the gradient. The
inputs come from `augment`: `logits` or `probabilities`, and `targets`, `groups`, `sample_weight`
and `mask` as needed.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._constraints.constraint import BoundTerm, Signature
from torch_sdd._constraints.observation import InputError, MissingInput, RowTerms
from torch_sdd._tensors import lift
from torch_sdd.rates import _columns as columns
from torch_sdd.rates import _predictions as predictions
from torch_sdd.rates._columns import IGNORED, Frame
from torch_sdd.rates._divergence import divergence
from torch_sdd.rates._predictions import Predictions
from torch_sdd.rates._rate import Rate, Terms

__all__ = [
    "KL",
    "Churn",
    "ErrorRate",
    "FScore",
    "FalsePositiveRate",
    "Mean",
    "PositiveRate",
    "Precision",
    "Recall",
]

_Shapes = Mapping[str, tuple[int, ...]]


class _Truth(NamedTuple):
    """What the decisions are compared with. The other fields are those of `RowTerms`."""

    values: Tensor
    labels: Tensor | None
    counted: Tensor | None
    guessed_logits: Tensor | None = None


class _DecisionRate(Rate):
    """To add a rate, subclass this with a `_title` and `_parts`, and list it in `__all__`."""

    _against: str | None = "targets"  # The input that the decisions are compared with.
    _classifies = True
    # Set it if the second of `_parts` uses `chosen`, as precision's does: it then has a gradient.
    _denominator_has_decisions = False
    _any_class = False  # Whether it has a meaning for all classes together.

    def __init__(self, *, num_classes: int | None = None) -> None:
        if num_classes is not None:
            num_classes = _checks.integer("num_classes", num_classes, at_least=2)
        self.num_classes = num_classes

    @abstractmethod
    def _parts(self, chosen: Tensor, truth: Tensor) -> tuple[Tensor, Tensor | None]:
        """A row's terms in the numerator and the denominator, given 0/1 or a probability."""

    def _arguments(self) -> list[str]:
        return [] if self.num_classes is None else [f"num_classes={self.num_classes}"]

    def _kinds(self) -> list[list[str]]:
        return [[f"class {k}" for k in range(self.num_classes)]] if self.num_classes else []

    def _reads(self) -> Signature:
        required = ("logits", self._against) if self._against else ("logits",)
        return Signature(("probabilities", *required), required, False)

    def _terms(self, inputs: Mapping[str, Any], shapes: _Shapes) -> Terms:
        outputs = predictions.read(inputs, shapes, self.num_classes, self._any_class)
        if inputs.get("mask") is not None:
            with suppress(InputError):  # Padding may hold NaN, which 0 times a gradient keeps.
                kept = outputs.frame.column("mask", inputs["mask"]).bool()
                outputs = outputs._replace(scores=torch.where(kept, outputs.scores.t(), 0.0).t())
        truth, labels, counted, guessed_logits = self._truth(inputs, outputs)
        decisions, truth = outputs.decisions, truth.to(outputs.scores.dtype)
        numerator, denominator = self._parts(decisions.to(truth.dtype), truth)
        smooth, smooth_denominator = self._stand_ins(outputs, truth)
        if outputs.scores.dim() == 2 and self.num_classes is None:
            # A wrong row is counted by the class that it was given, and by its own.
            smooth, numerator = smooth.sum(1) / 2, numerator.sum(1) / 2
        if not self._denominator_has_decisions:
            smooth_denominator = None
        true = RowTerms(
            numerator,
            denominator,
            decisions=decisions,
            labels=labels,
            guessed_logits=guessed_logits,
        )
        return Terms(outputs.frame, true, smooth, smooth_denominator, counted)

    def _stand_ins(self, outputs: Predictions, truth: Tensor) -> tuple[Tensor, Tensor | None]:
        return self._parts(outputs.smooth(self._sharpness), truth)

    def _truth(self, inputs: Mapping[str, Any], outputs: Predictions) -> _Truth:
        if self._against and inputs.get(self._against) is None:
            raise MissingInput(self._against)
        if self._against != "targets":
            labels = _spare_targets(inputs, outputs.frame)
            counted = None if labels is None else labels != IGNORED
            if self._against is None:
                return _Truth(outputs.scores, labels, counted)
            earlier, guess = predictions.earlier_decisions(
                inputs["previous"], outputs, self._previous
            )
            return _Truth(earlier, labels, counted, guess)
        if outputs.scores.dim() == 1:
            truth, counted = columns.binary_targets(inputs["targets"], outputs.frame)
            return _Truth(truth, truth, counted)
        labels = columns.classes(
            "targets", inputs["targets"], outputs.frame, outputs.scores.shape[1]
        )
        return _Truth(outputs.one_hot(labels), labels, labels != IGNORED)


class PositiveRate(_DecisionRate):
    """The share of rows that get a positive decision.

    Args:
        num_classes: With it, a rate has a component for each class, as against all the others,
            and the decision is the class with the largest logit.
    """

    _title, _against = "positive rate", None

    def _parts(self, chosen: Tensor, truth: Tensor) -> tuple[Tensor, None]:
        return chosen, None


class Recall(_DecisionRate):
    """The share of positive rows that get a positive decision: the true positive rate."""

    _title = "recall"

    def _parts(self, chosen: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
        return chosen * truth, truth


class FalsePositiveRate(_DecisionRate):
    """The share of negative rows that get a positive decision."""

    _title = "false positive rate"

    def _parts(self, chosen: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
        negative = 1 - truth
        return chosen * negative, negative


class Precision(_DecisionRate):
    """The share of positive decisions that are right; 0 if there are none."""

    _title = "precision"
    _denominator_has_decisions = True

    def _parts(self, chosen: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
        return chosen * truth, chosen


class FScore(_DecisionRate):
    """The harmonic mean of precision and recall, in which recall counts `beta`² times."""

    _title = "F-score"
    _denominator_has_decisions = True

    def __init__(self, beta: float = 1.0, *, num_classes: int | None = None) -> None:
        super().__init__(num_classes=num_classes)
        self.beta = _checks.number("beta", beta, above=0)

    def _arguments(self) -> list[str]:
        return [f"beta={self.beta:g}", *super()._arguments()]

    def _parts(self, chosen: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
        return (1 + self.beta**2) * chosen * truth, chosen + self.beta**2 * truth


class ErrorRate(_DecisionRate):
    """The share of rows whose decision is wrong.

    For one minus the accuracy over several classes, leave `num_classes` out.
    """

    _title, _any_class = "error rate", True

    def _parts(self, chosen: Tensor, truth: Tensor) -> tuple[Tensor, None]:
        return truth + chosen * (1 - 2 * truth), None


class Churn(ErrorRate):
    """The share of rows whose decision differs from `previous`, which is another model's.

    Args:
        num_classes: As for `ErrorRate`.
        previous: What that input holds: the model's "decisions", "probabilities" or "logits".
            With None it is read as logits if any value lies outside 0 to 1: in an audit, any
            of all the rows, but in training any of the batch.
    """

    _title, _against = "churn", "previous"

    def __init__(
        self,
        *,
        num_classes: int | None = None,
        previous: Literal["decisions", "probabilities", "logits"] | None = None,
    ) -> None:
        super().__init__(num_classes=num_classes)
        if previous is not None:
            forms = ("decisions", "probabilities", "logits")
            self._previous = _checks.choice("previous", previous, forms)

    def _arguments(self) -> list[str]:
        form = [] if self._previous is None else [f"previous={self._previous!r}"]
        return super()._arguments() + form


class Mean(Rate):
    """The mean of any quantity over rows.

    Args:
        fn: Gives a value for each row, from the inputs that it names. Further dimensions are
            components, unless `targets`, `groups` or `mask` shows them to be positions.
        range: The least and the most that a value can ever be, on new rows too. With it, an
            audit's limits hold however rare the large values are. Training ignores it.
    """

    _title = "mean"
    _is_share = _sums_exactly = False

    def __init__(
        self, fn: Callable[..., Tensor], *, range: tuple[float, float] | None = None
    ) -> None:
        self.fn = BoundTerm(fn).function
        if range is not None:
            self._range = _checked_range(range)

    def _arguments(self) -> list[str]:
        name = getattr(self.fn, "__name__", type(self.fn).__name__)
        if self._range is None:
            return [name]
        return [name, f"range=({self._range[0]:g}, {self._range[1]:g})"]

    def _reads(self) -> Signature:
        return Signature.of([BoundTerm(self.fn)])

    def _terms(self, inputs: Mapping[str, Any], shapes: _Shapes) -> Terms:
        term = BoundTerm(self.fn)
        for missing in set(term.required) - inputs.keys():
            raise MissingInput(missing)
        return _mean_terms("fn", term(inputs), inputs, shapes)


class KL(Rate):
    """The mean over rows or tokens of KL(model ‖ reference), in nats.

    It reads `logits`, and `reference`, which is another model's logits and gets no gradient. Their
    last dimension holds the classes or the vocabulary; if that is missing or 1, they are those of
    a yes or no. Rows that `mask` or a target of -100 marks are left out.
    """

    _title = "KL divergence"
    _is_share = _sums_exactly = False

    def _arguments(self) -> list[str]:
        return []

    def _kinds(self) -> list[list[str]]:
        return []

    def _reads(self) -> Signature:
        return Signature(("logits", "reference"), ("logits", "reference"), False)

    def _terms(self, inputs: Mapping[str, Any], shapes: _Shapes) -> Terms:
        for name in self._reads().required:
            if inputs.get(name) is None:
                raise MissingInput(name)
            if not columns.is_data(inputs[name]) or isinstance(inputs[name], torch.nn.Module):
                raise InputError(
                    f"{name} must be a tensor of logits, got {type(inputs[name]).__name__}. Run "
                    "the model on the batch, and pass its logits."
                )
        logits = columns.numbers("logits", inputs["logits"])
        reference = columns.moved(columns.numbers("reference", inputs["reference"]), logits.device)
        values = divergence(logits, reference)
        return _row_means(Frame("logits", tuple(values.shape), values.device), values, inputs)


def _checked_range(given: Any) -> tuple[float, float]:
    ends = list(given) if columns.is_data(given) else []
    ends = [end.item() if isinstance(end, Tensor) and end.numel() == 1 else end for end in ends]
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends):
        raise TypeError(f"range must be two numbers, as in range=(0, 100), got {given!r}")
    low, high = map(float, ends)
    if not -math.inf < low < high < math.inf:
        raise ValueError(
            f"range must be finite, with the lower end first, got {given!r}. If the values have "
            "no such ends, clamp them or leave range out."
        )
    return low, high


def _mean_terms(source: str, values: Any, inputs: Mapping[str, Any], shapes: _Shapes) -> Terms:
    rows = max(shapes.values(), key=math.prod, default=None)
    values = columns.numbers(source, values) if columns.is_data(values) else values
    if not isinstance(values, Tensor) or (not values.dim() and rows and math.prod(rows) > 1):
        raise InputError(
            f"{source} must return one value for each row, got "
            f"{getattr(values, 'shape', values)}. Use reduction='none'."
        )
    values = lift(values)
    shape = tuple(values.shape) or (1,)
    shape = shape[:-1] if shape[1:][-1:] == (1,) else shape
    depth = max([1] + [len(other) for other in shapes.values() if other == shape[: len(other)]])
    frame = Frame(f"{source}'s result", shape[:depth], values.device)
    return _row_means(frame, values.reshape(shape), inputs)


def _row_means(frame: Frame, values: Tensor, inputs: Mapping[str, Any]) -> Terms:
    """The terms of a mean of `values`, whose first dimensions are those of `frame`."""
    values = values.flatten(0, len(frame.shape) - 1)
    labels = _spare_targets(inputs, frame)
    counted = None if labels is None else labels != IGNORED
    return Terms(frame, RowTerms(values.detach()), values, counted=counted)


def _spare_targets(inputs: Mapping[str, Any], frame: Frame) -> Tensor | None:
    """Targets that a rate does not need may be anything. If they fit, they mark rows to ignore."""
    if inputs.get("targets") is not None:
        with suppress(InputError):
            return frame.column("targets", inputs["targets"]).detach().float()
    return None
