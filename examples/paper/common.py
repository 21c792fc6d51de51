"""What the three experiments share: arguments, closures, tables and plots."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor

import torch_sdd as sdd


def arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run of a few seconds")
    parser.add_argument("--out", type=Path, default=Path("outputs"), help="where the plot goes")
    return parser.parse_args()


def closure_of(
    optimizer: sdd.ConstrainedOptimizer, objective: Callable[[], Tensor]
) -> Callable[[], Tensor]:
    def closure() -> Tensor:
        optimizer.zero_grad()
        total = optimizer.augment(objective())
        total.backward()
        return total

    return closure


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |")


def save(figure: Figure, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"paper-{name}.png"
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")
