import multiprocessing
import re
import shlex
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import pytest

import torch_sdd as sdd
from tests.examples.test_examples import EXAMPLES, NEEDS_TORCHRUN, PROJECT, ROOT, run
from torch_sdd import huggingface

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHELLS = {"sh", "bash", "shell"}
PROSE = {"", "text"}  # Formulas and printed output.
FENCE = re.compile(r"^```(.*)\n((?s:.*?))^```$", re.MULTILINE)


class Block(NamedTuple):
    language: str
    code: str
    lines_before: int


def blocks(page, languages=None):
    text = page.read_text("utf-8")
    found = [Block(m[1], m[2], text.count("\n", 0, m.start(2))) for m in FENCE.finditer(text)]
    return [block for block in found if languages is None or block.language in languages]


def commands():
    code = "".join(block.code for page in PAGES for block in blocks(page, SHELLS))
    lines = code.replace("\\\n", " ").replace("&&", "\n").splitlines()
    return sorted({shlex.join(shlex.split(line, comments=True)) for line in lines} - {""})


def execute(page, directory):
    """Run a page's blocks in one namespace, and return how many ran."""
    namespace, count = {"__name__": "__main__"}, 0
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        patch.chdir(directory)
        for block in blocks(page, {"python"}):
            # The padding makes a traceback give the page's own line numbers.
            exec(compile("\n" * block.lines_before + block.code, str(page), "exec"), namespace)
            count += 1
    return count


@pytest.fixture(scope="module")
def interpreter():
    # Pages start process groups and frameworks, whose global state must not reach other tests.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, {"python"})], ids=lambda p: p.name)
def test_python_blocks_run(page, interpreter, tmp_path):
    count = interpreter.submit(execute, page, tmp_path).result()
    assert count == page.read_text("utf-8").count("```python")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_block_escapes_the_checks(page):
    found = blocks(page)
    assert {block.language for block in found} <= {"python"} | SHELLS | PROSE
    fences = re.findall(r"^\s*(?:```|~~~)", page.read_text("utf-8"), re.MULTILINE)
    assert len(fences) == 2 * len(found), "a fence is indented, unclosed or made of tildes"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_source_files_that_a_page_names_exist(page):
    paths = re.findall(r"`([\w.]+/[\w./]*)`", page.read_text("utf-8"))
    source = [path for path in paths if path.endswith(".py") or path.startswith("_")]
    homes = ROOT, ROOT / "torch_sdd", ROOT / "examples", ROOT / "examples/benchmarks"
    assert [path for path in source if not any((home / path).exists() for home in homes)] == []


@pytest.mark.parametrize("command", commands())
def test_shell_commands_are_verified(command, capsys):
    match shlex.split(command):
        case ["make", *targets]:
            known = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
            assert targets and {target for target in targets if "=" not in target} <= set(known)
        case ["python" | ".venv/bin/python", "-m", module, *arguments] if module in EXAMPLES:
            with pytest.raises(SystemExit):
                run(EXAMPLES[module], "--help")
            flags = {word for word in arguments if word.startswith("--")}
            assert flags <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))
        case ["torchrun", "--nproc-per-node", _, "-m", module]:
            assert module == NEEDS_TORCHRUN
        case ["pip", "install", target] | ["pip", "install", "-e", target]:
            clone = re.fullmatch(r"\.(?:\[(.+)\])?", target)
            assert clone, "the package installs from a clone"
            extras = clone[1].split(",") if clone[1] else []
            assert set(extras) <= set(PROJECT["optional-dependencies"])
        case ["tensorboard" | ".venv/bin/tensorboard", "--logdir", directory]:
            # Code blocks log under runs/, and the examples under outputs/.
            assert Path(directory).parts[0] in {"runs", "outputs"}
        case _:
            pytest.fail(f"nothing verifies `{command}`")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    directory = tmp_path_factory.mktemp("site")
    command = ["mkdocs", "build", "--strict", "--config-file", ".mkdocs.yml", "--site-dir"]
    build = subprocess.run(
        [sys.executable, "-m", *command, directory], cwd=ROOT, capture_output=True, text=True
    )
    assert build.returncode == 0, build.stderr
    return directory


def test_the_site_has_every_page_and_loads_nothing_from_elsewhere(site):
    for page in PAGES[1:]:
        html = (site / f"{page.stem}.html").read_text("utf-8")
        assert not re.findall(r'<(?:script|link|img)[^>]+(?:src|href)="(?:https?:)?//[^"]*', html)


@pytest.mark.parametrize(
    "module", [sdd, sdd.fairness, sdd.prox, sdd.rates, huggingface], ids=lambda m: m.__name__
)
def test_the_reference_has_every_public_name(module, site):
    html = (site / "api.html").read_text("utf-8")
    documented = set(re.findall(r'<h3 id="torch_sdd[\w.]*\.(\w+)"', html))
    assert set(module.__all__) - {"fairness", "prox", "rates"} <= documented
