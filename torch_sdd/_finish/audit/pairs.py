"""An AUC on all the rows of a data set, which no sum over its batches gives.

A positive row's *placement* is the share of the negatives that it outscores, and a negative's is
the share of the positives that outscore it. Either class's mean placement is the AUC, and the
error of the AUC is the sum of those two means' errors (DeLong, DeLong and Clarke-Pearson, 1988).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torch_sdd._finish.audit.units import Entries, Units
from torch_sdd._host import Array, quietly, ratio
from torch_sdd.rates._ranking import Ranking


class ScoredRows(NamedTuple):
    """One entry for each row and component. One of its two weights is 0."""

    component: Array
    score: Array
    positive: Array
    negative: Array
    cluster: Array | None  # None if each row is a unit.

    @property
    def checksum(self) -> float:
        return float(np.arctan(self.score).dot(2 * self.positive + self.negative))

    def with_keys_raised(self, by: int) -> "ScoredRows":
        return self if self.cluster is None else self._replace(cluster=self.cluster + by)


@quietly
def placements(batches: Sequence[ScoredRows], size: int) -> tuple[Units, Units, Units]:
    """Those of the positives, of the negatives, and of both. Each class's weights add up to 1."""
    component, score, positive, negative = (
        np.concatenate([batch[k] for batch in batches]) for k in range(4)
    )
    keys = [batch.cluster for batch in batches if batch.cluster is not None]
    ranking = Ranking(torch.from_numpy(score)[:, None], torch.from_numpy(component))

    def share_below(weight: Array) -> tuple[Array, Array]:
        below, total = ranking.weight_below(torch.from_numpy(weight)[:, None])
        whole = np.bincount(component, weight, size)[component]
        return ratio(below.numpy().ravel(), total.numpy().ravel()), whole

    negatives_below, all_negatives = share_below(negative)
    positives_below, all_positives = share_below(positive)
    placement = np.where(positive > 0, negatives_below, 1 - positives_below)
    weight = ratio(positive, all_positives) + ratio(negative, all_negatives)
    has_pairs = (all_positives > 0) & (all_negatives > 0)

    def units(rows: Array) -> Units:
        found, rows = Units(size), rows & has_pairs
        x, y = (weight * placement)[rows], weight[rows]
        if keys and rows.any():
            found.add_clusters(Entries(component[rows], x, y, np.concatenate(keys)[rows]))
        else:
            found.add_rows(component[rows], x, y)
        return found

    return units(positive > 0), units(negative > 0), units(weight > 0)
