"""Fit a network to u'' = -(3π)² sin(3πx) on [0, 1], subject to u(0) = 0 and u(1) = 1."""

import math

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_sdd as sdd
from examples import common

FREQUENCY = 3 * math.pi
ENDS = torch.tensor([[0.0], [1.0]])


def solution(x: Tensor) -> Tensor:
    return torch.sin(FREQUENCY * x) + x


def boundary(u: nn.Module) -> Tensor:
    return u(ENDS) - solution(ENDS)


def equation_loss(u: nn.Module) -> Tensor:
    """The equation's mean squared residual at fresh random points."""
    x = torch.rand(64, 1, requires_grad=True)
    (slope,) = torch.autograd.grad(u(x).sum(), x, create_graph=True)
    (curvature,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
    return (curvature + FREQUENCY**2 * torch.sin(FREQUENCY * x)).square().mean()


def train(constrained: bool, seed: int, steps: int) -> tuple[nn.Module, sdd.ConstrainedOptimizer]:
    """Impose the boundary values as a constraint, or else as the usual extra loss term."""
    torch.manual_seed(seed)
    u = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))
    constraints = {"boundary": sdd.Equality(lambda: boundary(u))} if constrained else {}
    opt = sdd.ConstrainedOptimizer(torch.optim.Adam(u.parameters(), lr=1e-2), constraints)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    for _ in range(steps):
        loss = equation_loss(u)
        if not constrained:
            loss = loss + boundary(u).square().sum()
        opt.zero_grad()
        loss.backward()
        opt.step()
        schedule.step()
    return u, opt


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)  # Threads do not pay at this size.
    steps = 150 if args.quick else 2000
    grid = torch.linspace(0, 1, 401).unsqueeze(1)
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    value_axes, error_axes = figure.subplots(1, 2)

    @torch.no_grad()
    def report(name: str, u: nn.Module) -> None:
        error = (u(grid) - solution(grid)).abs()
        print(f"{name:22}{boundary(u).abs().max():>16.1e}{error.max():>15.1e}")
        value_axes.plot(grid, u(grid), label=name)
        error_axes.semilogy(grid, error)

    print(f"{'':22}{'boundary error':>16}{'largest error':>15}")
    report("loss term", train(False, args.seed, steps)[0])
    u, opt = train(True, args.seed, steps)
    report("constraint", u)
    opt.restore_feasibility(tol=1e-5)  # In float32, it can stall near 1e-6.
    report("constraint, restored", u)

    value_axes.plot(grid, solution(grid), "k:", label="solution")
    value_axes.set(xlabel="x", ylabel="u")
    error_axes.set(xlabel="x", ylabel="|u − solution|")
    figure.legend(loc="outside upper center", ncols=4)
    common.save(figure, args.out / "physics_informed.png")


if __name__ == "__main__":
    main()
