"""Declaring constraints, and calling them with the inputs that they name."""

import inspect
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._problem.observation import (
    Measurement,
    Observation,
    add_up,
    as_observation,
    checked,
)
from torch_sdd._problem.regions import NonPositive, Region, Zero

Term = Callable[..., Tensor | Observation | None]


class BoundTerm:
    """A callable, with the input names read from its signature."""

    def __init__(self, function: Term) -> None:
        if not callable(function):
            raise TypeError(
                f"a constraint takes callables, got {type(function).__name__}. Wrap the "
                "expression, as in `lambda: x.sum() - 1`, so that each step evaluates it anew."
            )
        self.function = function
        target = function.forward if isinstance(function, torch.nn.Module) else function
        try:
            parameters = list(inspect.signature(target).parameters.values())
        except ValueError:  # Built-in methods such as `x.sum` have no signature.
            parameters = []
        if any(p.kind is p.POSITIONAL_ONLY and p.default is p.empty for p in parameters):
            raise TypeError(
                f"{function!r} has positional-only parameters, but a constraint's inputs are "
                "passed by name. Wrap it in a lambda."
            )
        named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        self.names = [p.name for p in named]
        self.required = [p.name for p in named if p.default is p.empty]
        self.takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters)

    def __call__(self, inputs: Mapping[str, Any]) -> Any:
        if self.takes_all:
            return self.function(**inputs)
        return self.function(**{name: inputs[name] for name in self.names if name in inputs})


class Constraint:
    """A sum of callables whose value must lie in a region."""

    _region: Region
    _shape: tuple[int, ...] | None = None  # Set by constraints that know it in advance.
    _spare: tuple[str, ...] = ()  # Inputs that only its warnings read.

    def __init__(
        self,
        *terms: Term,
        dual: Any = None,
        rho: float | Callable[[int], float] | None = None,
        tol: float | None = None,
        size: int | None = None,
    ) -> None:
        if not terms:
            raise TypeError(f"{type(self).__name__} needs at least one callable.")
        self._terms = [BoundTerm(term) for term in terms]
        self._required = list(dict.fromkeys(n for term in self._terms for n in term.required))
        self.dual = dual
        self.rho = _checks.number("rho", rho) if isinstance(rho, Real) else rho
        self.tol = None if tol is None else _checks.number("tol", tol)
        self.size = None if size is None else _checks.integer("size", size)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_terms": [term.function for term in self._terms]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        terms = [t if isinstance(t, BoundTerm) else BoundTerm(t) for t in state["_terms"]]
        self.__dict__.update(state, _terms=terms)

    def __repr__(self) -> str:
        terms = [getattr(t.function, "__name__", type(t.function).__name__) for t in self._terms]
        return f"{type(self).__name__}({', '.join(terms + self._options())})"

    def _options(self) -> list[str]:
        given = {key: getattr(self, key) for key in ("dual", "rho", "tol", "size")}
        return [f"{key}={value!r}" for key, value in given.items() if value is not None]


class Equality(Constraint):
    """The constraint h_1 + ... + h_p = 0.

    Args:
        *terms: Callables that return a tensor of any shape, an `Observation`, or None for a
            step that does not measure the constraint. Their parameter names pick their inputs
            from `augment`.
        dual: This constraint's dual rule, in place of the optimizer's.
        rho: This constraint's penalty or schedule, in place of the optimizer's.
        tol: The violation that counts as met in reports and warnings. Training ignores it.
        size: The number of rows, for callables that return `Observation(index=...)`.
    """

    _region = Zero()


class Inequality(Constraint):
    """The constraint h_1 + ... + h_p ≤ 0, in each component. The arguments are `Equality`'s."""

    _region = NonPositive()


def declare(constraints: Any) -> dict[str, Constraint]:
    """Check the user's mapping, reading a bare callable as an equality."""
    if not isinstance(constraints, Mapping):
        raise TypeError(
            f"constraints must be a dict such as {{'name': Equality(h)}}, "
            f"got {type(constraints).__name__}."
        )
    declared = {}
    for name, given in constraints.items():
        if not isinstance(name, str) or not name:
            raise TypeError(f"a constraint's name must be a non-empty string, got {name!r}.")
        if isinstance(given, type):
            raise TypeError(f"constraint {name!r} is the class {given.__name__}. Instantiate it.")
        try:
            constraint = given if isinstance(given, Constraint) else Equality(given)
        except TypeError as error:
            raise TypeError(f"constraint {name!r}: {error}") from None
        if "loss" in constraint._required:
            raise TypeError(
                f"constraint {name!r} takes an input named 'loss', which is augment's own first "
                "argument. Give the input another name."
            )
        # A checkpoint can hold plain strings only, not numpy's or an enum's.
        declared[str.__str__(name)] = constraint
    return declared


def measure(
    constraints: Mapping[str, Constraint], inputs: Mapping[str, Any]
) -> dict[str, Measurement]:
    """Evaluate every constraint, and leave out those that return None."""
    measurements = {}
    for name, constraint in constraints.items():
        for wanted in constraint._required:
            if wanted not in inputs:
                raise TypeError(
                    f"constraint {name!r} needs the input {wanted!r}, but was given "
                    f"{sorted(inputs) or 'none'}. Pass {wanted}=... by that name."
                )
        try:
            results = [term(inputs) for term in constraint._terms]
        except InputError as error:
            raise ValueError(f"constraint {name!r}: {error}") from None
        terms = [as_observation(name, result) for result in results if result is not None]
        if len(terms) == len(results):
            total = terms[0] if len(terms) == 1 else add_up(name, terms)
            measurements[name] = checked(name, total, constraint.size)
    return measurements


class InputError(ValueError):
    """Bad input to a ready-made constraint, which does not know the name it was given."""


def check_spelling(constraints: Mapping[str, Constraint], inputs: Mapping[str, Any]) -> None:
    """Reject an unused input that resembles one that a constraint names and did not get."""
    terms = [(name, term) for name, c in constraints.items() for term in c._terms]
    if any(term.takes_all for _, term in terms):
        return
    readers = {wanted: name for name, term in terms for wanted in term.names}
    spare = {name for constraint in constraints.values() for name in constraint._spare}
    absent = [wanted for wanted in readers if wanted not in inputs and wanted not in spare]
    for given in inputs:
        near = [] if given in readers else get_close_matches(given, absent, n=1, cutoff=0.75)
        if near:
            raise TypeError(
                f"no constraint takes the input {given!r}, and constraint {readers[near[0]]!r} "
                f"lacks {near[0]!r}. Did you mean {near[0]}=...?"
            )


def report(constraint: Constraint, measurement: Measurement) -> Tensor:
    """A measurement as `evaluate` returns it."""
    reading = measurement.reading
    return constraint._region.excess(reading.level, reading.seen).view(measurement.value.shape)
