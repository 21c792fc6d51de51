"""Noticing that no finite multiplier exists.

Where the constraints' gradients vanish or are dependent at the solution, λ grows like a power of
1/|h|. In a regular problem it settles long before h does.
"""

import math
from bisect import insort
from collections import defaultdict

from torch_sdd._solve.snapshot import Snapshot

_DECADES = 2  # Over this fall of the violation, twice in a row...
_GROWTH = 2.5  # ...|λ| must grow by this factor.
_WINDOW = 120  # The evaluations over which progress is judged.


class Degeneracy:
    """Follows |λ| as the violation falls.

    Attributes:
        feasible: The latest snapshot that met the constraints.
        earlier: About the |h| and |λ| from which λ has grown; None if it has not.
    """

    def __init__(self, enough: float) -> None:
        self._enough = enough
        self._passed: dict[int, list[float]] = defaultdict(list)  # |λ|, by the decade of |h|.
        self._mark: Snapshot | None = None
        self._least, self._least_at_mark, self._calls_at_mark = math.inf, math.inf, 0
        self._settled = 1e-4
        self.feasible: Snapshot | None = None
        self.earlier: tuple[float, float] | None = None

    def note(self, now: Snapshot) -> None:
        """At a feasible point, look back through the decades for a steady growth."""
        if now.violation > 0:
            insort(self._passed[math.floor(math.log10(now.violation))], now.multiplier)
        if now.violation > self._enough:
            return
        self.feasible, self._least = now, min(self._least, now.stationarity)
        decade = math.floor(math.log10(max(now.violation, self._enough / 10)))
        later, self.earlier = now.multiplier, None
        for _ in range(2):
            above = [k for k in self._passed if k >= decade + _DECADES]
            if not above:
                return
            passed = self._passed[decade := min(above)]
            typical = passed[(len(passed) - 1) // 2]  # Trials that stray make a mean useless.
            if not 0 < _GROWTH * typical < later:
                return
            later = typical
        self.earlier = 10.0 ** (decade + 1), later

    def is_hopeless(self, now: Snapshot, calls: int, patient: bool) -> bool:
        """Whether stationarity is not coming, and, if `patient`, the objective has settled too."""
        if self.earlier is None or now is not self.feasible:
            return False
        if self._mark is not None:
            if calls - self._calls_at_mark < (_WINDOW if patient else _WINDOW / 4):
                return False
            settled = abs(self._mark.objective - now.objective) <= self._settled * abs(
                now.objective
            )
            self._settled *= 2  # A creep that never ends must not use up the budget.
            if self._least > self._least_at_mark / 100 and (settled or not patient):
                return True
        self._mark, self._least_at_mark, self._calls_at_mark = now, self._least, calls
        return False
