"""Section 5.2: robust tensor PCA by Algorithm 4.

    minimise |Z - [[A, B, C]]|² + α |E|₁ + |N|²   subject to   Z + E + N = T

Each of the six blocks takes its exact proximal minimiser, in a Gauss-Seidel sweep.
"""

import math
import warnings
from collections.abc import Mapping
from functools import partial

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_sdd as sdd
from examples import common
from examples.paper.common import closure_of

PROXIMAL = 1.0  # The paper's p, the weight that holds a block near its last value.
Duals, Rho = Mapping[str, Tensor], Mapping[str, float]


def khatri_rao(left: Tensor, right: Tensor) -> Tensor:
    return (left[:, None] * right).flatten(0, 1)


def compose(factors: list[Tensor]) -> Tensor:
    """[[A, B, C]]: the sum of the outer products of the factors' columns."""
    A, B, C = factors
    return (A @ khatri_rao(B, C).T).view(len(A), len(B), len(C))


class Decomposition:
    """Data with 0.1% outliers and noise of 1e-3, and the blocks that are fitted to it.

    With `oracle`, E and N start at the true outliers and noise, as in the paper.
    """

    def __init__(self, shape: tuple[int, ...], rank: int, oracle: bool) -> None:
        torch.manual_seed(0)
        draw = partial(torch.randn, dtype=torch.float64)
        self.truth = compose([draw(size, rank) for size in shape])
        outliers, noise = draw(shape) * (torch.rand(shape) < 1e-3), 1e-3 * draw(shape)
        self.T = self.truth + outliers + noise
        self.sparsity = sdd.prox.L1(2 / math.sqrt(max(shape)))
        self.factors = [draw(size, rank + math.ceil(rank / 5)).requires_grad_() for size in shape]
        self.Z = torch.zeros_like(self.T, requires_grad=True)
        self.E, self.N = ((part * oracle).requires_grad_() for part in (outliers, noise))

    def objective(self) -> Tensor:
        return (self.Z - compose(self.factors)).square().sum() + self.N.square().sum()

    def constraint(self) -> Tensor:
        return self.Z + self.E + self.N - self.T

    def blocks(self) -> list[dict[str, object]]:
        factors = enumerate(self.factors)
        return [
            *({"params": [F], "minimizer": partial(self.fit_factor, k)} for k, F in factors),
            {"params": [self.E], "minimizer": self.fit_outliers, "prox": self.sparsity},
            {"params": [self.Z], "minimizer": self.fit_low_rank},
            {"params": [self.N], "minimizer": self.fit_noise},
        ]

    def fit_factor(self, mode: int, duals: Duals, rho: Rho) -> None:
        own = self.factors[mode]
        left, right = (F for F in self.factors if F is not own)
        gram = (left.T @ left) * (right.T @ right) + PROXIMAL / 2 * torch.eye(own.shape[1])
        target = self.Z.movedim(mode, 0).flatten(1) @ khatri_rao(left, right) + PROXIMAL / 2 * own
        own.copy_(torch.linalg.solve(gram, target, left=False))

    def fit_outliers(self, duals: Duals, rho: Rho) -> None:
        step = 1 / (rho["sum"] + PROXIMAL)
        self.E.copy_(self.sparsity(self.E - step * self._force(duals, rho), step))

    def fit_low_rank(self, duals: Duals, rho: Rho) -> None:
        slope = 2 * (self.Z - compose(self.factors)) + self._force(duals, rho)
        self.Z.sub_(slope / (2 + 2 * PROXIMAL + rho["sum"]))

    def fit_noise(self, duals: Duals, rho: Rho) -> None:
        self.N.sub_((2 * self.N + self._force(duals, rho)) / (2 + PROXIMAL + rho["sum"]))

    def _force(self, duals: Duals, rho: Rho) -> Tensor:
        return duals["sum"] + rho["sum"] * self.constraint()


def run(problem: Decomposition, interval: int) -> tuple[list[float], list[float]]:
    """The residual and Z's relative error after each step, to a little past ρ's cap."""
    schedule = sdd.GeometricPenalty(2.0, gamma=1 / 3, interval=interval, rho_max=1e6)
    optimizer = sdd.ConstrainedOptimizer(
        problem.blocks(),
        {"sum": problem.constraint},
        dual=sdd.ScaledDualDescent(omega=4, tau=0.75),
        rho=schedule,
        sweep="gauss-seidel",
    )
    closure = closure_of(optimizer, problem.objective)
    rises = math.log(schedule.rho_max / schedule.rho) / math.log1p(schedule.gamma)
    residuals, errors = [], []
    for _ in range(interval * (math.ceil(rises) + 2)):
        optimizer.step(closure)
        with torch.no_grad():
            residuals.append(problem.constraint().norm().item())
            errors.append(((problem.Z - problem.truth).norm() / problem.truth.norm()).item())
    return residuals, errors


def main() -> None:
    args = common.parser(__doc__).parse_args()
    shape, rank = ((8, 10, 12), 3) if args.quick else ((30, 50, 70), 40)
    settings = [(10, False)] if args.quick else [(10, True), (10, False), (50, False)]
    # The residual rests between the rises of ρ, which is no cause for alarm.
    warnings.simplefilter("ignore", sdd.ConstraintWarning)
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    rows = []
    for interval, oracle in settings:
        residuals, errors = run(Decomposition(shape, rank, oracle), interval)
        start = "true E, N" if oracle else "zeros"
        rows.append((interval, start, len(errors), f"{errors[-1]:.3%}", f"{residuals[-1]:.1e}"))
        left.semilogy(residuals, label=f"interval {interval}, from {start}")
        right.semilogy(errors)
    left.set(xlabel="step", ylabel="residual |Z + E + N − T|")
    right.set(xlabel="step", ylabel="relative error of Z")
    left.legend()
    print(f"Size {'×'.join(map(str, shape))}, CP rank {rank}:")
    print(
        common.table(("interval", "start", "steps", "relative error", "residual"), rows), end="\n\n"
    )
    common.save(figure, args.out / "paper-tensor-pca.png")


if __name__ == "__main__":
    main()
