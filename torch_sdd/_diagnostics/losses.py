"""Whether the loss has ended clearly above a level that it once had."""

import math
from collections.abc import Sequence

import numpy as np

_SIGMAS = 3.0
_SHARE = 0.05  # A smaller rise is of no account, however sure.
_RANGE_SHARE = 0.01  # The same, beside all that the loss has fallen, for one that ends near 0.


class Losses:
    """Means over windows of steps."""

    def __init__(self) -> None:
        self._open: list[float] = []
        self._windows: list[tuple[float, int]] = []  # The lowest, and the last: mean and count.
        self._highest = -math.inf
        self._noise = 0.0  # The standard deviation of one batch's loss.

    def note(self, losses: Sequence[float]) -> None:
        self._open += losses

    def close_window(self) -> None:
        if not self._open:
            return
        values = np.array(self._open)
        self._open = []
        if len(values) > 1:  # Differences leave a trend out.
            self._noise = math.sqrt(np.mean(np.diff(values) ** 2) / 2)
        last = (float(values.mean()), len(values))
        self._highest = max(self._highest, last[0])
        self._windows = [min([*self._windows, last], key=lambda w: w[0] + self._error(w[1])), last]

    def rise(self) -> tuple[float, float] | None:
        """The lowest level and the last, if noise cannot explain the rise between them."""
        if not self._windows:
            return None
        (low, low_count), (last, last_count) = self._windows
        error = math.hypot(self._error(low_count), self._error(last_count))
        negligible = max(_SHARE * abs(low), _RANGE_SHARE * (self._highest - low))
        return (low, last) if last - low > max(error, negligible) else None

    def _error(self, count: int) -> float:
        return _SIGMAS * self._noise / math.sqrt(count)
