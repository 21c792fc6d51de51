"""Fit a dose-response curve that never falls, with a proximal operator of one's own."""

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from sklearn.isotonic import isotonic_regression
from torch import Tensor

import torch_sdd as sdd
from examples import common


@sdd.register_prox("increasing")
class Increasing(sdd.prox.Operator):
    """The set x_1 ≤ x_2 ≤ ... ≤ x_n. A set's prox is the projection onto it, at any step."""

    convex = True
    is_set = True

    def __call__(self, x: Tensor, step: float | Tensor) -> Tensor:
        return x.new_tensor(isotonic_regression(x.numpy(force=True)))


def main() -> None:
    args = common.parser(__doc__).parse_args()
    torch.manual_seed(0)
    doses = torch.linspace(0, 1, 30)
    trials = torch.randint(5, 60, doses.shape).float()
    rates = torch.binomial(trials, 0.2 + 0.6 * doses**2) / trials

    steps = 200 if args.quick else 1000
    logits = torch.zeros_like(doses, requires_grad=True)
    adam = torch.optim.Adam([{"params": [logits], "prox": "increasing"}], lr=0.05)
    opt = sdd.ConstrainedOptimizer(adam, {})
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    for _ in range(steps):
        opt.zero_grad()
        F.binary_cross_entropy_with_logits(logits, rates, weight=trials).backward()
        opt.step()
        schedule.step()

    # The exact solution weights each dose by its trials, which the operator never sees.
    best = rates.new_tensor(isotonic_regression(rates.numpy(), sample_weight=trials.numpy()))
    fit = logits.detach().sigmoid()
    print(f"Falls between neighbouring doses: {(rates.diff() < 0).sum()} in the data, ", end="")
    print(f"{(fit.diff() < 0).sum()} in the fit")
    print(f"Largest distance from the exact solution: {(fit - best).abs().max():.1e}")

    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.scatter(doses, rates, s=trials, color="gray", label="observed (area: trials)")
    axes.step(doses, fit, where="mid", linewidth=2, label="Adam with the prox")
    axes.step(doses, best, "k:", where="mid", label="exact solution")
    axes.set(xlabel="dose", ylabel="response rate")
    axes.legend()
    common.save(figure, args.out / "custom_prox.png")


if __name__ == "__main__":
    main()
