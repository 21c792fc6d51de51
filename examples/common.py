"""What the example scripts share: their command line, and saving a plot."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the two flags that every example takes."""
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--quick", action="store_true", help="a short run, to see that it works")
    result.add_argument("--out", type=Path, default=Path("outputs"), help="where files are saved")
    return result


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")
