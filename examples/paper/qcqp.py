"""Section 5.1: minimise xᵀQx subject to xᵀBx = 1 and |x| ≤ n/10.

The optimum is the least generalised eigenvalue of (Q, B). This sets the paper's fixed penalty
and worst-case step beside `solve` with its defaults. The former takes over 20 minutes.
"""

import math
import statistics
import warnings
from typing import NamedTuple

import scipy.linalg
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_sdd as sdd
from examples import common

STOP = 1e-3  # The paper stops once the residual and the step length are both below this.


class Instance:
    def __init__(self, n: int, seed: int) -> None:
        torch.manual_seed(seed)
        self.Q, B = ((M + M.T) / 2 for M in torch.randn(2, n, n, dtype=torch.float64))
        self.B = B + (torch.linalg.matrix_norm(B, 2) + 1) * torch.eye(n)
        self.radius, self.rho = n / 10, 10.0 * n
        self.optimum = float(scipy.linalg.eigh(self.Q, self.B, eigvals_only=True)[0])
        x = torch.randn(n, dtype=torch.float64)
        self.x = (x * ((1 + 0.5 / self.rho**0.5) / (x @ self.B @ x)).sqrt()).requires_grad_()
        self.blocks = [{"params": [self.x], "prox": sdd.prox.Ball(self.radius)}]
        self.history: list[float] = []

    def objective(self) -> Tensor:
        value = self.x @ self.Q @ self.x
        self.history.append(value.item())
        return value

    def constraint(self) -> Tensor:
        return self.x @ self.B @ self.x - 1


class Stop(NamedTuple):
    residual: float
    step_length: float
    steps: int
    objective: float


def run_fixed(problem: Instance, most_steps: int) -> Stop:
    """SDD-ALM up to the paper's stopping rule, or else its best step by that rule."""
    q, b = (torch.linalg.matrix_norm(M, 2).item() for M in (problem.Q, problem.B))
    r = problem.radius
    step = sdd.LipschitzStep(L_f=2 * q, J_h=2 * b * r, K_h=2 * b * r, L_h=2 * b, M_h=b * r**2 - 1)
    optimizer = sdd.ConstrainedOptimizer(
        problem.blocks, {"h": problem.constraint}, lr=step, rho=problem.rho
    )
    best = Stop(math.inf, math.inf, most_steps, math.nan)
    for count in range(1, most_steps + 1):
        before = problem.x.detach().clone()
        optimizer.zero_grad()
        optimizer.augment(problem.objective()).backward()
        optimizer.step()
        with torch.no_grad():
            residual, length = problem.constraint().abs().item(), (problem.x - before).norm().item()
        if max(residual, length) < STOP:
            return Stop(residual, length, count, problem.history[-1])
        if residual + length < best.residual + best.step_length:
            best = Stop(residual, length, most_steps, problem.history[-1])
    return best


def main() -> None:
    args = common.parser(__doc__).parse_args()
    sizes, seeds, most_steps = ((40,), 1, 300) if args.quick else ((100, 200, 300), 5, 100_000)
    # The fixed setting is expected to crawl.
    warnings.simplefilter("ignore", sdd.ConstraintWarning)
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()

    def plot(problem: Instance, label: str) -> None:
        gaps = [abs(value - problem.optimum) for value in problem.history]
        axes.loglog(range(1, len(gaps) + 1), gaps, label=f"{label}, n = {len(problem.x)}")

    rows = []
    for n in sizes:
        problems = [Instance(n, seed) for seed in range(seeds)]
        stops = [run_fixed(problem, most_steps) for problem in problems]
        residual, length, steps, objective = map(statistics.fmean, zip(*stops, strict=True))
        optimum = statistics.fmean(problem.optimum for problem in problems)
        met = f"{sum(stop.steps < most_steps for stop in stops)} of {seeds}"
        lengths = f"{residual:.2e}", f"{length:.2e}"
        rows.append((n, met, *lengths, f"{steps:,.0f}", f"{objective:.3f}", f"{optimum:.3f}"))
        if n == sizes[0]:
            plot(problems[0], "the paper's setting")
    print("The paper's setting, as means over the instances:")
    header = "n", "stopped", "residual", "step length", "steps", "objective", "optimum"
    print(common.table(header, rows), end="\n\n")

    rows = []
    for n in sizes:
        problems = [Instance(n, seed) for seed in range(seeds)]
        results = [sdd.solve(p.objective, p.blocks, {"h": p.constraint}) for p in problems]
        counts = [result.evaluations for result in results]
        error = max(abs(r.objective - p.optimum) for r, p in zip(results, problems, strict=True))
        converged = f"{sum(result.converged for result in results)} of {seeds}"
        rows.append((n, converged, f"{error:.1e}", statistics.median(counts), max(counts)))
        plot(problems[0], "solve")
    print("\nsolve, with its defaults:")
    print(
        common.table(("n", "converged", "worst error", "median evaluations", "most"), rows),
        end="\n\n",
    )

    axes.set(xlabel="objective evaluations", ylabel="|objective − optimum|")
    axes.legend(loc="lower right")
    common.save(figure, args.out / "paper-qcqp.png")


if __name__ == "__main__":
    main()
