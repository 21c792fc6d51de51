"""Section 5.3: unscaled dual descent on a consensus problem, at several dual steps ϱ.

    minimise -xᵀUᵀUx + |z|₁   subject to   x = z, |x| ≤ 1

It runs as printed, and with UᵀU divided by n, which is when the paper's pattern appears.
"""

import warnings
from typing import NamedTuple

import torch
from matplotlib.figure import Figure

import torch_sdd as sdd
from examples import common
from examples.paper.common import closure_of

EXPONENTS = (2, 4, 8, 12, 24)  # The paper's ds, in ϱ = ρ · 0.1^ds.


class Run(NamedTuple):
    objective: float
    residuals: list[float]

    @property
    def diverged(self) -> bool:
        """Whether the residual grew by more than half over the second half of the run."""
        return not self.residuals[-1] <= 1.5 * self.residuals[len(self.residuals) // 2]


def run(n: int, divisor: float, rho: float, dual_step: float, steps: int) -> Run:
    torch.manual_seed(0)
    U = torch.randn(n, n, dtype=torch.float64)
    M = U.T @ U / divisor
    x, z = (torch.randn(n, dtype=torch.float64, requires_grad=True) for _ in range(2))
    lipschitz = 2 * torch.linalg.eigvalsh(M)[-1].item()
    optimizer = sdd.ConstrainedOptimizer(
        [{"params": [x], "prox": sdd.prox.Ball(1.0)}, {"params": [z], "prox": sdd.prox.L1(1.0)}],
        {"consensus": lambda: x - z},
        lr=sdd.LipschitzStep(L_f=lipschitz, J_h=2**0.5, K_h=2**0.5),
        dual=sdd.UnscaledDualDescent(dual_step),
        rho=rho,
    )
    closure, residuals = closure_of(optimizer, lambda: -x @ M @ x), []
    for _ in range(steps):
        optimizer.step(closure)
        residuals.append((x - z).norm().item())
    return Run((z.abs().sum() - x @ M @ x).item(), residuals)


def main() -> None:
    args = common.parser(__doc__).parse_args()
    rho, steps = (30.0, 300) if args.quick else (1000.0, 2000)
    cases = [(200, 200)] if args.quick else [(500, 1), (500, 500), (1000, 1000)]
    # The table says which runs diverge.
    warnings.simplefilter("ignore", sdd.ConstraintWarning)
    figure = Figure(figsize=(max(3.6 * len(cases), 5), 3.6), layout="constrained")
    panels, rows = figure.subplots(1, len(cases), squeeze=False)[0], []
    for (n, divisor), axes in zip(cases, panels, strict=True):
        matrix = "UᵀU" if divisor == 1 else "UᵀU/n"
        for exponent in EXPONENTS:
            dual_step = rho * 0.1**exponent
            result = run(n, divisor, rho, dual_step, steps)
            figures = f"{dual_step:.0e}", f"{result.residuals[-1]:.1e}", f"{result.objective:.3g}"
            rows.append(
                (n, matrix, exponent, *figures, "diverged" if result.diverged else "stable")
            )
            axes.semilogy(result.residuals, label=f"ds = {exponent}")
        axes.set(title=f"n = {n}, {matrix}", xlabel="step", ylabel="residual |x − z|")
    figure.legend(handles=panels[0].get_lines(), loc="outside right center")
    print(
        common.table(("n", "matrix", "ds", "ϱ", "residual", "objective", "outcome"), rows),
        end="\n\n",
    )
    common.save(figure, args.out / "paper-consensus.png")


if __name__ == "__main__":
    main()
