"""Train an income classifier on Adult under a bound on its parity gap, land it, and audit it."""

import shutil
from itertools import islice
from pathlib import Path

import torch
import torch.nn.functional as F
from fairlearn.metrics import demographic_parity_difference
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

import torch_sdd as sdd
from examples import common
from examples.datasets import Adult, batches, load_adult

History = list[tuple[int, float, float]]  # step, accuracy, gap


@torch.no_grad()
def score(model: nn.Module, data: Adult) -> tuple[float, float]:
    """The accuracy, and fairlearn's gap between the sexes' rates of positive decisions."""
    decisions = (model(data.x).squeeze(1) > 0).float()
    gap = demographic_parity_difference(
        data.y.numpy(), decisions.numpy(), sensitive_features=data.sex.numpy()
    )
    return (decisions == data.y).float().mean().item(), float(gap)


@torch.no_grad()
def _glance(model: nn.Module, data: Adult) -> tuple[float, float]:
    """The same figures without fairlearn, which is too slow to call throughout training."""
    decisions = (model(data.x).squeeze(1) > 0).float()
    gap = decisions[data.sex == 0].mean() - decisions[data.sex == 1].mean()
    return (decisions == data.y).float().mean().item(), gap.abs().item()


def train(
    bound: float | None,
    seed: int,
    steps: int,
    log_dir: Path | None = None,
    records: int = 30,
    finish: bool = False,
) -> tuple[nn.Module, History]:
    """Train under the parity `bound`, or freely if it is None; and `finish` inside it."""
    data, held_out = load_adult()
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(data.x.shape[1], 64), nn.ReLU(), nn.Linear(64, 1))
    constraints = {}
    if bound is not None:
        constraints["parity"] = sdd.fairness.DemographicParity(["female", "male"], bound)
    base = torch.optim.Adam(model.parameters(), lr=3e-3)
    opt = sdd.ConstrainedOptimizer(base, constraints, total_steps=steps)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    if log_dir is not None:
        sdd.TensorBoardLogger(opt, log_dir, every=10)

    def inputs(batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        x, sex = batch
        return {"logits": model(x).squeeze(1), "groups": sex}

    def loader(part: Adult) -> list[tuple[Tensor, Tensor]]:
        return list(zip(part.x.split(2048), part.sex.split(2048), strict=True))

    history = []
    label = "unconstrained" if bound is None else f"gap ≤ {bound:g}"
    progress = tqdm(islice(batches(len(data.y), 256, seed), steps), f"{label:>13}", steps)
    for step, rows in enumerate(progress, start=1):
        logits = model(data.x[rows]).squeeze(1)
        loss = F.binary_cross_entropy_with_logits(logits, data.y[rows])
        opt.zero_grad()
        given = {"logits": logits, "groups": data.sex[rows]} if constraints else {}
        opt.augment(loss, **given).backward()
        opt.step()
        schedule.step()
        if step % (steps // records) == 0:
            history.append((step, *_glance(model, data)))
            progress.set_postfix_str("accuracy {1:.1%}, gap {2:.3f}".format(*history[-1]))
            if log_dir is not None:
                opt.audit(inputs, loader=loader(held_out), confidence=0.95, name="held_out")
    if finish:
        landed = opt.restore_feasibility(inputs, loader=loader(data), tol=0)
        print(f"\nFinishing on the training rows: {landed.message}")
        print(opt.audit(inputs, loader=loader(data), name="training"))
        print("\nOn rows that it was never fitted on:")
        print(opt.audit(inputs, loader=loader(held_out), confidence=0.95, name="held_out"))
    return model, history


def plot(histories: dict[str, History], bound: float) -> Figure:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    gap_axes, accuracy_axes = figure.subplots(1, 2)
    for name, history in histories.items():
        steps, accuracies, gaps = zip(*history, strict=True)
        gap_axes.plot(steps, gaps, marker=".", label=name)
        accuracy_axes.plot(steps, [100 * accuracy for accuracy in accuracies], marker=".")
    gap_axes.axhline(bound, color="black", linestyle="--", linewidth=1, label="bound")
    gap_axes.set(xlabel="step", ylabel="parity gap between the sexes", ylim=(0, None))
    accuracy_axes.set(xlabel="step", ylabel="accuracy (%)")
    gap_axes.legend()
    figure.suptitle("Adult, training rows")
    return figure


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--bound", type=float, default=0.02, help="the largest gap allowed")
    args = parser.parse_args()
    torch.set_num_threads(1)  # Threads do not pay at this size.
    steps, records = (100, 2) if args.quick else (1500, 30)
    log_dir = args.out / "tensorboard" / "fair_adult"
    shutil.rmtree(log_dir, ignore_errors=True)  # An older run would be drawn over this one.
    runs = {
        "unconstrained": train(None, args.seed, steps, records=records),
        "constrained": train(args.bound, args.seed, steps, log_dir, records, finish=True),
    }

    print(f"\n{'':15}{'training rows':^20}{'held-out rows':^20}")
    print(f"{'':15}" + f"{'accuracy':>10}{'gap':>8}  " * 2)
    for name, (model, _) in runs.items():
        figures = ("{:>10.1%}{:>8.3f}  ".format(*score(model, data)) for data in load_adult())
        print(f"{name:15}{''.join(figures)}")
    print()
    histories = {name: history for name, (_, history) in runs.items()}
    common.save(plot(histories, args.bound), args.out / "fair_adult.png")
    print(f"Watch the residuals with: tensorboard --logdir {log_dir.parent}")


if __name__ == "__main__":
    main()
