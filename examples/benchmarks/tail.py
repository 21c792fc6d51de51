"""The largest stake whose worst 5% of lognormal losses average 2.5, from batches of 20."""

import warnings
from statistics import mean

import torch
from torch import Tensor

import torch_sdd as sdd
from torch_sdd import rates

CEILING, SHARE, ROWS, BATCH, RATE = 2.5, 0.05, 50_000, 20, 0.003


def tail_over_ceiling(spread: float, steps: int, seed: int, is_a_mean: bool) -> tuple[float, float]:
    """Under Rockafellar and Uryasev's form, or else under each batch's own tail.

    Returns that of the last stake, and that of its mean over the last four fifths of the run.
    """
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    shocks = (spread * torch.randn(ROWS)).exp()
    stake, t = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)

    def of_the_batch(losses: Tensor) -> Tensor:
        return losses.topk(round(SHARE * len(losses))).values.mean() - CEILING

    as_a_mean = rates.Mean(lambda losses: t + (losses - t).relu() / SHARE) <= CEILING
    constraints = {"tail": as_a_mean if is_a_mean else sdd.Inequality(of_the_batch)}
    adam = torch.optim.Adam([stake, t], lr=RATE)
    opt = sdd.ConstrainedOptimizer(adam, constraints, total_steps=steps)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    stakes = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=sdd.ConstraintWarning)
        for batch in torch.randint(ROWS, (steps, BATCH)):
            opt.zero_grad()
            opt.augment(-stake, losses=stake * shocks[batch]).backward()
            opt.step()
            schedule.step()
            stakes.append(stake.item())
    last, averaged = (
        1 + of_the_batch(each * shocks).item() / CEILING
        for each in (stakes[-1], mean(stakes[steps // 5 :]))
    )
    return last, averaged


def compare(quick: bool) -> dict[str, dict[str, float]]:
    cases = {
        "exp(z/2), 5,000 steps": (0.5, 5000, True),
        "exp(z), 5,000 steps": (1.0, 5000, True),
        "exp(z), 5,000 steps, each batch's own tail": (1.0, 5000, False),
    }
    found = {}
    for name, (spread, steps, is_a_mean) in cases.items():
        ends = [
            tail_over_ceiling(spread, 3 if quick else steps, seed, is_a_mean)
            for seed in range(1 if quick else 8)
        ]
        last, averaged = zip(*ends, strict=True)
        found[name] = {
            "last, least": min(last),
            "last, most": max(last),
            "averaged, least": min(averaged),
            "averaged, most": max(averaged),
        }
    return found
