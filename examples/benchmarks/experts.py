"""A small top-2 mixture of experts under a bound on each expert's load, against the usual penalty.

The data are generated: clusters of very unequal size, each with a linear map of its own. So a free
router sends most rows to a few experts.
"""

import warnings
from statistics import mean
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torch_sdd as sdd
from torch_sdd import rates

EXPERTS, PICKED, LOAD = 8, 2, 0.28
_FEATURES, _HIDDEN, _OUTPUTS, _CLUSTERS, _ROWS, _BATCH = 16, 8, 4, 12, 20_000, 256


class Mixture(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.router = nn.Linear(_FEATURES, EXPERTS)
        self.first = nn.Linear(_FEATURES, EXPERTS * _HIDDEN)
        self.second = nn.Parameter(torch.randn(EXPERTS, _HIDDEN, _OUTPUTS) / _HIDDEN)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs, and the router's logits."""
        logits = self.router(x)
        best, picked = logits.topk(PICKED)
        gates = torch.zeros_like(logits).scatter(1, picked, best.softmax(1))
        hidden = self.first(x).relu().view(len(x), EXPERTS, _HIDDEN) * gates[..., None]
        return hidden.flatten(1) @ self.second.flatten(0, 1), logits


class Outcome(NamedTuple):
    loss: float
    load: float  # The busiest expert's.


def clusters(seed: int) -> tuple[Tensor, Tensor]:
    torch.manual_seed(seed)
    cluster = torch.multinomial(0.6 ** torch.arange(_CLUSTERS), _ROWS, replacement=True)
    x = torch.randn(_CLUSTERS, _FEATURES)[cluster] + 0.7 * torch.randn(_ROWS, _FEATURES)
    maps = torch.randn(_CLUSTERS, _FEATURES, _OUTPUTS) / _FEATURES**0.5
    return x, torch.einsum("nf,nfo->no", x, maps[cluster]) + 0.3 * torch.randn(_ROWS, _OUTPUTS)


def loads(logits: Tensor) -> Tensor:
    return logits.topk(PICKED).indices.flatten().bincount(minlength=EXPERTS) / len(logits)


def train(seed: int, steps: int, weight: float | None) -> Outcome:
    """With the Switch Transformer's auxiliary loss at this `weight`; or with None, the bound."""
    torch.set_num_threads(1)
    x, y = clusters(seed)
    model = Mixture()
    opt: torch.optim.Optimizer = torch.optim.Adam(model.parameters(), lr=0.01, fused=True)
    if weight is None:
        bound = rates.PositiveRate(num_classes=EXPERTS, top_k=PICKED) <= LOAD
        opt = sdd.ConstrainedOptimizer(opt, {"load": bound}, total_steps=steps)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=sdd.ConstraintWarning)
        for rows in torch.randint(_ROWS, (steps, _BATCH)):
            outputs, logits = model(x[rows])
            loss = F.mse_loss(outputs, y[rows])
            if weight is None:
                loss = opt.augment(loss, logits=logits)
            else:
                loss = loss + weight * EXPERTS * loads(logits).dot(logits.softmax(1).mean(0))
            opt.zero_grad()
            loss.backward()
            opt.step()
            schedule.step()
    with torch.no_grad():
        outputs, logits = model(x)
    return Outcome(F.mse_loss(outputs, y).item(), loads(logits).max().item())


def _searched(seed: int, steps: int, load: float, tries: int) -> Outcome:
    """The least loss of any weight that keeps within `load`, from a bisection on the weight."""
    low, high, tried = 1e-2, 10.0, []
    for _ in range(tries):
        weight = (low * high) ** 0.5
        tried.append(train(seed, steps, weight))
        low, high = (low, weight) if tried[-1].load <= load else (weight, high)
    return min(tried, key=lambda found: (max(found.load, load), found.loss))


def compare(quick: bool) -> dict[str, dict[str, float]]:
    seeds, steps = range(1 if quick else 5), 3 if quick else 2000
    ours = [train(seed, steps, None) for seed in seeds]
    # The peer may end at the bound, or as far beyond it as we do.
    searched = [
        _searched(seed, steps, max(ours[seed].load, LOAD), 1 if quick else 7) for seed in seeds
    ]
    found = {
        "torch_sdd": ours,
        "auxiliary loss, searched": searched,
        "no balancing": [train(seed, steps, 0.0) for seed in seeds],
    }
    return {
        name: {
            "loss": mean(run.loss for run in runs),
            "largest load": mean(run.load for run in runs),
            "in the worst seed": max(run.load for run in runs),
        }
        for name, runs in found.items()
    }
