"""How each row's score compares with those of the other rows in its group.

Scores and weights have shape (rows, columns). Each column is ranked by itself.
"""

import math

import torch
from torch import Tensor

# The stand-in compares all pairs up to this many, and else each row with an even sample of others.
_MOST_PAIRS = 1 << 18
_FEWEST_PARTNERS = 32


class Ranking:
    """The rows, sorted by their group in `bins` and then by score."""

    def __init__(self, scores: Tensor, bins: Tensor) -> None:
        by_score = scores.detach().argsort(dim=0, stable=True)
        sorted_bins, by_group = bins[by_score].sort(dim=0, stable=True)
        self._order = by_score.gather(0, by_group)
        self._ranks = self._order.argsort(dim=0)
        self._starts_group = _differs_from_last(sorted_bins)
        self._starts_tie = self._starts_group | _differs_from_last(self._sorted(scores.detach()))

    def weight_below(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The weight in each row's group that scores lower, with half of a tie; and all of it."""
        weight = self._sorted(weight.double() if weight.is_cpu else weight)
        group_start, group_end = _ends_of_runs(weight, self._starts_group)
        tie_start, tie_end = _ends_of_runs(weight, self._starts_tie)
        below = (tie_start + tie_end) / 2 - group_start
        return below.gather(0, self._ranks), (group_end - group_start).gather(0, self._ranks)

    def smooth_weight_below(self, logits: Tensor, weight: Tensor) -> Tensor:
        """Σ weight_j · sigmoid(logit_i - logit_j), over the rows j in the group of row i."""
        logits, weight = self._sorted(logits), self._sorted(weight)
        count = min(len(logits), max(_MOST_PAIRS // max(logits.numel(), 1), _FEWEST_PARTNERS))
        ones = torch.ones(len(logits), 1, dtype=torch.long, device=logits.device)
        start, end = _ends_of_runs(ones, self._starts_group[:, :1])
        size, row = end - start, ones.cumsum(0) - 1
        steps = size.clamp(min=count)  # Each partner stands for steps / count rows.
        offset = torch.arange(count, device=logits.device) * steps // max(count, 1)
        partners = start + (row - start + offset) % size
        share = ((offset < size) * steps.to(weight) / count)[..., None] * weight[partners]
        below = ((logits[:, None] - _at(logits, partners)).sigmoid() * share).sum(1)
        return below.gather(0, self._ranks)

    def _sorted(self, values: Tensor) -> Tensor:
        return values.gather(0, self._order)


def _differs_from_last(values: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(values[:1], dtype=torch.bool), values[1:] != values[:-1]])


def _ends_of_runs(weight: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
    """The running sum of `weight` before each row's run, and after it."""
    after = weight.cumsum(0)
    before = torch.cat([torch.zeros_like(after[:1]), after[:-1]])
    most = math.inf if weight.is_floating_point() else torch.iinfo(weight.dtype).max
    at_ends = after.masked_fill(~starts.roll(-1, 0), most)
    return (before * starts).cummax(0).values, at_ends.flip(0).cummin(0).values.flip(0)


def _at(values: Tensor, rows: Tensor) -> Tensor:
    """`values[rows]`, by an operation whose gradient is the same in every run on this device."""
    if values.is_cpu:
        return values.index_select(0, rows.view(-1)).view(*rows.shape, values.shape[1])
    return values[rows]
