"""Keep a hidden layer's rows orthonormal, W Wᵀ = I: once as a constraint, once as a prox."""

from itertools import islice

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_sdd as sdd
from examples import common
from examples.datasets import batches, load_digits

TRAINING_ROWS = 1400
WIDTH = 32


def train(way: str, steps: int) -> tuple[float, list[float], Tensor]:
    """Return the held-out accuracy, the largest entry of |W Wᵀ - I| after each step, and W."""
    x, y = load_digits()
    torch.manual_seed(0)
    hidden, head = nn.Linear(64, WIDTH), nn.Linear(WIDTH, 10)
    model, W = nn.Sequential(hidden, nn.ReLU(), head), hidden.weight

    def defect() -> Tensor:
        return W @ W.T - torch.eye(WIDTH)

    blocks = [
        {"params": [W], "prox": sdd.prox.Orthonormal(dim=1) if way == "prox" else None},
        {"params": [hidden.bias, *head.parameters()]},
    ]
    constraints = {"orthogonal": sdd.Equality(defect)} if way == "constraint" else {}
    opt = sdd.ConstrainedOptimizer(torch.optim.Adam(blocks, lr=1e-2), constraints)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    errors = []
    for rows in islice(batches(TRAINING_ROWS, 128, seed=0), steps):
        opt.zero_grad()
        F.cross_entropy(model(x[rows]), y[rows]).backward()
        opt.step()
        schedule.step()
        errors.append(defect().abs().max().item())
    right = model(x[TRAINING_ROWS:]).argmax(1) == y[TRAINING_ROWS:]
    return right.float().mean().item(), errors, W.detach()


def main() -> None:
    args = common.parser(__doc__).parse_args()
    torch.set_num_threads(1)  # Threads do not pay at this size.
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    error_axes, spectrum_axes = figure.subplots(1, 2)
    print(f"{'':14}{'max |W Wᵀ - I|':>16}{'held-out accuracy':>19}")
    for way, style in (("unconstrained", "-"), ("constraint", "-"), ("prox", ":")):
        accuracy, errors, W = train(way, steps=80 if args.quick else 1500)
        print(f"{way:14}{errors[-1]:>16.1e}{accuracy:>19.1%}")
        error_axes.semilogy(errors, style)
        spectrum_axes.plot(torch.linalg.svdvals(W), style, linewidth=2, label=way)
    error_axes.set(xlabel="step", ylabel="max |W Wᵀ − I|")
    spectrum_axes.set(xlabel="index", ylabel="singular value of the final W")
    spectrum_axes.legend()
    common.save(figure, args.out / "orthogonal_weights.png")


if __name__ == "__main__":
    main()
