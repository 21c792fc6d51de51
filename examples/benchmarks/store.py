"""The files that hold each part's last full run."""

import json
import math
import re
from pathlib import Path
from typing import Any

from examples.benchmarks.tasks import CASES, Score
from examples.benchmarks.verdicts import Results

RESULTS = Path(__file__).parent / "results"


def load(part: str) -> Any:
    """A part's recorded results, or None if there are none."""
    path = RESULTS / f"{part}.json"
    return json.loads(path.read_text("utf-8"), object_hook=_decode) if path.exists() else None


def save(part: str, results: Any) -> None:
    text = json.dumps(_encode(results), indent=1, ensure_ascii=False)
    # One run a line keeps the files short and their diffs readable.
    text = re.sub(
        r'\{\s+"objective".*?\n *\}', lambda run: re.sub(r"\n *", "", run[0]), text, flags=re.S
    )
    (RESULTS / f"{part}.json").write_text(text + "\n", encoding="utf-8")


def merged(recorded: Results | None, results: Results) -> Results:
    """`results`, with the recorded runs of the cases that it leaves out."""
    if recorded is None or recorded.keys() != results.keys():
        return results
    both = {name: recorded[name] | runs for name, runs in results.items()}
    return {name: {key: runs[key] for key in CASES if key in runs} for name, runs in both.items()}


def _encode(value: Any) -> Any:
    if isinstance(value, Score):
        figures = zip(Score._fields[:4], value[:4], strict=True)
        # JSON has no infinity, so a run that diverged is written as nulls.
        run = {
            k: float(f"{x:.7g}") if math.isfinite(x) else None for k, x in figures if x is not None
        }
        return run | {"warnings": value.warnings}
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    return [_encode(item) for item in value] if isinstance(value, list) else value


def _decode(entry: dict[str, Any]) -> Any:
    if "warnings" not in entry:
        return entry
    raised = tuple(entry.pop("warnings"))
    return Score(**{k: math.inf if x is None else x for k, x in entry.items()}, warnings=raised)
