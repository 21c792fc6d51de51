"""What the rates of a classifier share: reading its outputs, and what they are compared with."""

from abc import abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._constraints.constraint import Signature
from torch_sdd._constraints.observation import InputError, MissingInput, RowTerms
from torch_sdd.rates import _columns as columns
from torch_sdd.rates import _predictions as predictions
from torch_sdd.rates._columns import IGNORED
from torch_sdd.rates._dimensions import Shapes
from torch_sdd.rates._predictions import Predictions
from torch_sdd.rates._rate import Rate, Terms


class Truth(NamedTuple):
    """What the decisions are compared with. The fields after `known` are those of `RowTerms`."""

    values: Tensor
    known: Tensor | None  # False for a row, or for one label of a row, that is to be ignored.
    labels: Tensor | None
    guessed_logits: Tensor | None = None


class ClassifierRate(Rate):
    _against: str | None = "targets"  # The input that the outputs are compared with.
    _any_class = False  # Whether it has a meaning for all classes together.
    num_labels: int | None = None  # An earlier release's pickle has none.

    def __init__(self, *, num_classes: int | None = None, num_labels: int | None = None) -> None:
        if num_classes is not None and num_labels is not None:
            raise TypeError(
                "give num_classes if each row has one class, or num_labels if it may have "
                "several labels, but not both."
            )
        if num_classes is not None:
            num_classes = _checks.integer("num_classes", num_classes, at_least=2)
        self.num_classes = num_classes
        if num_labels is not None:
            self.num_labels = _checks.integer("num_labels", num_labels)

    def _arguments(self) -> list[str]:
        given = {key: vars(self).get(key) for key in ("num_classes", "num_labels", "top_k")}
        return [f"{key}={value}" for key, value in given.items() if value is not None]

    def _kinds(self) -> list[list[str]]:
        if self.num_labels:
            return [[f"label {k}" for k in range(self.num_labels)]]
        return [[f"class {k}" for k in range(self.num_classes)]] if self.num_classes else []

    def _reads(self) -> Signature:
        required = ("logits", self._against) if self._against else ("logits",)
        return Signature(("probabilities", *required), required, False)

    def _outputs(self, inputs: Mapping[str, Any], shapes: Shapes) -> Predictions:
        outputs = predictions.read(
            inputs, shapes, self.num_classes, self.num_labels, self._any_class
        )
        if inputs.get("mask") is None:
            return outputs
        with suppress(InputError):  # Padding may hold NaN, which 0 times a gradient keeps.
            kept = outputs.frame.by_label("mask", inputs["mask"])
            if kept is None:
                kept = outputs.frame.column("mask", inputs["mask"])
                kept = kept if outputs.scores.dim() == 1 else kept[:, None]
            outputs.frame.kept = kept.bool()
            outputs = outputs._replace(scores=torch.where(outputs.frame.kept, outputs.scores, 0.0))
        return outputs

    def _truth(self, inputs: Mapping[str, Any], outputs: Predictions) -> Truth:
        frame = outputs.frame
        if self._against and inputs.get(self._against) is None:
            raise MissingInput(self._against)
        if self._against != "targets":
            labels = columns.spare_targets(inputs, frame)
            known = None if labels is None else labels != IGNORED
            if self._against is None:
                return Truth(outputs.scores, known, labels)
            earlier, guess = predictions.earlier_decisions(
                inputs["previous"], outputs, self._previous
            )
            return Truth(earlier, known, labels, guess)
        if outputs.is_binary:
            truth, known = columns.binary_targets(inputs["targets"], frame)
            return Truth(truth, known, truth)
        labels = columns.classes("targets", inputs["targets"], frame, outputs.scores.shape[1])
        return Truth(outputs.one_hot(labels), labels != IGNORED, labels)

    def _label_weights(
        self, inputs: Mapping[str, Any], outputs: Predictions, known: Tensor | None
    ) -> tuple[Tensor | None, Tensor | None]:
        """Which rows count; and how much each label of a row does, if any input tells."""
        if not self.num_labels:
            return known, None
        frame, weight = outputs.frame, torch.ones_like(outputs.scores)
        if known is not None:
            known = known if known.dim() == 2 else known[:, None]
            weight, known = weight * known, known.any(1)
        for name in ("mask", "sample_weight"):
            if (own := frame.by_label(name, inputs.get(name))) is not None:
                columns.refuse_negative(name, own, frame)
                weight = weight * (own.bool() if name == "mask" else own.detach().to(weight))
        return known, weight


class DecisionRate(ClassifierRate):
    """To add a rate, subclass this with a `_title` and `_parts`, and list it in `__all__`."""

    _classifies = True
    top_k: int | None = None

    def __init__(
        self,
        *,
        num_classes: int | None = None,
        num_labels: int | None = None,
        top_k: int | None = None,
    ) -> None:
        super().__init__(num_classes=num_classes, num_labels=num_labels)
        if top_k is None:
            return
        self.top_k = _checks.integer("top_k", top_k)
        if num_classes is None and (num_labels is not None or not self._any_class):
            raise TypeError(f"top_k={top_k} picks among classes, so give num_classes too.")
        if num_classes is not None and top_k >= num_classes:
            raise ValueError(f"top_k must be less than num_classes={num_classes}, got {top_k}")

    @abstractmethod
    def _parts(self, chosen: Tensor, truth: Tensor) -> tuple[Tensor, Tensor | None]:
        """A row's terms in the numerator and the denominator, given 0/1 or a probability."""

    def _terms(self, inputs: Mapping[str, Any], shapes: Shapes) -> Terms:
        outputs = self._outputs(inputs, shapes).picking(self.top_k or 1)
        truth, known, labels, guessed_logits = self._truth(inputs, outputs)
        decisions, truth = outputs.decisions, truth.to(outputs.scores.dtype)
        numerator, denominator = self._parts(decisions.to(truth.dtype), truth)
        smooth, smooth_denominator = self._stand_ins(outputs, truth)
        if not outputs.is_binary and self.num_classes is None:
            smooth, numerator = (_over_classes(x, truth, outputs) for x in (smooth, numerator))
        if not self._denominator_has_decisions:
            smooth_denominator = None
        counted, weight = self._label_weights(inputs, outputs, known)
        if weight is not None:
            weight = weight if numerator.dim() == 2 else weight[:, None]  # Several rates in one.
            numerator, smooth = numerator * weight, smooth * weight
            denominator = weight if denominator is None else denominator * weight
            smooth_denominator = None if smooth_denominator is None else smooth_denominator * weight
        true = RowTerms(
            numerator,
            denominator,
            decisions=decisions,
            is_multi_hot=bool(self.num_labels) or outputs.top_k > 1,
            labels=labels,
            guessed_logits=guessed_logits,
        )
        return Terms(outputs.frame, true, smooth, smooth_denominator, counted)

    def _stand_ins(self, outputs: Predictions, truth: Tensor) -> tuple[Tensor, Tensor | None]:
        return self._parts(outputs.smooth(self._sharpness), truth)


def _over_classes(errors: Tensor, truth: Tensor, outputs: Predictions) -> Tensor:
    """Whether each row is wrong, from its errors in each class."""
    if outputs.top_k > 1:
        return (errors * truth).sum(1)  # It is right if its own class is among those picked.
    return errors.sum(1) / 2  # It is counted by the class that it was given, and by its own.
