"""Prune a digit classifier to a budget of weights, by learning a 0/1 gate for each weight."""

from itertools import islice

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_sdd as sdd
from examples import common
from examples.datasets import batches, load_digits

TRAINING_ROWS = 1400


class GatedLinear(nn.Linear):
    """A layer that uses a weight only while its score is positive."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs)
        self.scores = nn.Parameter(torch.rand_like(self.weight))

    def forward(self, x: Tensor) -> Tensor:
        soft = self.scores.sigmoid()
        gates = (self.scores > 0) + (soft - soft.detach())  # 0 or 1, with the sigmoid's gradient
        return F.linear(x, self.weight * gates, self.bias)


def train(budget: float, steps: int) -> tuple[float, list[float]]:
    """Return the held-out accuracy, and the share of weights in use after each step."""
    x, y = load_digits()
    torch.manual_seed(0)
    first, last = GatedLinear(64, 128), GatedLinear(128, 10)
    model = nn.Sequential(first, nn.ReLU(), last)

    def excess() -> sdd.Observation:
        scores = torch.cat([first.scores.flatten(), last.scores.flatten()])
        # A count has no gradient, so the sigmoids stand in for it.
        kept = (scores > 0).float().mean()
        return sdd.Observation(scores.sigmoid().mean() - budget, exact=kept - budget)

    adam = torch.optim.Adam(model.parameters(), lr=1e-2)
    opt = sdd.ConstrainedOptimizer(adam, {"budget": sdd.Inequality(excess)})
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    shares = []
    for rows in islice(batches(TRAINING_ROWS, 128, seed=0), steps):
        opt.zero_grad()
        F.cross_entropy(model(x[rows]), y[rows]).backward()
        opt.step()
        schedule.step()
        shares.append(budget + opt.evaluate()["budget"].item())
    right = model(x[TRAINING_ROWS:]).argmax(1) == y[TRAINING_ROWS:]
    return right.float().mean().item(), shares


def main() -> None:
    args = common.parser(__doc__).parse_args()
    torch.set_num_threads(1)  # Threads do not pay at this size.
    steps, budgets = (200, [0.1]) if args.quick else (1000, [1.0, 0.3, 0.1, 0.02])
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    print(f"{'budget':7}{'weights kept':>14}{'held-out accuracy':>19}")
    for budget in budgets:
        accuracy, shares = train(budget, steps)
        label = f"{budget:.0%}"
        print(f"{label:7}{shares[-1]:>14.2%}{accuracy:>19.1%}")
        axes.semilogy([100 * share for share in shares], label=label)
        axes.axhline(100 * budget, color="black", linestyle=":", linewidth=1)
    axes.set(xlabel="step", ylabel="weights kept (%)")
    axes.yaxis.set_major_formatter("{x:g}")
    figure.legend(title="budget (dotted)", loc="outside right center")
    common.save(figure, args.out / "pruning.png")


if __name__ == "__main__":
    main()
