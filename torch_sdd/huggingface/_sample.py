"""A random sample of the training rows, whose size is bounded by the length of the run."""

import random
from itertools import islice
from typing import Any

from torch_sdd._compat.ranks import Ranks
from torch_sdd._finish.audit.untouched import untouched
from torch_sdd.huggingface import _datasets as datasets

DRAWS = 5
"""So many samples in turn have no row in common, if the data set has enough."""

_ENOUGH = 2_500  # A share of so many rows has a standard error of at most 0.01.
_MOST = 20_000
_LONG_RUN = 50  # Beyond `_ENOUGH`, it takes one row for so many that were trained on.


class Sample:
    """The same rows on every rank and in every run. Those of a stream are among its first.

    Attributes:
        size: The most rows that may be read at once.
    """

    def __init__(self, dataset: Any, trained_on: int, ranks: Ranks) -> None:
        """`trained_on` counts a row as often as training read it."""
        most = min(max(_ENOUGH, trained_on // _LONG_RUN), _MOST, max(trained_on // 2, 1))
        self._dataset, self._is_stream = dataset, not datasets.is_indexed(dataset)
        total = _count(dataset, DRAWS * most) if self._is_stream else len(dataset)
        self._total = min(ranks.gather(total))  # Ranks with streams of their own must decide alike.
        self.size = min(most, self._total)
        self._order = random.Random(0).sample(range(self._total), min(DRAWS * most, self._total))

    def rows(self, count: int) -> Any:
        numbers = sorted(self._order[:count])
        if not self._is_stream:
            return datasets.subset(self._dataset, numbers)
        wanted = set(numbers)
        with untouched():
            return [row for k, row in enumerate(islice(self._dataset, self._total)) if k in wanted]

    def skip(self, count: int) -> None:
        """Put the first `count` rows last."""
        self._order = self._order[count:] + self._order[:count]

    def share_unread(self, count: int) -> float:
        """The share of all the training rows that `count` of them leave out."""
        return 1 - count / self._total


def _count(stream: Any, most: int) -> int:
    with untouched():  # A stream may draw random numbers.
        return sum(1 for _ in islice(stream, most))
