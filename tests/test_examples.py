import re
import runpy
import sys
from pathlib import Path

import pytest
import torch
from matplotlib.image import imread

ROOT = Path(__file__).parents[1]
NEEDS_TORCHRUN = "examples.distributed_adult"  # tests/integration starts it.


def discover():
    """Each program's module name and file. A package with a __main__.py is one program."""
    programs = {}
    for path in sorted((ROOT / "examples").rglob("*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        if path.stem == "__main__":
            programs[".".join(parts[:-1])] = path
        elif "__main__" in path.read_text("utf-8") and not path.with_stem("__main__").exists():
            programs[".".join(parts)] = path
    del programs[NEEDS_TORCHRUN]
    return programs


EXAMPLES = discover()


def run(path, *arguments):
    threads = torch.get_num_threads()
    with pytest.MonkeyPatch.context() as patch, torch.random.fork_rng():
        patch.setattr(sys, "argv", [str(path), *arguments])
        try:
            runpy.run_path(str(path), run_name="__main__")
        finally:
            torch.set_num_threads(threads)


def test_discovery_finds_each_kind_of_program():
    assert {"examples.pruning", "examples.paper.qcqp", "examples.benchmarks"} <= set(EXAMPLES)
    assert {"examples.safe_rl", "examples.fine_tuning"} <= set(EXAMPLES)


@pytest.mark.parametrize("name", EXAMPLES)
def test_quick_mode_prints_a_result_and_saves_a_plot(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    out = tmp_path / "out"
    run(EXAMPLES[name], "--quick", "--out", str(out))

    lines = capsys.readouterr().out.splitlines()
    results = "\n".join(line for line in lines if str(out) not in line)
    assert re.search(r"\d\.\d", results), results
    assert not re.search(r"\bnan\b", results), results
    plots = list(out.rglob("*.png"))
    assert plots
    assert all(imread(plot).std() > 0 for plot in plots)
    assert list(tmp_path.iterdir()) == [out]
