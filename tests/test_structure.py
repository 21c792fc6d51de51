"""The package's layers, and that it keeps no state of its own."""

import ast
import graphlib
import importlib
import itertools
import re
import threading
from collections.abc import MutableMapping, MutableSequence, MutableSet
from pathlib import Path

import pytest

import torch_sdd as sdd

PACKAGE = Path(sdd.__file__).parent
MODULES = [path for path in sorted(PACKAGE.rglob("*.py")) if path != PACKAGE / "__init__.py"]
# A module may import those above it.
LAYERS = [
    "_checks",
    "_progress",
    "_tensors",
    "_host",
    "_rollback",
    "_compat",
    "prox",
    "_constraints",
    "rates",
    "fairness",
    "_autodiff",
    "_duals",
    "_primal",
    "_finish",
    "_diagnostics",
    "_step",
    "_solve",
    "_checkpoint",
    "_optimizer",
    "_tensorboard",
    "huggingface",
]


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


NAMES = set(map(name_of, MODULES))


def imports(path):
    """The package's modules that it names anywhere, if only for a type."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torch_sdd"):
            for alias in node.names:
                member = f"{node.module}.{alias.name}"
                yield member if member in NAMES else node.module


@pytest.mark.parametrize("path", MODULES, ids=name_of)
def test_imports_point_one_way(path):
    own = LAYERS.index(name_of(path).split(".")[1])
    assert {name.split(".")[1] for name in imports(path)} <= set(LAYERS[: own + 1])


def test_no_modules_import_each_other_in_a_circle():
    graph = {name_of(path): set(imports(path)) for path in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == NAMES


def test_a_module_keeps_tables_and_no_state():
    mutable = MutableMapping | MutableSequence | MutableSet | threading.local | itertools.count
    found = {
        f"{module}.{name}"
        for module in NAMES
        for name, value in vars(importlib.import_module(module)).items()
        if isinstance(value, mutable) and not (name.isupper() or name.startswith("__"))
    }
    assert found == {"torch_sdd.prox._registry._registered"}  # What `register_prox` is for.


def test_only_the_trainer_needs_hugging_face():
    assert "huggingface" not in (PACKAGE / "__init__.py").read_text("utf-8")
    library = re.compile(r"^(?:from|import) (?:transformers|accelerate|peft|datasets|trl)\b", re.M)
    users = {path.parent.name for path in MODULES if library.search(path.read_text("utf-8"))}
    assert users == {"huggingface"}
