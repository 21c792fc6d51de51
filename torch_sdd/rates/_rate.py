"""A ratio of two sums over rows, and the constraint that a comparison makes of it."""

import copy
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._constraints.constraint import Aliases, Constraint, Signature, renamed
from torch_sdd._constraints.faults import Fault, InputError
from torch_sdd._constraints.observation import SLIGHT, Measurement, MissingInput, RowTerms
from torch_sdd._constraints.region import NonPositive, Region, Spread, Zero
from torch_sdd._host import Array
from torch_sdd.rates import _bounds as bounds
from torch_sdd.rates import _columns as columns
from torch_sdd.rates._bounds import Bound, Value
from torch_sdd.rates._columns import Frame, Groups
from torch_sdd.rates._sums import sum_by_group

GroupList = int | Iterable[Hashable]
_Rate = TypeVar("_Rate", bound="Rate")


class Terms(NamedTuple):
    """What each row adds to a rate's two sums, with the rows in the first dimension."""

    frame: Frame
    true: RowTerms  # The terms as they are counted.
    smooth: Tensor  # The numerator's differentiable stand-in.
    smooth_denominator: Tensor | None = None  # The denominator's, if the weights have a say in it.
    counted: Tensor | None = None  # False for a row to leave out; None if there is none.


class Rate(ABC):
    """A ratio of two sums over rows. Compare it with a bound to make a constraint.

    `rate <= bound`, `rate >= bound` and `rate == bound` all work. The bound is a number, a list
    with one for each component, a trainable tensor, or a function of the step that gives one.
    """

    __array_ufunc__ = None  # So that numpy leaves `number <= rate` to this class.

    _title: str  # What a report calls it.
    _evidence = Constraint._evidence
    _is_share = True  # Whether the numerator counts some of the rows that the denominator does.
    _sums_exactly = True  # Whether float32 will do for unweighted sums.
    _classifies = False  # Whether it reads `logits` as a classifier's.
    # Set it if the second sum depends on the decisions, as precision's does.
    _denominator_has_decisions = False
    _sharpness: float | None = None  # Restoration multiplies the logits by it; None in training.
    _tolerant = False  # Whether to pass over an optional input that does not fit.
    # Pickles hold these five under their names, which therefore never change.
    _form = "overall"
    _declared: tuple[int, tuple[Hashable, ...] | None] | None = None
    _aliases: Aliases = {}  # noqa: RUF012
    _range: tuple[float, float] | None = None  # What a mean's values are known to lie in.
    _previous: str | None = None  # What churn's `previous` holds; None to guess.

    def each(self: _Rate, groups: GroupList) -> _Rate:
        """The rate in every group. `groups` is their number, or a list of their labels."""
        return self._over("each", Groups.of("groups", groups, 1))

    def gap(self: _Rate, groups: GroupList) -> _Rate:
        """The highest group's rate less the lowest's, to be bounded with `<=`."""
        return self._over("gap", Groups.of("groups", groups, 2))

    def ratio(self: _Rate, groups: GroupList) -> _Rate:
        """The lowest group's rate over the highest's, to be bounded with `>=`."""
        return self._over("ratio", Groups.of("groups", groups, 2))

    def bind(self: _Rate, **names: str | None) -> _Rate:
        """A copy that reads inputs under other names, as in `bind(groups="race")`."""
        bound, reads = copy.copy(self), self._signature
        # The groups may be declared after they are named.
        reads = reads._replace(names=(*reads.names, "groups"))
        bound._aliases = renamed(self._aliases, names, reads)
        return bound

    def __le__(self, bound: Bound) -> "Comparison":
        return Comparison(self, "<=", bound)

    def __ge__(self, bound: Bound) -> "Comparison":
        return Comparison(self, ">=", bound)

    def __eq__(self, bound: object) -> "Comparison":  # type: ignore[override]
        if not bounds.could_be_one(bound):
            return NotImplemented
        return Comparison(self, "==", bound)  # type: ignore[arg-type]

    def __lt__(self, bound: Bound) -> "Comparison":
        raise TypeError(f"compare {self!r} with <= or >=: a bound is met when it is reached.")

    __gt__ = __lt__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        over = "" if self._groups is None else f".{self._form}({self._groups!r})"
        return f"{type(self).__name__}({', '.join(self._arguments())}){over}"

    @property
    def _groups(self) -> Groups | None:
        return self._declared and Groups(*self._declared)

    @property
    def _group_count(self) -> int:
        return self._declared[0] if self._declared else 1

    @property
    def _signature(self) -> Signature:
        own, groups = self._reads(), ("groups",) if self._declared else ()
        names = dict.fromkeys((*own.names, *groups, "targets", "sample_weight", "mask"))
        return Signature(tuple(names), (*own.required, *groups), own.takes_all)

    @abstractmethod
    def _reads(self) -> Signature:
        """The inputs that `_terms` needs."""

    @abstractmethod
    def _terms(self, inputs: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]) -> Terms:
        """`shapes` are those of the inputs that have one entry for each row."""

    @abstractmethod
    def _arguments(self) -> list[str]: ...

    def _kinds(self) -> list[list[str]] | None:
        """The names along each dimension of one group's rate; None if only a reading tells."""
        return None

    def _over(self: _Rate, form: str, groups: Groups) -> _Rate:
        if self._declared:
            raise TypeError(f"{self!r} has its groups already. State one constraint for each.")
        grouped = copy.copy(self)
        grouped._form, grouped._declared = form, (groups.size, groups.labels)
        return grouped

    def _rows(self, inputs: Mapping[str, Any]) -> Terms:
        """The terms, with each row's group and weight."""
        groups = self._groups
        if groups and inputs.get("groups") is None:
            raise MissingInput("groups")
        beside = ("targets", "mask", "groups") if groups else ("targets", "mask")
        shapes = {
            n: shape for n in beside if (shape := columns.shape_of(inputs.get(n))) is not None
        }
        if groups and groups.are_tuples and isinstance(inputs["groups"], list | tuple):
            shapes["groups"] = (len(inputs["groups"]),)
        faults: list[Fault] = []
        for name in ("mask", "sample_weight") if self._tolerant else ():
            if inputs.get(name) is not None:
                inputs = {**inputs, name: columns.unless_negative(name, inputs[name], faults)}
        terms = self._terms(inputs, shapes)
        frame, kept = terms.frame, terms.counted
        frame.faults += faults
        if (mask := self._optional("mask", inputs, frame)) is not None:
            kept = mask.bool() if kept is None else kept & mask.bool()
        weight = self._optional("sample_weight", inputs, frame)
        if groups:
            bins = groups.bins(inputs["groups"], frame)
        else:
            bins = torch.ones(len(terms.smooth), dtype=torch.long, device=frame.device)
        bins = bins if kept is None else bins * kept
        for rows, message in frame.undefined:
            counts = bins > 0 if weight is None else (bins > 0) & (weight > 0)
            frame.refuse_any(rows & counts, partial(str, message))
        true = terms.true._replace(
            weight=weight,
            bins=bins,
            groups=self._group_count,
            positions=math.prod(frame.shape[1:]),
            mask=mask,
            counted=terms.counted,
        )
        return terms._replace(true=true)

    def _optional(self, name: str, inputs: Mapping[str, Any], frame: Frame) -> Tensor | None:
        if inputs.get(name) is None or frame.by_label(name, inputs[name]) is not None:
            return None  # One for each label is in the terms already.
        try:
            column = frame.column(name, inputs[name]).detach()
        except InputError as error:
            if not self._tolerant:
                raise InputError(f"{error} {columns.unbinding(name)}") from None
            _checks.warn(columns.ignoring(name, error))
            return None
        if not self._tolerant:
            columns.refuse_negative(name, column, frame)
        return column


class _GroupSums(NamedTuple):
    """`Terms`, summed over each group's `rows`. Only the smooth ones have a graph."""

    smooth: Tensor
    numerator: Tensor
    denominator: Tensor
    smooth_denominator: Tensor | None = None
    rows: Tensor | None = None


class Comparison(Constraint):
    """A rate with a bound. `bound`, `tol`, `rho` and `dual` are attributes that can be set.

    `bound` may change between steps; the others are read when the optimizer is made.
    """

    _is_plain = False
    _step = 0  # What a scheduled bound is given.

    def __init__(self, rate: Rate, relation: str, bound: Bound, **options: Any) -> None:
        wanted = {"gap": "<=", "ratio": ">="}.get(rate._form, relation)
        if relation != wanted:
            raise TypeError(f"{rate!r} must be bounded with {wanted}, got {relation}.")
        self._rate, self._relation = rate, relation
        self._setup(rate._signature, **options)
        self._bind(renamed({}, rate._aliases, self._signature))
        self.bound = bound

    @property
    def bound(self) -> Bound:
        """As it was given to the comparison. It can be assigned between steps."""
        return self._bound

    @bound.setter
    def bound(self, bound: Bound) -> None:
        bound, first = bounds.to_keep(bound, can_train=not self._is_band)
        first = self._checked(first)
        self._is_trained = bounds.is_trainable(first)
        if not isinstance(first, float) and self._shape is not None:
            try:
                self._aligned(bounds.on_host(first), self._shape)
            except InputError as error:
                raise ValueError(f"{self._rate!r}: {error}") from None
        self._bound: Bound = bound if callable(bound) else first

    def __bool__(self) -> bool:
        raise TypeError(
            f"{self!r} is a constraint, and has no truth value. Python reads `a <= rate <= b` as "
            "two tests and keeps only one, so state two constraints."
        )

    def __reduce_ex__(self, protocol: Any) -> Any:
        compare = {"<=": operator.le, ">=": operator.ge, "==": operator.eq}[self._relation]
        return compare, (self._rate, self.bound), self._settings()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._setup(self._signature, **{key: state[key] for key in ("dual", "rho", "tol")})
        self._bind(state.get("_aliases", {}))

    def __repr__(self) -> str:
        text, options = f"{self._rate!r}{self._binding()} {self._relation} ", self._options()
        return text + self._bound_text() + (f" ({', '.join(options)})" if options else "")

    @property
    def _value(self) -> Value:
        """The bound at this step."""
        return self._checked(self._bound(self._step)) if callable(self._bound) else self._bound

    @property
    def _limit(self) -> Array | float:
        """The same, on the host."""
        return bounds.on_host(self._value)

    @property
    def _is_band(self) -> bool:
        """Whether the components are the rates themselves, and the region holds the bound."""
        return self._rate._form in ("gap", "ratio")

    @property
    def _region(self) -> Region:  # type: ignore[override]
        if not self._is_band:
            return Zero() if self._relation == "==" else NonPositive()
        groups, limit = self._rate._group_count, self._limit
        if not isinstance(limit, float):
            shape = self._shape or (*limit.shape, groups)
            limit = tuple(self._limits(shape)[::groups].tolist())
        return Spread(groups, limit) if self._rate._form == "gap" else Spread(groups, 0.0, limit)

    @property
    def _shape(self) -> tuple[int, ...] | None:  # type: ignore[override]
        if (kinds := self._rate._kinds()) is None:
            return None
        shape = tuple(map(len, kinds))
        return (*shape, self._rate._group_count) if self._rate._declared else shape

    @property
    def _evidence(self) -> str:  # type: ignore[override]
        return self._rate._evidence

    def _limits(self, shape: tuple[int, ...]) -> Array:
        """The bound of each component, flat."""
        return np.broadcast_to(self._aligned(self._limit, shape), shape).ravel()

    def _aligned(self, value: Any, shape: tuple[int, ...]) -> Any:
        """An array or a tensor of bounds, in the shape that broadcasts to the components'."""
        if isinstance(value, float):
            return value
        if isinstance(value, Tensor) and value.numel() == 1:
            return value.reshape(())
        if self._is_band:  # All the groups that are compared have one bound.
            return value.reshape((*bounds.aligned(tuple(value.shape), shape[:-1]), 1))
        return value.reshape(bounds.aligned(tuple(value.shape), shape))

    def _h_at_zero(self, shape: tuple[int, ...]) -> Array:
        """Each component's h at a rate of 0."""
        if self._is_band:
            return np.zeros(math.prod(shape))
        return self._limits(shape) if self._relation == ">=" else -self._limits(shape)

    def _room(self) -> float:
        return float(np.min(abs(1 - self._limit if self._rate._form == "ratio" else self._limit)))

    def _bind(self, aliases: Aliases) -> None:
        # Logits would take precedence, and may be another constraint's.
        hidden = {"logits": None} if aliases.get("probabilities") else {}
        super()._bind(hidden | dict(aliases))

    def _describe(self, position: tuple[int, ...]) -> str:
        groups, kinds = self._rate._groups, self._rate._kinds()
        group = [f"group {groups.name(position[-1])}"] if groups else []
        rest = position[: len(position) - len(group)]
        if kinds is None:
            return ", ".join(group + [f"column {k}" for k in rest])
        return ", ".join(group + [names[k] for names, k in zip(kinds, rest, strict=True)])

    def _measure(self, name: str, inputs: Mapping[str, Any]) -> Measurement:
        """Each group's Σ numerator / Σ denominator, less the bound unless the region holds that."""
        terms = self._rate._rows(inputs)
        smooth, numerator, mass, smooth_mass, rows = self._group_sums(terms)
        if smooth_mass is None or rows is None:
            unseen = mass == 0
            divisor = mass + unseen
        else:
            # With no positive decision the rate is 0/0, and the stand-in still has a gradient.
            divisor = torch.where(mass > 0, mass, smooth_mass.detach().clamp(min=SLIGHT))
            mass = torch.where(mass > 0, mass, SLIGHT * rows.sign())
            unseen = mass == 0
        value, exact = smooth / divisor, numerator / divisor
        denominator = None if smooth_mass is None else smooth_mass / divisor
        limit: Any = self._value
        if not isinstance(limit, float):
            limit = limit.to(value) if isinstance(limit, Tensor) else value.new_tensor(limit)
            limit = self._aligned(limit, tuple(value.shape))
        if not self._is_band:
            value = value - (limit if denominator is None else limit * denominator)
            exact = exact - (limit if isinstance(limit, float) else limit.detach())
            if self._relation == ">=":
                value, exact = -value, -exact
        if value.dtype != terms.smooth.dtype:
            value, exact, mass = (x.to(terms.smooth.dtype) for x in (value, exact, mass))
            denominator = None if denominator is None else denominator.to(value)
        # A NaN fails every comparison, so it would vanish from a rate of decisions.
        exact = exact.add(value.detach(), alpha=0)
        return Measurement(
            value.masked_fill(unseen, 0.0),
            tuple(value.shape),
            exact=exact.masked_fill(unseen, 0.0).reshape(-1),
            weight=mass.reshape(-1),
            rows=terms.true,
            smooth_denominator=denominator,
            divisor=None if denominator is None else divisor.to(value).masked_fill(unseen, 0.0),
            faults=terms.frame.faults,
        )

    def _group_sums(self, terms: Terms) -> _GroupSums:
        true, weight, ones = terms.true, terms.true.weight, torch.ones_like(terms.smooth)
        denominator = ones if true.denominator is None else true.denominator
        parts = [terms.smooth, true.numerator, denominator]
        if terms.smooth_denominator is not None:
            parts += [terms.smooth_denominator, ones]
        table = torch.stack(parts)
        if table.is_cpu and (weight is not None or not self._rate._sums_exactly):
            table = table.double()
        if weight is not None:
            table = table * weight.to(table).view(-1, *[1] * (ones.dim() - 1))
        sums = sum_by_group(table, true.bins, true.groups)
        sums = sums.movedim(1, -1) if self._rate._declared else sums.squeeze(1)
        fixed = _GroupSums(*sums.detach())
        if fixed.rows is None:
            return fixed._replace(smooth=sums[0])
        smooth, _, _, smooth_denominator, _ = sums
        return fixed._replace(smooth=smooth, smooth_denominator=smooth_denominator)

    def _checked(self, bound: Any) -> Value:
        return bounds.checked(bound, self._checked_number)

    def _checked_number(self, bound: Any) -> float:
        rate = self._rate
        if isinstance(bound, bool) or not isinstance(bound, Real):
            raise TypeError(
                "bound must be a number, a list or a tensor of numbers, or a function of the step "
                f"that gives one, got {bound!r}"
            )
        limit = float(bound)
        if rate._form == "ratio" and not 0 <= limit <= 1:
            raise ValueError(f"bound is the lowest rate over the highest, from 0 to 1, got {bound}")
        if rate._is_share and not 0 <= limit <= 1:
            what = "a difference of rates" if rate._form == "gap" else "a rate"
            raise ValueError(f"bound is {what}, from 0 to 1 and not in percent, got {bound!r}")
        if not math.isfinite(limit) or (limit < 0 and rate._form == "gap"):
            raise ValueError(f"bound must be finite, and at least 0 for a gap, got {bound!r}")
        return limit

    def _bound_text(self) -> str:
        return bounds.text(self._bound)

    def _settings(self) -> dict[str, Any]:
        return {"dual": self.dual, "rho": self.rho, "tol": self.tol, "_aliases": self._aliases}
