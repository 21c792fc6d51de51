"""The usual fairness constraints, as short names for [rates](rates.md).

Each reads `logits` and `groups` from `augment`, and `targets` where it needs them. A group that
is missing from a batch is left out of that step.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_sdd import _checks, rates
from torch_sdd._constraints.constraint import Signature
from torch_sdd._constraints.observation import InputError, MissingInput
from torch_sdd.rates import _columns as columns
from torch_sdd.rates._bounds import Bound
from torch_sdd.rates._columns import Groups
from torch_sdd.rates._predictions import Predictions
from torch_sdd.rates._rate import Comparison, GroupList, Rate, Terms

__all__ = [
    "BoundedGroupLoss",
    "DemographicParity",
    "EqualOpportunity",
    "EqualizedOdds",
    "PredictiveEquality",
]


class _GroupConstraint(Comparison):
    # Pickles of format 1 look these up.
    _overall = _by_label = _error_rates = _mean_losses = None

    num_classes: int | None

    def _state(
        self, rate: Rate, form: str, groups: GroupList, bound: Bound, **options: Any
    ) -> None:
        declared = Groups.of("num_groups", groups, 2 if form == "gap" else 1)
        rate._tolerant = True  # A `mask` has always been free to mean something else.
        self.num_groups = declared.size
        super().__init__(rate._over(form, declared), "<=", bound, **options)

    def __bool__(self) -> bool:
        return True

    def __reduce_ex__(self, protocol: Any) -> Any:
        return object.__reduce_ex__(self, protocol)

    def __getstate__(self) -> dict[str, Any]:
        own = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        labels = self._rate._declared and self._rate._declared[1]
        return own | self._settings() | {"bound": self.bound, "_labels": labels}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({k: v for k, v in state.items() if k[0] != "_" and k != "bound"})
        self.num_classes = state.get("num_classes")
        self._build(state.get("_labels") or self.num_groups, state["bound"])
        super().__setstate__(state)

    def __repr__(self) -> str:
        settings = [f"num_groups={self._rate._groups!r}", f"bound={self._bound_text()}"]
        counts = {key: vars(self).get(key) for key in ("num_classes", "num_labels")}
        settings += [f"{key}={count}" for key, count in counts.items() if count]
        return f"{type(self).__name__}({', '.join(settings + self._options())}){self._binding()}"

    def _build(self, groups: GroupList, bound: Bound, **options: Any) -> None:
        raise NotImplementedError


class _RateParity(_GroupConstraint):
    _kind: Callable[..., Rate]
    num_labels: int | None = None

    def __init__(
        self,
        num_groups: GroupList,
        bound: Bound,
        *,
        dual: Any = None,
        rho: float | Callable[[int], float] | None = None,
        tol: float | None = None,
        num_classes: int | None = None,
        num_labels: int | None = None,
    ) -> None:
        self.num_classes, self.num_labels = num_classes, num_labels
        self._build(num_groups, bound, dual=dual, rho=rho, tol=tol)

    def _build(self, groups: GroupList, bound: Bound, **options: Any) -> None:
        rate = self._kind(num_classes=self.num_classes, num_labels=self.num_labels)
        self._state(rate, "gap", groups, bound, **options)


class _Odds(rates.Recall):
    """The false and the true positive rate together."""

    _title = "odds"

    def _kinds(self) -> list[list[str]]:
        return [["false positive rate", "true positive rate"], *super()._kinds()]

    def _parts(self, chosen: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
        return super()._parts(chosen.unsqueeze(1), torch.stack([1 - truth, truth], 1))


class _Mistakes(rates.ErrorRate):
    """The error rate, with the cross-entropy as its stand-in in training."""

    def _stand_ins(self, outputs: Predictions, truth: Tensor) -> tuple[Tensor, Tensor | None]:
        if self._sharpness or not outputs.are_logits:
            return super()._stand_ins(outputs, truth)
        if outputs.scores.dim() == 2:
            return -2 * truth * outputs.scores.log_softmax(1), None
        return F.binary_cross_entropy_with_logits(outputs.scores, truth, reduction="none"), None


class _Loss(rates.Mean):
    """The mean of a function that is given (logits, targets) by position."""

    _title = "loss"
    _sums_exactly = True  # Wider sums would change the iterates under a given rho.

    def __init__(self, fn: Callable[[Tensor, Tensor], Tensor]) -> None:
        self.fn = fn

    def _kinds(self) -> list[list[str]]:
        return []

    def _reads(self) -> Signature:
        return Signature(("logits", "targets"), ("logits", "targets"), False)

    def _terms(self, inputs: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]) -> Terms:
        for missing in {"logits", "targets"} - inputs.keys():
            raise MissingInput(missing)
        logits, targets = inputs["logits"], inputs["targets"]
        is_one_row = set(shapes.get("groups", ())) <= {1}
        if is_one_row and isinstance(logits, Tensor) and isinstance(targets, Tensor):
            logits, targets = _unsqueezed(logits, targets)
        try:
            losses = self.fn(logits, targets)
        except (TypeError, AttributeError, ValueError):
            if isinstance(targets, Tensor) or not isinstance(logits, Tensor):
                raise
            # The loss wants a tensor, as torch's own do.
            targets = columns.numbers("targets", targets)
            targets = targets.to(logits if targets.is_floating_point() else logits.device)
            return self._terms({"logits": logits, "targets": targets}, shapes)
        terms = rates._mean_terms("loss", losses, {"targets": targets}, shapes)
        if terms.smooth.dim() > 1:
            raise InputError(
                f"loss must return one value for each of the {len(terms.smooth)} rows, got "
                f"{tuple(terms.smooth.shape)}. Reduce each row's, or give groups that shape."
            )
        return terms


def _unsqueezed(logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """A batch of one row, whose first dimension squeeze() may have taken."""
    logits, targets = (x if x.shape[:1] == (1,) else x.unsqueeze(0) for x in (logits, targets))
    return logits, targets


class DemographicParity(_RateParity):
    """Any two groups' rates of positive decisions differ by at most `bound`.

    That difference is fairlearn's `demographic_parity_difference`. `evaluate` gives each group's
    largest difference from another, less the bound. The multipliers, one per group, are
    positive for groups held down and negative for groups held up.

    Args:
        num_groups: The number of groups, which `groups` counts from 0; or a list of their labels.
        bound: The largest difference allowed, from 0 to 1, or a function of the step count. It
            can be assigned between steps.
        dual: As for `Equality`.
        rho: As for `Equality`.
        tol: As for `Equality`.
        num_classes: With it, the bound holds for the rate of each class.
        num_labels: With it, a row has this many yes-or-no labels, and the bound holds for each.
    """

    _kind = rates.PositiveRate


class EqualOpportunity(_RateParity):
    """Any two groups' true positive rates differ by at most `bound`.

    It takes `DemographicParity`'s arguments, and reads `targets` too.
    """

    _kind = rates.Recall


class PredictiveEquality(_RateParity):
    """Any two groups' false positive rates differ by at most `bound`.

    It takes `DemographicParity`'s arguments, and reads `targets` too.
    """

    _kind = rates.FalsePositiveRate


class EqualizedOdds(_RateParity):
    """Both the false and the true positive rates of any two groups differ by at most `bound`.

    It takes `DemographicParity`'s arguments, and reads `targets` too. Its values have a row for
    the false positive rates, then one for the true.
    """

    _kind = _Odds


class BoundedGroupLoss(_GroupConstraint):
    """Every group's mean loss is at most `bound`.

    Args:
        num_groups: As for `DemographicParity`.
        bound: The largest mean loss allowed.
        loss: A function of (logits, targets) that gives each row's loss. None bounds the rate
            of wrong decisions, as fairlearn's `BoundedGroupLoss(ZeroOneLoss())` does.
        dual: As for `Equality`.
        rho: As for `Equality`.
        tol: As for `Equality`.
        num_classes: The number of classes. A group still has one loss, over all of them.
    """

    def __init__(
        self,
        num_groups: GroupList,
        bound: Bound,
        *,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        dual: Any = None,
        rho: float | Callable[[int], float] | None = None,
        tol: float | None = None,
        num_classes: int | None = None,
    ) -> None:
        if loss is not None and not callable(loss):
            raise TypeError(f"loss must be a function of (logits, targets) or None, got {loss!r}")
        if num_classes is not None:
            _checks.integer("num_classes", num_classes, at_least=2)
        self.loss, self.num_classes = loss, num_classes
        self._build(num_groups, bound, dual=dual, rho=rho, tol=tol)

    def _build(self, groups: GroupList, bound: Bound, **options: Any) -> None:
        rate = _Mistakes() if self.loss is None else _Loss(self.loss)
        self._state(rate, "each", groups, bound, **options)

    def _checked_number(self, bound: Any) -> float:
        return _checks.number("bound", bound)
