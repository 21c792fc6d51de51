"""Trace what accuracy a bound on the parity gap costs on Adult, with one run for each bound."""

import torch
from matplotlib.figure import Figure

from examples import common
from examples.datasets import load_adult
from examples.fair_adult import score, train

Scores = dict[float | None, list[tuple[float, float]]]  # accuracy and gap, on each split


def plot(scores: Scores) -> Figure:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    gap_axes, accuracy_axes = figure.subplots(1, 2)
    bounds = [bound for bound in scores if bound is not None]
    for split, name in enumerate(("training rows", "held-out rows")):
        gap_axes.plot(bounds, [scores[bound][split][1] for bound in bounds], "o", label=name)
        accuracies, gaps = zip(*(splits[split] for splits in scores.values()), strict=True)
        accuracy_axes.plot(gaps, [100 * accuracy for accuracy in accuracies], marker="o")
    gap_axes.axline((0, 0), slope=1, color="black", linestyle="--", linewidth=1, label="bound")
    gap_axes.set(xlabel="bound asked for", ylabel="parity gap reached")
    gap_axes.legend()
    accuracy_axes.set(xlabel="parity gap (rightmost: no bound)", ylabel="accuracy (%)")
    return figure


def main() -> None:
    args = common.parser(__doc__).parse_args()
    torch.set_num_threads(1)  # Threads do not pay at this size.
    steps, bounds = (60, [0.02]) if args.quick else (1000, [0.12, 0.08, 0.04, 0.01])
    scores: Scores = {}
    for bound in [None, *bounds]:
        model, _ = train(bound, seed=0, steps=steps, records=1)
        scores[bound] = [score(model, data) for data in load_adult()]

    print(f"\n{'':6}{'training rows':>18}{'held-out rows':>18}")
    print(f"{'bound':6}" + f"{'accuracy':>10}{'gap':>8}" * 2)
    for bound, splits in scores.items():
        print(f"{bound!s:6}" + "".join("{:>10.1%}{:>8.3f}".format(*split) for split in splits))
    common.save(plot(scores), args.out / "fairness_tradeoff.png")


if __name__ == "__main__":
    main()
