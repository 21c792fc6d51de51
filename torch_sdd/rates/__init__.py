"""Rates of a classifier's decisions, and means of anything, to be compared with a bound.

    rates.Precision() >= 0.9
    rates.AUC().gap(2) <= 0.01
    rates.FalsePositiveRate().each(2) <= 0.05
    rates.PositiveRate().gap(["F", "M"]).bind(groups="sex") <= 0.02

Each is a ratio of two sums over rows, which are pooled over micro-batches and ranks before they
are divided. The real decisions drive the duals, and the probabilities give the gradient. The
inputs come from `augment`: `logits` or `probabilities`, and `targets`, `groups`, `sample_weight`
and `mask` as needed.
"""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, Literal

import torch
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._constraints.constraint import BoundTerm, Signature
from torch_sdd._constraints.observation import InputError, MissingInput, RowTerms, Scored
from torch_sdd._tensors import lift
from torch_sdd.rates import _columns as columns
from torch_sdd.rates import _dimensions as dimensions
from torch_sdd.rates._classifier import ClassifierRate, DecisionRate
from torch_sdd.rates._columns import IGNORED, Frame
from torch_sdd.rates._dimensions import Shapes
from torch_sdd.rates._divergence import divergence
from torch_sdd.rates._ranking import Ranking
from torch_sdd.rates._rate import Rate, Terms

__all__ = [
    "AUC",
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

_LARGEST = 1e30


class PositiveRate(DecisionRate):
    """The share of rows that get a positive decision.

    Args:
        num_classes: With it, a rate has a component for each class, as against all the others,
            and the decision is the class with the largest logit.
        num_labels: With it, a row has this many yes-or-no labels, and a rate has a component for
            each.
        top_k: With `num_classes`, a row picks this many classes, as a router picks experts.
    """

    _title, _against = "positive rate", None

    def _parts(self, chosen: Tensor, truth: Tensor) -> tuple[Tensor, None]:
        return chosen, None


class Recall(DecisionRate):
    """The share of positive rows that get a positive decision: the true positive rate."""

    _title = "recall"

    def _parts(self, chosen: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
        return chosen * truth, truth


class FalsePositiveRate(DecisionRate):
    """The share of negative rows that get a positive decision."""

    _title = "false positive rate"

    def _parts(self, chosen: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
        negative = 1 - truth
        return chosen * negative, negative


class Precision(DecisionRate):
    """The share of positive decisions that are right; 0 if there are none."""

    _title = "precision"
    _denominator_has_decisions = True

    def _parts(self, chosen: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
        return chosen * truth, chosen


class FScore(DecisionRate):
    """The harmonic mean of precision and recall, in which recall counts `beta`² times."""

    _title = "F-score"
    _denominator_has_decisions = True

    def __init__(
        self,
        beta: float = 1.0,
        *,
        num_classes: int | None = None,
        num_labels: int | None = None,
        top_k: int | None = None,
    ) -> None:
        super().__init__(num_classes=num_classes, num_labels=num_labels, top_k=top_k)
        self.beta = _checks.number("beta", beta, above=0)

    def _arguments(self) -> list[str]:
        return [f"beta={self.beta:g}", *super()._arguments()]

    def _parts(self, chosen: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
        return (1 + self.beta**2) * chosen * truth, chosen + self.beta**2 * truth


class ErrorRate(DecisionRate):
    """The share of rows whose decision is wrong.

    For one minus the accuracy over several classes, leave `num_classes` out. With `top_k`, a row
    is then right if its class is among those picked.
    """

    _title, _any_class = "error rate", True

    def _parts(self, chosen: Tensor, truth: Tensor) -> tuple[Tensor, None]:
        return truth + chosen * (1 - 2 * truth), None


class Churn(ErrorRate):
    """The share of rows whose decision differs from `previous`, which is another model's.

    Args:
        num_classes: As for `ErrorRate`.
        num_labels: As for `PositiveRate`.
        previous: What that input holds: the model's "decisions", "probabilities" or "logits".
            With None it is read as logits if any value lies outside 0 to 1: in an audit, any
            of all the rows, but in training any of the batch.
    """

    _title, _against = "churn", "previous"

    def __init__(
        self,
        *,
        num_classes: int | None = None,
        num_labels: int | None = None,
        previous: Literal["decisions", "probabilities", "logits"] | None = None,
    ) -> None:
        super().__init__(num_classes=num_classes, num_labels=num_labels)
        if previous is not None:
            forms = ("decisions", "probabilities", "logits")
            self._previous = _checks.choice("previous", previous, forms)

    def _arguments(self) -> list[str]:
        form = [] if self._previous is None else [f"previous={self._previous!r}"]
        return super()._arguments() + form


class AUC(ClassifierRate):
    """The area under the ROC curve: the chance that a positive row outscores a negative one.

    A tie counts half. By group, both rows are of that group. Training pairs the rows within each
    batch, and an audit pairs all of them.

    Args:
        num_classes: With it, there is a component for each class, as against all the others.
        num_labels: As for `PositiveRate`.
    """

    _title = "AUC"
    _evidence = "a positive and a negative row in one batch"
    _sums_exactly = False

    def _terms(self, inputs: Mapping[str, Any], shapes: Shapes) -> Terms:
        outputs = self._outputs(inputs, shapes)
        truth, known, labels, _ = self._truth(inputs, outputs)
        counted, weight = self._label_weights(inputs, outputs, known)
        log_odds = outputs.log_odds
        positive = truth.to(log_odds.dtype)
        negative = 1 - positive
        if weight is not None:
            positive, negative = positive * weight, negative * weight
        scores = (log_odds if outputs.are_logits else outputs.scores).detach()
        true = RowTerms(positive, labels=labels, scored=Scored(scores, positive, negative))
        return Terms(outputs.frame, true, log_odds, counted=counted)

    def _rows(self, inputs: Mapping[str, Any]) -> Terms:
        """A positive row's terms are the negatives that it outscores, and all the negatives."""
        terms = super()._rows(inputs)
        true, shape = terms.true, terms.smooth.shape
        assert true.scored is not None
        log_odds, scores, positive, negative = (
            x[:, None] if x.dim() == 1 else x for x in (terms.smooth, *true.scored)
        )
        if true.weight is not None:
            negative = negative * true.weight.to(negative)[:, None]
        ranking = Ranking(scores, true.bins)
        below, total = ranking.weight_below(negative)
        # An infinite logit ranks like any other, but two of them have no difference.
        log_odds = (log_odds * (self._sharpness or 1.0)).clamp(-_LARGEST, _LARGEST)
        smooth = ranking.smooth_weight_below(log_odds, negative)
        smooth, below, total = ((positive * x).view(shape) for x in (smooth, below, total))
        return terms._replace(true=true._replace(numerator=below, denominator=total), smooth=smooth)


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

    def _terms(self, inputs: Mapping[str, Any], shapes: Shapes) -> Terms:
        term = BoundTerm(self.fn)
        for missing in set(term.required) - inputs.keys():
            raise MissingInput(missing)
        return _mean_terms("fn", term(inputs), inputs, shapes)


class KL(Rate):
    """The mean over rows or tokens of KL(model ‖ reference), in nats.

    It reads `logits`, and `reference`, which is another model's logits and gets no gradient. Their
    last dimension holds the classes or the vocabulary; if that is missing or 1, they are those of
    a yes or no. Images have theirs second, as in (N, 1, H, W), or as in (N, C, H, W) if `targets`
    or `mask` shows it. Rows that `mask` or a target of -100 marks are left out.
    """

    _title = "KL divergence"
    _is_share = _sums_exactly = False

    def _arguments(self) -> list[str]:
        return []

    def _kinds(self) -> list[list[str]]:
        return []

    def _reads(self) -> Signature:
        return Signature(("logits", "reference"), ("logits", "reference"), False)

    def _terms(self, inputs: Mapping[str, Any], shapes: Shapes) -> Terms:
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
        shape = tuple(logits.shape)
        is_mask = dimensions.is_one_channel(shape, shapes, pick=True)
        if reference.shape == shape and (is_mask or dimensions.has_class_channels(shape, shapes)):
            logits, reference = logits.movedim(1, -1), reference.movedim(1, -1)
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


def _mean_terms(source: str, values: Any, inputs: Mapping[str, Any], shapes: Shapes) -> Terms:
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
    if len(shape) > 3 and shape[1] == 1 and (shape[0], *shape[2:]) in shapes.values():
        shape = (shape[0], *shape[2:])  # An image's one channel.
    depth = max([1] + [len(other) for other in shapes.values() if other == shape[: len(other)]])
    frame = Frame(f"{source}'s result", shape[:depth], values.device)
    return _row_means(frame, values.reshape(shape), inputs)


def _row_means(frame: Frame, values: Tensor, inputs: Mapping[str, Any]) -> Terms:
    """The terms of a mean of `values`, whose first dimensions are those of `frame`."""
    values = values.flatten(0, len(frame.shape) - 1)
    labels = columns.spare_targets(inputs, frame)
    counted = None if labels is None else labels != IGNORED
    return Terms(frame, RowTerms(values.detach()), values, counted=counted)
