"""The public names and signatures, which programs written against a release rely on."""

import inspect
from pathlib import Path

import pytest

import torch_sdd as sdd
from torch_sdd import huggingface

PINNED = Path(__file__).parent / "data" / "public_api.txt"
MODULES = sdd, sdd.fairness, sdd.prox, sdd.rates, huggingface


def call_shape(function):
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def public_api():
    for module in MODULES:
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


def public_classes():
    members = (getattr(module, name) for module in MODULES for name in module.__all__)
    return [member for member in members if isinstance(member, type)]


@pytest.mark.parametrize("kind", public_classes(), ids=lambda kind: kind.__name__)
def test_a_notebook_can_show_the_source(kind):
    assert f"class {kind.__name__}" in inspect.getsource(kind)
