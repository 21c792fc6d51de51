"""Warnings about what a constraint makes of the first few training batches."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._autodiff import pooling
from torch_sdd._constraints.constraint import Constraint
from torch_sdd._constraints.observation import Measurement
from torch_sdd._tensors import tensors
from torch_sdd.rates import Mean
from torch_sdd.rates._rate import Comparison

PATIENCE = 256  # Batches for which a new model's logits may stay in a narrow range.
ENOUGH = 32  # Fewer true logits may lie between 0 and 1 by chance.
_READINGS = 16  # That are compared to see whether positions have an identity.
_SAMPLE = 256  # The most rows, and the most columns, that are kept of each.
_SMALL_BATCH = 128  # From this many rows on, a smooth function of a mean has little bias.


class TrainingCheck(ABC):
    def __init__(self, name: str, constraint: Constraint) -> None:
        self.name, self._constraint = name, constraint

    @abstractmethod
    def settle(self, inputs: Mapping[str, Any], measurement: Measurement) -> bool:
        """Look at one batch. Returns whether there is no need to look again."""

    def _own(self, inputs: Mapping[str, Any]) -> list[Any]:
        names = inputs if self._constraint._signature.takes_all else self._constraint._names
        return [inputs.get(name) for name in names]


def training_checks(name: str, constraint: Constraint) -> Iterator[TrainingCheck]:
    if constraint._is_plain and constraint.size is None:
        yield _Positions(name, constraint)
        yield _NoMean(name, constraint)
    if isinstance(constraint, Comparison) and isinstance(constraint._rate, Mean):
        yield _NoMean(name, constraint)
    if isinstance(constraint, Comparison) and "previous" in constraint._signature.names:
        yield _Previous(name, constraint)


class _Previous(TrainingCheck):
    """Whether churn takes `previous` for logits in one batch, and for probabilities in another."""

    def __init__(self, name: str, constraint: Constraint) -> None:
        super().__init__(name, constraint)
        self._batches = 0
        self._guesses: set[bool] = set()

    def settle(self, inputs: Mapping[str, Any], measurement: Measurement) -> bool:
        terms = measurement.rows
        if terms is None or terms.guessed_logits is None or len(terms.bins) >= ENOUGH:
            return True
        self._batches += 1
        self._guesses.add(bool(terms.guessed_logits))
        if len(self._guesses) == 1:
            return self._batches >= PATIENCE
        _checks.warn(
            f"Constraint {self.name!r} read previous as logits in one batch, and as "
            "probabilities in another that lay between 0 and 1. Say which it holds, as in "
            'Churn(previous="logits").'
        )
        return True


class _Positions(TrainingCheck):
    """Whether a callable returns one value for each row of a random batch.

    Component k would then be a different row each time, and only its mean would be held.
    """

    def __init__(self, name: str, constraint: Constraint) -> None:
        super().__init__(name, constraint)
        self._readings: list[Tensor] = []

    def settle(self, inputs: Mapping[str, Any], measurement: Measurement) -> bool:
        value = measurement.value.detach()
        if not self._has_rows(value, inputs, measurement.weight is not None):
            return True
        self._readings.append(_pattern(value))
        if len(self._readings[0]) != len(self._readings[-1]):
            return True  # The step refuses that.
        if len(self._readings) < _READINGS:
            return False
        if _are_of_other_rows(self._readings):
            _checks.warn(
                f"Constraint {self.name!r} has {len(value)} components that seem to be the rows "
                "of a random batch. Each position gets a multiplier, which holds only the mean "
                "over all rows. To hold it on every row, wrap the constraint in sdd.ForAll; for "
                "the mean, return .mean()."
            )
        return True

    def _has_rows(self, value: Tensor, inputs: Mapping[str, Any], is_weighted: bool) -> bool:
        if not value.dim() or len(value) < 2:
            return False
        given = [
            x for x in self._own(inputs) if isinstance(x, Tensor) and x.dim() and not x.is_nested
        ]
        sizes = [size for x in given for size in (len(x), x.numel())]
        if sizes:
            return len(value) in sizes
        # A callable without inputs may draw its own rows. A few noisy means would look the same,
        # and so would many, which show themselves by their weights.
        return len(value) >= _READINGS and not is_weighted


class _NoMean(TrainingCheck):
    """Whether a callable of a random batch computes something other than a mean over its rows."""

    def __init__(self, name: str, constraint: Constraint) -> None:
        super().__init__(name, constraint)
        self._what = ""
        self._readings: list[Tensor] = []

    def settle(self, inputs: Mapping[str, Any], measurement: Measurement) -> bool:
        given = list(filter(_may_have_rows, tensors(self._own(inputs))))
        given.sort(key=lambda x: not x.requires_grad)  # The model's outputs surely have them.
        if not given or (rows := len(given[0])) < 2:
            return True
        if not self._what:
            found = pooling.no_mean(measurement.value, [x for x in given if len(x) == rows], rows)
            if found is None or (rows >= _SMALL_BATCH and not found.ranks_rows):
                return True
            self._what = found.what
        self._readings.append(_pattern(given[0].detach()))
        if len(self._readings) < _READINGS:
            return False
        if _are_of_other_rows(self._readings):  # On the full batch, any statistic is exact.
            _checks.warn(
                f"Constraint {self.name!r} is not a mean over rows: it takes {self._what}. "
                "Training holds the average of its values on batches, which can be far from its "
                "value on all the data. State it as a mean: for the mean of the worst share a of "
                "the rows, t + relu(x - t).mean() / a with a trainable t; for a quantile or a "
                "maximum, sdd.ForAll; for a gap or a ratio, a rate. Or else use larger batches, "
                "and check with audit."
            )
        return True


def _may_have_rows(x: Tensor) -> bool:
    is_dense = type(x) is Tensor and x.layout is torch.strided and not x.is_nested
    return is_dense and x.dim() > 0 and x.numel() > 0


def _pattern(value: Tensor) -> Tensor:
    """How its first rows differ from each other."""
    sample = value[:_SAMPLE].reshape(min(len(value), _SAMPLE), -1)[:, :_SAMPLE]
    sample = sample.real if sample.is_complex() else sample.float()
    return (sample - sample.mean(0)).reshape(-1)


def _are_of_other_rows(patterns: list[Tensor]) -> bool:
    """Whether each batch's pattern is unrelated to the one before."""
    shortest = min(map(len, patterns))
    table = torch.stack([pattern[:shortest].cpu() for pattern in patterns]).double()
    table = table / table.norm(dim=1, keepdim=True)
    likeness = (table[1:] * table[:-1]).sum(1)  # NaN, and so no evidence, where a pattern is flat.
    return bool(likeness.nanmean().abs() < 0.4 and likeness.abs().nanmedian() < 0.8)
