"""What recent batches were made of, and what the model answered in them."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from torch_sdd._constraints.observation import Measurement, commonest
from torch_sdd._host import Array

_MANY_ROWS, _LONG_ABSENCE = 8, 3  # A group that fills one batch and then misses several is sorted.
_BESIDE = 2  # How many batches that may take: one may hold the end of a group, or of the data.
_ONE_ANSWER = 4  # Looks over which a classifier must have given nearly always one answer.
_MISSED_ROWS = 20  # The rows of other labels that it must have had in that time.


class Tally(NamedTuple):
    """Who was in a batch: each component's weight; or each row's group, decision and label."""

    weight: Tensor | None
    groups: int = 1
    bins: Tensor | None = None
    decisions: Tensor | None = None
    labels: Tensor | None = None

    @classmethod
    def of(cls, measurement: Measurement) -> "Tally":
        if (rows := measurement.rows) is None:
            return cls(measurement.weight)
        # They may be the user's own tensor, which the next batch of a CUDA graph is written into.
        labels = None if rows.labels is None else rows.labels.clone()
        decisions = rows.decisions
        if labels is not None and labels.dim() > 1:  # Each label is a yes or no like any other.
            labels = labels.reshape(-1)
        elif rows.is_multi_hot:
            labels = None
        if decisions is not None and rows.is_multi_hot:
            decisions = decisions.reshape(-1)
        return cls(None, rows.groups, rows.bins, decisions, labels)


class _Streak(NamedTuple):
    """Looks in a row at which nearly all decisions were the same."""

    looks: int = 0
    other_answers: int = 0
    other_labels: int = 0


class Tallies:
    """Those of one constraint. They are looked at once in `interval` steps."""

    def __init__(self, interval: int) -> None:
        self.recent: deque[Tally] = deque(maxlen=2 * interval)
        self._interval, self._streak = interval, _Streak()
        self._silence = _Streak()

    @property
    def steps_without_a_yes(self) -> int:
        """How long a classifier has said no to every row, and missed positives; 0 if not long."""
        silence = self._silence
        return silence.looks * self._interval if silence.other_labels >= _MISSED_ROWS else 0

    def sorted_by(self) -> str | None:
        """Either "group" or "label", if one fills a batch and is missing from a run beside it.

        Groups that follow the model's outputs, as bins do, may come and go too, but gradually.
        """
        counts, groups = {}, self.recent[-1].groups
        if weights := [t.weight for t in self.recent if t.weight is not None]:
            counts["group"] = torch.stack(weights).cpu().numpy()
        elif groups > 1:
            counts["group"] = _counted([t.bins for t in self.recent], groups + 1)[:, 1:]
        if labels := [t.labels for t in self.recent if t.labels is not None]:
            counts["label"] = _counted(labels, 2, lambda label: label > 0)
        for what, table in counts.items():
            if len(table) < _LONG_ABSENCE or table.shape[1] < 2:
                continue
            total = table.sum(1, keepdims=True)
            fills = (table >= _MANY_ROWS) & (2 * table > total)
            is_absent = (table == 0) & (total >= _MANY_ROWS)
            is_missed = sliding_window_view(is_absent, _LONG_ABSENCE, axis=0).all(2)
            padded = np.pad(fills, ((_BESIDE, _BESIDE), (0, 0)))
            fills_beside = sliding_window_view(padded, _LONG_ABSENCE + 2 * _BESIDE, axis=0).any(2)
            if (is_missed & fills_beside).any():
                return what
        return None

    def note_silence(self) -> None:
        """Keep `steps_without_a_yes` up to date. Call it once in each interval."""
        latest = list(self.recent)[-self._interval :]
        decisions = [t.decisions for t in latest if t.decisions is not None]
        labels = [t.labels for t in latest if t.labels is not None]
        if not decisions or not labels or torch.cat(decisions).any():
            self._silence = _Streak()
            return
        missed = self._silence.other_labels + int((torch.cat(labels) > 0).sum())
        self._silence = _Streak(self._silence.looks + 1, other_labels=missed)

    def only_answer(self) -> int | None:
        """The decision of a classifier that has long been constant, if this one has.

        A good model of a rare event also gives nearly always one answer. So the other answers are
        held against the other labels; and with no labels, there must be none at all.
        """
        latest = [t for t in list(self.recent)[-self._interval :] if t.decisions is not None]
        if not latest:
            return None
        decisions = torch.cat([t.decisions for t in latest if t.decisions is not None])
        share, answer = commonest(decisions.float().mean(0).cpu().numpy())
        if share <= 0.999:
            self._streak = _Streak()
            return None
        looks, other_answers, other_labels = self._streak
        other_answers += round((1 - share) * len(decisions))
        if labels := [t.labels for t in latest if t.labels is not None]:
            known = torch.cat(labels).cpu().numpy().round()
            other_labels += int(((known != answer) & (known >= 0)).sum())
            is_constant = other_labels >= max(_MISSED_ROWS, 10 * other_answers)
        else:
            is_constant = other_answers == 0
        self._streak = _Streak(looks + 1, other_answers, other_labels)
        return answer if is_constant and looks + 1 >= _ONE_ANSWER else None


def _counted(batches: list[Any], size: int, key: Callable[[Tensor], Tensor] = Tensor.long) -> Array:
    """For each batch, how many of its rows have each `key` below `size`."""
    keys = key(torch.cat(batches)).cpu().numpy()
    batch = np.repeat(np.arange(len(batches)), [rows.shape[0] for rows in batches])
    return np.bincount(batch * size + keys, minlength=len(batches) * size).reshape(-1, size)
