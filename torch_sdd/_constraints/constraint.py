"""Declaring constraints, and calling them with the inputs that they name."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._constraints.faults import Fault, InputError, report_found
from torch_sdd._constraints.observation import (
    Measurement,
    MissingInput,
    Observation,
    add_up,
    as_observation,
    as_real,
    checked,
)
from torch_sdd._constraints.region import NonPositive, Region, Zero
from torch_sdd._host import to_device, to_host
from torch_sdd._tensors import PRECISE

Term = Callable[..., Tensor | Observation | None]
Aliases = Mapping[str, str | None]
"""The name under which `augment` gives each renamed input; None for one that is hidden."""
_Constraint = TypeVar("_Constraint", bound="Constraint")
_REBUILT = ("_signature", "_names", "_required", "_terms", "_aliases")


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


class Signature(NamedTuple):
    """The inputs that some callables read, and those that they cannot do without."""

    names: tuple[str, ...]
    required: tuple[str, ...]
    takes_all: bool

    @classmethod
    def of(cls, terms: Sequence[BoundTerm]) -> "Signature":
        names = dict.fromkeys(name for term in terms for name in term.names)
        required = dict.fromkeys(name for term in terms for name in term.required)
        return cls(tuple(names), tuple(required), any(term.takes_all for term in terms))


def renamed(aliases: Aliases, names: Aliases, reads: Signature) -> Aliases:
    """`aliases`, with the arguments of a call to `bind`."""
    found = dict(aliases)
    for name, alias in names.items():
        own = name if name in reads.names else {v: k for k, v in aliases.items()}.get(name, name)
        if own not in reads.names and not reads.takes_all:
            hint = " Declare the groups with each, gap or ratio." if name == "groups" else ""
            raise TypeError(
                f"bind got {name}=, but the inputs here are {list(reads.names) or 'none'}."
                f"{hint or _checks.suggestion(name, reads.names)}"
            )
        if not isinstance(alias, str) and (alias is not None or own in reads.required):
            raise TypeError(
                f'bind takes the name under which augment gets an input, as in {name}="other", or '
                f"None to do without an optional one; got {type(alias).__name__}."
            )
        found[own] = alias
    return found


class Constraint:
    """A sum of callables whose value must lie in a region."""

    _region: Region
    _shape: tuple[int, ...] | None = None  # Set by constraints that know it in advance.
    _is_plain = True  # Whether its value is just what the user's callables return.
    _evidence = "a row"  # What a batch must hold for a component to be measured.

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
        self._terms: Sequence[BoundTerm] = [BoundTerm(term) for term in terms]
        self._setup(Signature.of(self._terms), dual, rho, tol, size)

    def bind(self: _Constraint, **names: str | None) -> _Constraint:
        """A copy that reads inputs under other names, as in `bind(groups="race")`.

        None in place of a name hides an optional input from this constraint.
        """
        bound = copy.copy(self)
        bound._bind(renamed(self._aliases, names, self._signature))
        return bound

    def __getstate__(self) -> dict[str, Any]:
        """The keys given here belong to a pickle's format, whatever the attributes are called."""
        state = {key: value for key, value in vars(self).items() if key not in _REBUILT}
        return state | {"_aliases": self._aliases, "_terms": [t.function for t in self._terms]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._terms = [t if isinstance(t, BoundTerm) else BoundTerm(t) for t in state["_terms"]]
        self._signature = Signature.of(self._terms)
        self._bind(state.get("_aliases", {}))

    def __repr__(self) -> str:
        terms = [getattr(t.function, "__name__", type(t.function).__name__) for t in self._terms]
        return f"{type(self).__name__}({', '.join(terms + self._options())}){self._binding()}"

    def _setup(
        self,
        signature: Signature,
        dual: Any = None,
        rho: Any = None,
        tol: float | None = None,
        size: int | None = None,
    ) -> None:
        self._signature = signature
        self._bind({})
        self.dual = dual
        self.rho = _checks.number("rho", rho) if isinstance(rho, Real) else rho
        self.tol = None if tol is None else _checks.number("tol", tol)
        self.size = None if size is None else _checks.integer("size", size)

    def _bind(self, aliases: Aliases) -> None:
        """Set the names under which `augment` gives the inputs."""
        self._aliases = dict(aliases)
        names = (aliases.get(name, name) for name in (*self._signature.names, *aliases))
        self._names = [name for name in names if name]
        # An optional input that the user has named is not to be missed in silence.
        needed = (aliases.get(name, name) for name in (*self._signature.required, *aliases))
        self._required = [name for name in dict.fromkeys(needed) if name]

    def _picked(self, inputs: Mapping[str, Any]) -> Mapping[str, Any]:
        """`inputs`, under the names that the callables know."""
        picked = {name: given for name, given in inputs.items() if name not in self._aliases}
        for name, alias in self._aliases.items():
            if alias is not None and alias not in inputs:
                raise MissingInput(name)
            if alias is not None:
                picked[name] = inputs[alias]
        return picked

    def _measure(self, name: str, inputs: Mapping[str, Any]) -> Measurement | None:
        """The constraint on one batch; None if the batch does not bear on it."""
        found = self._observe(name, inputs)
        if isinstance(found, Tensor):
            if self.size is None and found.numel():
                return Measurement(found, tuple(found.shape), is_bare=True)
            found = Observation(found)
        return None if found is None else checked(name, found, self.size)

    def _observe(self, name: str, inputs: Mapping[str, Any]) -> Observation | Tensor | None:
        """The sum of the terms. A lone one that needs no conversion stays a tensor."""
        for wanted in self._signature.required:
            if wanted not in inputs:
                raise MissingInput(wanted)
        results = [term(inputs) for term in self._terms]
        if len(results) == 1 and type(results[0]) is Tensor and results[0].dtype in PRECISE:
            return results[0]
        terms = [as_observation(name, result) for result in results if result is not None]
        if len(terms) < len(results):
            return None
        total = terms[0] if len(terms) == 1 else add_up(name, terms)
        if total.value.is_complex() and not isinstance(self._region, Zero):
            raise TypeError(
                f"constraint {name!r} returned a complex tensor, which cannot be at most 0. "
                "Return its .real or its .abs(), or make it an Equality."
            )
        return as_real(total) if total.value.is_complex() else total

    def _describe(self, position: tuple[int, ...]) -> str:
        """One component, in the user's terms."""
        return f"component {position[0] if len(position) == 1 else position}" if position else ""

    def _room(self) -> float:
        """The size of the bound, against which noise is judged; 0 if there is none to be seen."""
        return 0.0

    def _options(self) -> list[str]:
        given = {key: getattr(self, key) for key in ("dual", "rho", "tol", "size")}
        return [f"{key}={value!r}" for key, value in given.items() if value is not None]

    def _binding(self) -> str:
        names = ", ".join(f"{name}={alias!r}" for name, alias in self._aliases.items())
        return f".bind({names})" if names else ""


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
        if hasattr(given, "gap") and not callable(given):
            raise TypeError(
                f"constraint {name!r} is {given!r}, which has no bound. Compare it with one, as "
                "in `rate <= 0.1`."
            )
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
    constraints: Mapping[str, Constraint], inputs: Mapping[str, Any], reads_faults: bool = True
) -> dict[str, Measurement]:
    """Evaluate every constraint, and leave out those that return None.

    Without `reads_faults`, the caller must read the measurements' `faults` before it uses them.
    """
    measurements = {}
    for name, constraint in constraints.items():
        try:
            own = constraint._picked(inputs) if constraint._aliases else inputs
            measurement = constraint._measure(name, own)
        except MissingInput as missing:
            wanted = constraint._aliases.get(str(missing), str(missing))
            raise TypeError(
                f"constraint {name!r} needs the input {wanted!r}, but was given "
                f"{sorted(inputs) or 'none'}. Pass {wanted}=... by that name, or tell it another "
                f'with .bind({missing}="name").'
            ) from None
        except InputError as error:
            raise ValueError(f"constraint {name!r}: {error}") from None
        if measurement is not None:
            measurements[name] = measurement
    if reads_faults and (faults := faults_of(measurements)):
        report_found(faults, to_host([fault.is_found for _, fault in faults]))
    return measurements


def faults_of(measurements: Mapping[str, Measurement]) -> list[tuple[str, Fault]]:
    """Each with the name of its constraint."""
    return [(name, fault) for name, found in measurements.items() for fault in found.faults]


def report(constraint: Constraint, measurement: Measurement) -> Tensor:
    """A measurement as `evaluate` returns it."""
    (value,) = to_host([measurement.true_value])
    seen = None if measurement.weight is None else to_host([measurement.weight])[0] != 0
    excess = constraint._region.excess(value, seen)
    return to_device(excess, measurement.value).view(measurement.value.shape)
