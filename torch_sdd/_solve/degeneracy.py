"""Noticing that no finite multiplier exists.

Where the constraints' gradients vanish or are dependent at the solution, λ grows like a power of
1/|h|. In a regular problem it settles long before h does.
"""

import math

from torch_sdd._solve.snapshot import Snapshot

_DECADES = 2  # Over this fall of the violation, twice in a row...
_GROWTH = 2.5  # ...|λ| must grow by this factor.
_WINDOW = 100  # The steps over which progress is judged.


class Degeneracy:
    """Follows |λ| as the violation falls.

    Attributes:
        feasible: The latest snapshot that met the constraints.
        earlier: The |h| and |λ| from which λ has grown; None if it has not.
    """

    def __init__(self, enough: float) -> None:
        self._enough = enough
        self._passed: dict[int, tuple[float, float]] = {}  # The last |h| and |λ| of each decade.
        self._mark: Snapshot | None = None
        self._least, self._least_at_mark, self._age = math.inf, math.inf, 0
        self.feasible: Snapshot | None = None
        self.earlier: tuple[float, float] | None = None

    def note(self, now: Snapshot) -> None:
        if now.violation > 0:
            self._passed[math.floor(math.log10(now.violation))] = now.violation, now.multiplier
        if now.violation > self._enough:
            return
        self.feasible, self._least = now, min(self._least, now.stationarity)
        lowest = math.floor(math.log10(max(now.violation, self._enough / 10)))
        self.earlier = now.violation, now.multiplier
        for _ in range(2):
            lowest = min((k for k in self._passed if k >= lowest + _DECADES), default=-1000)
            found = self._passed.get(lowest)
            if found is None or not 0 < _GROWTH * found[1] < self.earlier[1]:
                self.earlier = None
                return
            self.earlier = found

    def is_hopeless(self, now: Snapshot, patient: bool) -> bool:
        """Whether stationarity is not coming, and, if `patient`, the objective has settled too."""
        self._age += self.earlier is not None
        if self.earlier is None or now is not self.feasible:
            return False
        if self._mark is not None:
            if self._age < (_WINDOW if patient else _WINDOW / 4):
                return False
            settled = abs(self._mark.objective - now.objective) <= 1e-4 * abs(now.objective)
            if self._least > self._least_at_mark / 100 and (settled or not patient):
                return True
        self._mark, self._least_at_mark, self._age = now, self._least, 0
        return False
