"""Each example runs as a lone copy, and its quick mode shows that its constraint is enforced."""

import ast
import re
import runpy
import shutil
import sys
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
import tomllib
import torch
from matplotlib.image import imread
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
NEEDS_TORCHRUN = "examples.distributed_adult"  # tests/integration starts it.
SCRIPTS = sorted(path for path in (ROOT / "examples").glob("*.py") if path.stem != "__init__")
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?|\bnan\b|\binf\b")


def discover():
    """Each program's module name and file. A package with a __main__.py is a program."""
    programs = {}
    for path in sorted((ROOT / "examples").rglob("*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        if path.stem == "__main__":
            programs[".".join(parts[:-1])] = path
        elif '__name__ == "__main__"' in path.read_text("utf-8"):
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


@pytest.fixture
def run_quick(tmp_path, monkeypatch, capsys):
    """Runs a program's quick mode in an empty folder, checks its files, and returns its output."""

    def run_quick(path):
        folder = tmp_path / "cwd"
        folder.mkdir()
        monkeypatch.chdir(folder)
        out = folder / "out"
        run(path, "--quick", "--out", str(out))

        assert list(folder.iterdir()) == [out]
        plots = list(out.glob("*.png"))
        assert plots
        for plot in plots:
            assert imread(plot).std() > 0
        return capsys.readouterr().out

    return run_quick


@pytest.fixture
def run_copy(run_quick, tmp_path, monkeypatch):
    """The same for a copy of a script, while nothing in `examples` can be imported."""
    # Taking the clone off sys.path would miss an editable install, and what is already imported.
    loaded = [name for name in sys.modules if name.startswith("examples.")]
    for name in ["examples", *loaded]:
        monkeypatch.setitem(sys.modules, name, None)

    def run_copy(name, folder=ROOT / "examples"):
        return run_quick(shutil.copy(folder / f"{name}.py", tmp_path / "my_script.py"))

    return run_copy


def row(output, label):
    """The numbers after `label`, in the one line that starts with it."""
    (rest,) = re.findall(rf"^{re.escape(label)}[ :](.*)$", output, re.MULTILINE)
    return [float(number) for number in NUMBER.findall(rest)]


def imports(path):
    """The dotted name of everything that a file imports."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = "." * node.level + (node.module or "")
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.fixture(scope="module")
def providers():
    return packages_distributions()


def installed_by(extras, providers):
    """The top-level modules of torch_sdd, of what it requires, and of these extras."""
    lists = [PROJECT["dependencies"], *(PROJECT["optional-dependencies"][x] for x in extras)]
    wanted = {Requirement(line).name for lines in lists for line in lines}
    return {"torch_sdd"} | {module for module in providers if wanted & set(providers[module])}


def test_discovery_finds_each_kind_of_program():
    assert {"examples.pruning", "examples.paper.qcqp", "examples.benchmarks"} <= set(EXAMPLES)


def test_every_script_has_a_test_of_its_result():
    untested = {path.stem for path in SCRIPTS if f"test_{path.stem}" not in globals()}
    assert untested == {NEEDS_TORCHRUN.removeprefix("examples.")}


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: path.stem)
def test_a_script_needs_only_the_extras_that_it_names(path, providers):
    extras = re.findall(r"`(\w+)` extra", ast.get_docstring(ast.parse(path.read_text("utf-8"))))
    assert "examples" in extras
    packages = {name.split(".")[0] for name in imports(path)}
    assert packages - sys.stdlib_module_names <= installed_by(extras, providers)


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: path.stem)
def test_a_script_uses_no_private_name(path):
    names = [part for name in imports(path) for part in name.split(".")]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Attribute):
            names.append(node.attr)
    assert not [name for name in names if name.startswith("_") and not name.endswith("__")]


def test_a_copy_cannot_import_from_the_clone(run_copy, tmp_path):
    (tmp_path / "borrower.py").write_text("from examples.benchmarks.data import batches")
    with pytest.raises(ModuleNotFoundError, match="examples"):
        run_copy("borrower", folder=tmp_path)


def test_custom_prox(run_copy):
    output = run_copy("custom_prox")
    falls_in_data, falls_in_fit = row(output, "Falls between neighbouring doses")
    (distance,) = row(output, "Largest distance from the exact solution")
    assert falls_in_data > 5
    assert falls_in_fit == 0
    assert distance < 5e-3


def test_encoder_pruning(run_copy):
    output = run_copy("encoder_pruning")
    (trained,) = row(output, "Density after training")
    density, similarity = row(output, "learnt gates")
    assert trained < 60 and 35 < density <= 40
    assert similarity > row(output, "by magnitude")[1]


def test_fair_adult(run_copy, tmp_path):
    output = run_copy("fair_adult")
    _, free_gap, _, _ = row(output, "unconstrained")
    accuracy, gap, _, held_out_gap = row(output, "constrained")
    assert free_gap > 0.15
    assert 0.01 <= gap <= 0.02
    assert held_out_gap < 0.04
    assert accuracy > 83.3
    # Finishing would land a model that ignored the bound too, but from far away.
    violations = row(output, "Finishing on the training rows")
    assert all(violation < 0.01 for violation in violations)
    assert re.search(r"^parity .* <= 0\.02 +met$", output, re.MULTILINE)
    assert re.search(r"^parity .* <= 0\.05 +met$", output, re.MULTILINE)
    assert list(tmp_path.rglob("fair_adult_audit.png"))
    assert list(tmp_path.rglob("tensorboard/fair_adult/events.*"))


def test_fair_text(run_copy, tmp_path):
    output = run_copy("fair_text")
    assert row(output, "trained, training rows")[1] > 70
    # So short a run ends outside its bound, and calibration brings it inside.
    gap, _ = row(output, "calibrated, held out")
    assert "success=True" in output and 0 < gap <= 0.25
    assert row(output, "gap")[0] == pytest.approx(gap, abs=1e-3)  # The audit's.
    assert list(tmp_path.rglob("fair_text_audit.png"))


def test_fairness_tradeoff(run_copy):
    output = run_copy("fairness_tradeoff")
    free_accuracy, free_gap, _, _ = row(output, "None")
    accuracy, gap, _, held_out_gap = row(output, "0.04")
    assert free_gap > 0.15
    assert gap == pytest.approx(0.04, abs=0.01)
    assert held_out_gap < 0.06
    assert 83.5 < accuracy < free_accuracy


def test_fine_tuning(run_copy):
    output = run_copy("fine_tuning")
    old_before, new_before = row(output, "pretrained")
    old_free, new_free = row(output, "unconstrained")
    old, new = row(output, "constrained")
    (ceiling,) = row(output, "ceiling")
    assert ceiling == pytest.approx(old_before + 0.1, abs=2e-3)
    assert old_free > ceiling + 0.5
    assert old <= ceiling + 0.02
    assert new_before - new > 0.8 * (new_before - new_free) > 0.5


def test_lora_budget(run_copy):
    output = run_copy("lora_budget")
    (before, none), (after, kl) = row(output, "pretrained"), row(output, "tuned")
    (budget,) = row(output, "budget")
    assert none == 0 and after < before - 0.1
    assert budget / 2 < kl < 1.4 * budget  # Without a budget it is 0.19.


def test_orthogonal_weights(run_copy):
    output = run_copy("orthogonal_weights")
    free_error, free_accuracy = row(output, "unconstrained")
    assert free_error > 1
    for method, tolerance in (("constraint", 5e-3), ("prox", 1e-5)):
        error, accuracy = row(output, method)
        assert error < tolerance
        assert accuracy > free_accuracy - 3 > 80


def test_physics_informed(run_copy):
    output = run_copy("physics_informed")
    _, error_with_a_loss_term = row(output, "loss term")
    boundary_error, error = row(output, "constraint")
    restored_boundary_error, restored_error = row(output, "constraint, restored")
    assert boundary_error < 0.01
    assert restored_boundary_error <= 1e-5
    assert error < 0.1 < error_with_a_loss_term
    assert restored_error < 0.1


def test_pruning(run_copy):
    percent_kept, accuracy = row(run_copy("pruning"), "10%")
    assert 9 < percent_kept < 10.3
    assert accuracy > 88


def test_safe_rl(run_copy):
    output = run_copy("safe_rl")
    _, free_cost = row(output, "unconstrained")
    mean_return, cost = row(output, "constrained")
    assert free_cost > 80
    assert 15 < cost < 30  # The limit is 25.
    assert mean_return > 50


def test_benchmarks(run_quick):
    output = run_quick(EXAMPLES["examples.benchmarks"])
    assert not re.search(r"\bnan\b|Nothing recorded|None of these tasks", output)

    # The part `short` runs in full. The others take a few steps, to show that their code works.
    main_table = output.split("## short\n\n")[1].split("\n\n")[0]
    cases = {}
    for line in main_table.splitlines()[2:]:
        case, _, violation, objective, _, peers_objective, *_ = line.strip("| ").split("|")
        cases[case.strip()] = float(NUMBER.search(violation)[0]), objective, peers_objective
    assert set(cases) == {"1@300", "7@300"}
    for tolerances, objective, peers_objective in cases.values():
        assert tolerances < 2
        assert float(objective) == pytest.approx(float(peers_objective), rel=0.03)


def test_the_benchmark_does_not_import_the_scripts():
    for path in (ROOT / "examples" / "benchmarks").rglob("*.py"):
        ours = [name for name in imports(path) if name.split(".")[0] == "examples"]
        assert all(name.startswith("examples.benchmarks.") for name in ours), path
