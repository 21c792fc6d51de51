"""Ready fairness constraints for binary classifiers.

Each reads its inputs from `augment`: `logits`, of shape (N,) or (N, 1), where a positive logit
is a positive decision; `groups`, numbered from 0; and, where it needs them, 0/1 `targets`.

The rates of the model's real 0/1 decisions drive the duals, and the sigmoid of the logits gives
the gradient. A group that is missing from a batch is left out of that step.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._problem.declare import Constraint, InputError
from torch_sdd._problem.observation import Decisions, Observation, within
from torch_sdd._problem.regions import NonPositive, Spread

__all__ = [
    "BoundedGroupLoss",
    "DemographicParity",
    "EqualOpportunity",
    "EqualizedOdds",
    "PredictiveEquality",
]


class _GroupConstraint(Constraint):
    def __init__(
        self,
        observe: Callable[..., Observation],
        num_groups: int,
        bound: float,
        options: dict[str, Any],
    ) -> None:
        super().__init__(observe, **options)
        self.num_groups = num_groups
        self.bound = bound

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_region"}

    def __repr__(self) -> str:
        settings = [f"num_groups={self.num_groups}", f"bound={self.bound:g}", *self._options()]
        return f"{type(self).__name__}({', '.join(settings)})"


class _RateParity(_GroupConstraint):
    """Bounds the largest difference between two groups' rates of positive decisions."""

    _shape: tuple[int, ...]
    _labels: tuple[int, ...] = ()  # The true labels among which rates are compared; () is all.

    def __init__(
        self,
        num_groups: int,
        bound: float,
        *,
        dual: Any = None,
        rho: float | Callable[[int], float] | None = None,
        tol: float | None = None,
    ) -> None:
        num_groups = _checks.integer("num_groups", num_groups, at_least=2)
        bound = _checks.number("bound", bound)
        if bound > 1:
            raise ValueError(f"bound is a difference of rates, from 0 to 1, got {bound!r}")
        observe = self._by_label if self._labels else self._overall
        super().__init__(observe, num_groups, bound, {"dual": dual, "rho": rho, "tol": tol})
        self._shape = (2, num_groups) if len(self._labels) == 2 else (num_groups,)

    @property
    def _region(self) -> Spread:  # type: ignore[override]
        return Spread(self.num_groups, float(self.bound))

    def _overall(self, logits: Tensor, groups: Tensor, targets: Any = None) -> Observation:
        logits = _logits(logits)
        found = self._rates(logits, _labels("groups", groups, logits, self.num_groups), 1)
        found.labels = targets.detach() if isinstance(targets, Tensor) else None
        return found

    def _by_label(self, logits: Tensor, groups: Tensor, targets: Tensor) -> Observation:
        logits = _logits(logits)
        groups = _labels("groups", groups, logits, self.num_groups)
        cells = torch.add(groups, _labels("targets", targets, logits, 2), alpha=self.num_groups)
        return self._rates(logits, cells, 2)

    def _rates(self, logits: Tensor, cells: Tensor, rows: int) -> Decisions:
        positive = logits > 0
        columns = torch.stack([logits.sigmoid(), positive, torch.ones_like(logits)])
        sums = columns.new_zeros(3, rows * self.num_groups).index_add(1, cells, columns)
        if len(self._labels) == 1:
            sums = sums.view(3, 2, -1)[:, self._labels[0]]
        sums = sums.view(3, *self._shape)
        _, accepted, count = sums.detach()
        divisor = count.clamp(min=1)
        return Decisions(sums[0] / divisor, accepted / divisor, count, positive=positive)


class DemographicParity(_RateParity):
    """Any two groups' rates of positive decisions differ by at most `bound`.

    That difference is fairlearn's `demographic_parity_difference`. `evaluate` gives each group's
    largest difference from another, less the bound. The multipliers, one per group, are
    positive for groups held down and negative for groups held up.

    Args:
        num_groups: The number of groups; `groups` runs from 0 to `num_groups` - 1.
        bound: The largest difference allowed, from 0 to 1.
        dual: As for `Equality`.
        rho: As for `Equality`.
        tol: As for `Equality`.
    """

    _spare = ("targets",)


class EqualOpportunity(_RateParity):
    """Any two groups' true positive rates differ by at most `bound`.

    It takes `DemographicParity`'s arguments, and reads `targets` too.
    """

    _labels = (1,)


class PredictiveEquality(_RateParity):
    """Any two groups' false positive rates differ by at most `bound`.

    It takes `DemographicParity`'s arguments, and reads `targets` too.
    """

    _labels = (0,)


class EqualizedOdds(_RateParity):
    """Both the false and the true positive rates of any two groups differ by at most `bound`.

    It takes `DemographicParity`'s arguments, and reads `targets` too. Its values have a row for
    the false positive rates, then one for the true.
    """

    _labels = (0, 1)


class BoundedGroupLoss(_GroupConstraint):
    """Every group's mean loss is at most `bound`.

    Args:
        num_groups: The number of groups; `groups` runs from 0 to `num_groups` - 1.
        bound: The largest mean loss allowed.
        loss: A function of (logits, targets) that gives each row's loss. None bounds the rate
            of wrong 0/1 decisions, as fairlearn's `BoundedGroupLoss(ZeroOneLoss())` does.
        dual: As for `Equality`.
        rho: As for `Equality`.
        tol: As for `Equality`.
    """

    _region = NonPositive()

    def __init__(
        self,
        num_groups: int,
        bound: float,
        *,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        dual: Any = None,
        rho: float | Callable[[int], float] | None = None,
        tol: float | None = None,
    ) -> None:
        if loss is not None and not callable(loss):
            raise TypeError(f"loss must be a function of (logits, targets) or None, got {loss!r}")
        num_groups, bound = (
            _checks.integer("num_groups", num_groups),
            _checks.number("bound", bound),
        )
        observe = self._error_rates if loss is None else self._mean_losses
        super().__init__(observe, num_groups, bound, {"dual": dual, "rho": rho, "tol": tol})
        self._shape = (num_groups,)
        self.loss = loss

    def _error_rates(self, logits: Tensor, groups: Tensor, targets: Tensor) -> Observation:
        logits = _logits(logits)
        truth, positive = _labels("targets", targets, logits, 2).to(logits), logits > 0
        smooth = F.binary_cross_entropy_with_logits(logits, truth, reduction="none")
        (value, exact), count = self._excess([smooth, (positive != truth).to(logits)], groups)
        return Decisions(value, exact, count, positive=positive)

    def _mean_losses(self, logits: Tensor, groups: Tensor, targets: Tensor) -> Observation:
        assert self.loss is not None
        losses = self.loss(logits, targets)
        if not isinstance(losses, Tensor) or losses.shape not in ((len(logits),), (len(logits), 1)):
            raise InputError(
                f"loss must return one value for each of the {len(logits)} rows, got "
                f"{getattr(losses, 'shape', losses)}. Use reduction='none'."
            )
        (value,), count = self._excess([_logits(losses)], groups)
        return Observation(value, weight=count)

    def _excess(self, columns: list[Tensor], groups: Tensor) -> tuple[Tensor, Tensor]:
        """Each column's group means less the bound, and the groups' sizes."""
        groups = _labels("groups", groups, columns[0], self.num_groups)
        rows = torch.stack([*columns, torch.ones_like(columns[0])])
        sums = rows.new_zeros(len(rows), self.num_groups).index_add(1, groups, rows)
        count = sums[-1].detach()
        return sums[:-1] / count.clamp(min=1) - self.bound, count


def _column(name: str, tensor: Any) -> Tensor:
    if not isinstance(tensor, Tensor):
        raise InputError(f"{name} must be a tensor, got {type(tensor).__name__}.")
    if tensor.dim() == 1:
        return tensor
    if tensor.dim() == 0 or tensor.shape[1:] == (1,):
        return tensor.reshape(-1)
    hint = " For two classes, pass logits[:, 1] - logits[:, 0]." if name == "logits" else ""
    raise InputError(f"{name} must have shape (N,) or (N, 1), got {tuple(tensor.shape)}.{hint}")


def _logits(logits: Any) -> Tensor:
    column = _column("logits", logits)
    # Half precision cannot count past a few hundred rows.
    return column if column.dtype in (torch.float32, torch.float64) else column.float()


def _labels(name: str, given: Any, logits: Tensor, count: int) -> Tensor:
    """`given` as integers from 0 to `count` - 1, one per row of `logits`."""
    column = _column(name, given).to(logits.device)
    if len(column) != len(logits):
        raise InputError(
            f"{name} has {len(column)} rows, but logits has {len(logits)}. Their shapes must match."
        )
    labels = column.long()
    if column.is_floating_point():
        labels = torch.where(labels == column, labels, -1)
    if not within(labels, count):
        bad = column[(labels < 0) | (labels >= count)][0].item()
        remedy = "Use 0 and 1." if name == "targets" else "Number them from 0, or raise num_groups."
        raise InputError(
            f"{name} holds {bad!r}, outside the range of whole numbers 0..{count - 1}. {remedy}"
        )
    return labels
