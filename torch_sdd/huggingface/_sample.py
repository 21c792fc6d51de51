"""A random sample of the training rows, whose size is bounded by the length of the run."""

import random
from itertools import islice
from typing import Any

from torch_sdd._compat.ranks import Ranks
from torch_sdd._finish.audit.untouched import untouched
from torch_sdd.huggingface import _datasets as datasets

_ENOUGH = 2_500  # A share of so many rows has a standard error of at most 0.01.
_MOST = 20_000
_LONG_RUN = 50  # Beyond `_ENOUGH`, it takes one row for so many that were trained on.
_DRAWS = 2  # So many samples have no row in common, if there are enough.
_THINNING = 5  # Of a stream's first rows, one in so many is kept.


class Sample:
    """The same rows on every rank and in every run.

    Attributes:
        size: The most rows that may be read at once.
    """

    def __init__(self, dataset: Any, trained_on: int, ranks: Ranks) -> None:
        """`trained_on` counts a row as often as training read it."""
        most = min(max(_ENOUGH, trained_on // _LONG_RUN), _MOST, max(trained_on // 2, 1))
        if datasets.is_indexed(dataset):
            self._rows, total = dataset, len(dataset)
        else:
            self._rows, total = _from_stream(dataset, _DRAWS * most)
        # Ranks that read streams of their own must still decide alike.
        self.size = min(ranks.gather(min(most, len(self._rows))))
        self._total = max(ranks.gather(total))
        pool = range(len(self._rows))
        self._order = random.Random(0).sample(pool, min(_DRAWS * self.size, len(pool)))

    def rows(self, start: int, stop: int) -> Any:
        return datasets.subset(self._rows, sorted(self._order[start:stop]))

    def skip(self, count: int) -> None:
        """Put the first `count` rows last."""
        self._order = self._order[count:] + self._order[:count]

    def share_unread(self, count: int) -> float:
        """The share of all the training rows that `count` of them leave out."""
        return 1 - count / self._total


def _from_stream(stream: Any, most: int) -> tuple[list[Any], int]:
    """A reservoir sample of its first rows, and how many those were."""
    draw, kept, count = random.Random(0), [], 0
    with untouched():
        for count, row in enumerate(islice(stream, _THINNING * most), 1):
            if count <= most:
                kept.append(row)
            elif (place := draw.randrange(count)) < most:
                kept[place] = row
    return kept, count
