"""What `solve` returns."""

from dataclasses import dataclass
from textwrap import fill

from torch import Tensor


@dataclass(frozen=True, eq=False)
class SolveResult:
    """The outcome of `solve`. Every figure belongs to the point where the parameters were left.

    Attributes:
        converged: Whether that point is ε-stationary with these multipliers, for ε = `tol`.
        message: Why the run stopped and, if it did not converge, what to try.
        objective: f + Σ g_i: the objective plus the penalties that the blocks' "prox" keys give.
        violation: The Euclidean norm of all the constraints' violations.
        stationarity: The Euclidean distance of -∇f - ∇hᵀλ from ∂g, over all blocks.
        multipliers: Each constraint's λ in L = f + λ·h.
        evaluations: How many times the objective was called.
        steps: How many optimizer steps were taken.
        tol: ε. It is the `tol` that was given; if none was, in float32, it may be above the
            default, as far as rounding required.
    """

    converged: bool
    message: str
    objective: float
    violation: float
    stationarity: float
    multipliers: dict[str, Tensor]
    evaluations: int
    steps: int
    tol: float = 1e-6

    def __bool__(self) -> bool:
        return self.converged

    def __repr__(self) -> str:
        return (
            f"SolveResult(converged={self.converged}, objective={self.objective:.8g}, "
            f"violation={self.violation:.2g}, stationarity={self.stationarity:.2g}, "
            f"evaluations={self.evaluations})\n"
        ) + fill(self.message, 96, initial_indent="  ", subsequent_indent="  ")
