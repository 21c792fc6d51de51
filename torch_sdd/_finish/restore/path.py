"""The weights that calibration may end at, as a function of one number t."""

from functools import partial

from torch import Tensor

from torch_sdd._constraints.constraint import measure
from torch_sdd._finish.audit.evaluator import Evaluator
from torch_sdd._finish.audit.loop import BatchLoop
from torch_sdd._finish.restore.gauss_newton import GaussNewton
from torch_sdd._finish.restore.goal import Goal
from torch_sdd._finish.restore.scaled import ScaledBlocks


def solver_for(
    like: GaussNewton, names: list[str], loop: BatchLoop, weights: ScaledBlocks
) -> GaussNewton:
    """A solver for some of the constraints of `like`, on other rows."""
    constraints = {name: like.evaluator.constraints[name] for name in names}
    evaluator = Evaluator(constraints, partial(measure, constraints), loop, like.evaluator.stack)
    solver = GaussNewton(evaluator, weights, Goal(constraints, like.goal.tol), like.extra)
    solver.on_step = like.on_step
    return solver


class Path:
    """x(t) = origin + t · direction, moved onto the sets and onto the constraints named `held`.

    Those have no sampling error. A straight line would leave an equality on the weights, say.
    """

    def __init__(
        self, solver: GaussNewton, origin: Tensor, direction: Tensor, held: list[str]
    ) -> None:
        self._weights, self._origin, self._direction = solver.weights, origin, direction
        self._holder: GaussNewton | None = None
        if held:
            loop = solver.evaluator.loop
            if solver.evaluator.data_free.issuperset(held):
                loop = loop.without_data()
            self._holder = solver_for(solver, held, loop, solver.weights)

    def go_to(self, t: float) -> bool:
        """Returns whether the constraints that are held could be met there."""
        point = (t * self._direction).add_(self._origin)
        if self._holder is None:
            self._weights.write(self._weights.project(point))
            return True
        self._holder.goal.reset()
        return self._holder.is_met(self._holder.descend(self._holder.linearise(point)))
