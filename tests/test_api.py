"""The public names and signatures, which programs written against a release rely on."""

import ast
import inspect
from pathlib import Path

import pytest

import torch_sdd as sdd

PACKAGE = Path(sdd.__file__).parent
PINNED = Path(__file__).parent / "data" / "public_api.txt"


def call_shape(function):
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def public_api():
    for module in (sdd, sdd.fairness, sdd.prox, sdd.rates):
        for name in sorted(module.__all__):
            member, path = getattr(module, name), f"{module.__name__}.{name}"
            is_warning = isinstance(member, type) and issubclass(member, Warning)
            if inspect.ismodule(member) or is_warning:
                yield path
                continue
            yield path + call_shape(member)
            if isinstance(member, type):
                yield from (f"{path}.{line}" for line in public_members(member))


def public_members(cls):
    owners = [base for base in cls.__mro__ if base.__module__.startswith("torch_sdd")]
    fields = getattr(cls, "__dataclass_fields__", {})
    for name in sorted({name for owner in owners for name in vars(owner)} - set(fields)):
        if not name.startswith("_") or name == "__call__":
            member = getattr(cls, name)
            yield name + (call_shape(member) if inspect.isfunction(member) else "")


def test_names_and_signatures_are_the_pinned_ones():
    # Lines may be added to the file, and a signature may gain an optional argument at its end.
    assert list(public_api()) == PINNED.read_text("utf-8").splitlines()


# A module may import those to its left.
LAYERS = [
    "_checks",
    "_progress",
    "_torch",
    "_trees",
    "_arrays",
    "_sharding",
    "prox",
    "_problem",
    "_autodiff",
    "_control",
    "_search",
    "_audit",
    "_restore",
    "_step",
    "_residuals",
    "_checkpoint",
    "_optimizer",
    "_monitor",
    "_solve",
    "rates",
    "fairness",
]
MODULES = [path for path in sorted(PACKAGE.rglob("*.py")) if path != PACKAGE / "__init__.py"]


@pytest.mark.parametrize("path", MODULES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_imports_point_one_way(path):
    own = LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
    imported = set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torch_sdd"):
            imported |= set(node.module.split(".")[1:2] or [alias.name for alias in node.names])
    assert imported <= set(LAYERS[: own + 1])
