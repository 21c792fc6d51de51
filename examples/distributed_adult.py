"""Train a fair classifier on the Adult data with several processes.

    torchrun --nproc-per-node 2 -m examples.distributed_adult [--quick]

The optimizer pools the groups' rates over the ranks by itself, so the loop is the usual DDP one.
"""

import argparse
from itertools import islice

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torch_sdd as sdd
from examples.datasets import Adult, batches, load_adult

BOUND = 0.02
BATCH = 256  # Rows in a step, over all the ranks.


def train(data: Adult, steps: int, seed: int = 0) -> tuple[nn.Module, sdd.ConstrainedOptimizer]:
    """Train on this rank's share of every batch."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(data.x.shape[1], 64), nn.ReLU(), nn.Linear(64, 1))
    ddp = DistributedDataParallel(model)
    opt = sdd.ConstrainedOptimizer(
        torch.optim.Adam(ddp.parameters(), lr=3e-3),
        {"parity": sdd.fairness.DemographicParity(num_groups=2, bound=BOUND)},
    )
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    for joined in islice(batches(len(data.x), BATCH, seed), steps):
        rows = joined[dist.get_rank() :: dist.get_world_size()]
        logits = ddp(data.x[rows]).squeeze(1)
        loss = F.binary_cross_entropy_with_logits(logits, data.y[rows])
        opt.zero_grad()
        opt.augment(loss, logits=logits, groups=data.sex[rows]).backward()
        opt.step()
        scheduler.step()
    return model, opt


@torch.no_grad()
def score(model: nn.Module, data: Adult) -> tuple[float, float]:
    """Return the accuracy, and the gap between the sexes' rates of positive decisions."""
    decisions = (model(data.x).squeeze(1) > 0).float()
    gap = decisions[data.sex == 0].mean() - decisions[data.sex == 1].mean()
    return (decisions == data.y).float().mean().item(), gap.abs().item()


def main() -> None:
    parser = argparse.ArgumentParser(description="Train a fair classifier under torchrun.")
    parser.add_argument("--quick", action="store_true", help="take 200 steps and not 1,500")
    steps = 200 if parser.parse_args().quick else 1500
    if not dist.is_torchelastic_launched():
        parser.error("start it with: torchrun --nproc-per-node 2 -m examples.distributed_adult")
    dist.init_process_group("gloo")
    try:
        training, held_out = load_adult()
        model, _ = train(training, steps)
        if dist.get_rank() == 0:
            print(f"{dist.get_world_size()} ranks, {steps} steps, bound {BOUND}")
            for name, data in (("training", training), ("held-out", held_out)):
                accuracy, gap = score(model, data)
                print(f"{name}: accuracy {accuracy:.1%}, parity gap {gap:.4f}")
    finally:
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
