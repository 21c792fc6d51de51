"""Fine-tune a small language model on a new text, under a ceiling on an old text's loss."""

import copy
from itertools import islice

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_sdd as sdd
from examples import common
from examples.benchmarks.tasks.language import _cross_entropy, _text, _Transformer
from examples.datasets import batches

ALLOWANCE = 0.1  # how far the old text's loss may rise, in nats a letter
OLD, NEW = _text(0), _text(1)

History = list[tuple[int, float, float]]  # step, and the loss on all of the old and the new text


def loss_on(model: nn.Module, windows: Tensor) -> Tensor:
    return _cross_entropy(model(windows), windows)


def train(model: nn.Module, text: Tensor, steps: int, ceiling: float | None = None) -> History:
    """Fit `text`. With a `ceiling`, each step also reads a batch of the old text."""
    constraints = {}
    if ceiling is not None:
        constraints["old text"] = sdd.Inequality(
            lambda rows: loss_on(model, OLD[rows]) - ceiling, tol=0.02
        )
    adamw = torch.optim.AdamW(model.parameters(), lr=1e-2)
    opt = sdd.ConstrainedOptimizer(adamw, constraints, total_steps=steps)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)

    @torch.no_grad()
    def record(step: int) -> tuple[int, float, float]:
        return step, loss_on(model, OLD).item(), loss_on(model, NEW).item()

    history = [record(0)]
    for step, rows in enumerate(islice(batches(len(text), 16, seed=0), steps), start=1):
        opt.zero_grad()
        opt.augment(loss_on(model, text[rows]), rows=rows).backward()
        opt.step()
        schedule.step()
        if step % 10 == 0:
            history.append(record(step))
    return history


def main() -> None:
    args = common.parser(__doc__).parse_args()
    torch.set_num_threads(1)  # Threads do not pay at this size.
    torch.manual_seed(0)
    steps, pretrained = 20 if args.quick else 250, _Transformer()
    _, old, new = train(pretrained, OLD, steps)[-1]
    ceiling = old + ALLOWANCE
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    old_axes, new_axes = figure.subplots(1, 2, sharey=True)
    print(f"{'':14}{'old text':>10}{'new text':>10}")
    print(f"{'pretrained':14}{old:>10.3f}{new:>10.3f}")
    for name, bound in (("unconstrained", None), ("constrained", ceiling)):
        at, olds, news = zip(*train(copy.deepcopy(pretrained), NEW, steps, bound), strict=True)
        print(f"{name:14}{olds[-1]:>10.3f}{news[-1]:>10.3f}")
        old_axes.plot(at, olds, label=name)
        new_axes.plot(at, news)
    print(f"{'ceiling':14}{ceiling:>10.3f}")
    old_axes.axhline(ceiling, color="black", linestyle="--", linewidth=1, label="ceiling")
    old_axes.set(xlabel="step", ylabel="loss (nats a letter)", title="old text", yscale="log")
    old_axes.set_yticks([0.5, 1, 2, 4], ["0.5", "1", "2", "4"])
    old_axes.minorticks_off()
    new_axes.set(xlabel="step", title="new text")
    figure.legend(loc="outside upper center", ncols=3)
    common.save(figure, args.out / "fine_tuning.png")


if __name__ == "__main__":
    main()
