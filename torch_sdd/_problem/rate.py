"""A ratio of two sums over rows, and the constraint that a comparison makes of it."""

import copy
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._problem import columns
from torch_sdd._problem.columns import Frame, Groups
from torch_sdd._problem.declare import Aliases, Constraint, Signature, renamed
from torch_sdd._problem.observation import Counted, InputError, MissingInput, Rows
from torch_sdd._problem.regions import NonPositive, Region, Spread, Zero

Bound = float | Callable[[int], float]
GroupList = int | Iterable[Hashable]
_Rate = TypeVar("_Rate", bound="Rate")
_SLIGHT = 1e-12  # The weight of a batch in which a rate is 0/0: it counts only if it is alone.


class Terms(NamedTuple):
    """What each row adds to a rate's two sums, with the rows in the first dimension.

    Attributes:
        numerator: The true term, and `smooth` its differentiable stand-in.
        denominator: The true term; None for 1.
        moving: The denominator's stand-in, if the weights have a say in it.
        counted: False for a row to leave out; None if there is none.
        decisions: A classifier's.
        labels: The true classes.
    """

    frame: Frame
    smooth: Tensor
    numerator: Tensor
    denominator: Tensor | None = None
    moving: Tensor | None = None
    counted: Tensor | None = None
    decisions: Tensor | None = None
    labels: Tensor | None = None


class Rate(ABC):
    """A ratio of two sums over rows. Compare it with a bound to make a constraint.

    `rate <= bound`, `rate >= bound` and `rate == bound` all work. The bound is a number, or a
    function of the step count.
    """

    __array_ufunc__ = None  # So that numpy leaves `number <= rate` to this class.

    _title: str  # What a report calls it.
    _is_share = True  # Whether the numerator counts some of the rows that the denominator does.
    _sums_exactly = True  # Whether float32 will do for unweighted sums.
    _classifies = False  # Whether it reads `logits` as a classifier's.
    _sharpness: float | None = None  # Restoration multiplies the logits by it; None in training.
    _tolerant = False  # Whether to pass over an optional input of the wrong shape.
    _form = "overall"
    _declared: tuple[int, tuple[Hashable, ...] | None] | None = None
    _aliases: Aliases = {}  # noqa: RUF012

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
        if not isinstance(bound, Real) and not callable(bound):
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

    def _rows(self, inputs: Mapping[str, Any]) -> tuple[Terms, Tensor, Tensor | None]:
        """The terms, each row's bin, and its weight. Rows in bin 0 are left out."""
        groups = self._groups
        if groups and inputs.get("groups") is None:
            raise MissingInput("groups")
        beside = ("targets", "mask", "groups") if groups else ("targets", "mask")
        shapes = {
            n: shape for n in beside if (shape := columns.shape_of(inputs.get(n))) is not None
        }
        if groups and groups.are_tuples and isinstance(inputs["groups"], list | tuple):
            shapes["groups"] = (len(inputs["groups"]),)
        terms = self._terms(inputs, shapes)
        frame, kept = terms.frame, terms.counted
        if (mask := self._optional("mask", inputs, frame)) is not None:
            kept = mask.bool() if kept is None else kept & mask.bool()
        weight = self._optional("sample_weight", inputs, frame)
        if groups:
            bins = groups.bins(inputs["groups"], frame)
        else:
            bins = torch.ones(len(terms.smooth), dtype=torch.long, device=frame.device)
        return terms, bins if kept is None else bins * kept, weight

    def _optional(self, name: str, inputs: Mapping[str, Any], frame: Frame) -> Tensor | None:
        if inputs.get(name) is None:
            return None
        try:
            return columns.weights(name, inputs[name], frame)
        except InputError as error:
            remedy = f"If it is meant for another constraint, use .bind({name}=None)."
            if not self._tolerant:
                raise InputError(f"{error} {remedy}") from None
            message = f"A fairness constraint is ignoring its {name}: {error} {remedy}"
            _checks.warn(message, _checks.ConstraintWarning)
            return None


class Comparison(Constraint):
    """A rate with a bound. `bound`, `tol`, `rho` and `dual` are attributes that can be set.

    `bound` may change between steps; the others are read when the optimizer is made.
    """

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
        """A number, or a function of the step count. It can be assigned between steps."""
        return self._bound

    @bound.setter
    def bound(self, bound: Bound) -> None:
        checked = self._checked(bound(0) if callable(bound) else bound)
        self._bound: Bound = bound if callable(bound) else checked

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
    def _limit(self) -> float:
        """The bound at this step."""
        return self._checked(self._bound(self._step)) if callable(self._bound) else self._bound

    @property
    def _is_band(self) -> bool:
        """Whether the components are the rates themselves, and the region holds the bound."""
        return self._rate._form in ("gap", "ratio")

    @property
    def _region(self) -> Region:  # type: ignore[override]
        if (groups := self._rate._declared) and self._rate._form == "gap":
            return Spread(groups[0], self._limit)
        if groups and self._rate._form == "ratio":
            return Spread(groups[0], 0.0, self._limit)
        return Zero() if self._relation == "==" else NonPositive()

    @property
    def _shape(self) -> tuple[int, ...] | None:  # type: ignore[override]
        kinds, groups = self._rate._kinds(), self._rate._declared
        return None if kinds is None else (*map(len, kinds), *(groups[:1] if groups else ()))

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

    def _observe(self, name: str, inputs: Mapping[str, Any]) -> Counted:
        rate = self._rate
        terms, bins, weight = rate._rows(inputs)
        smooth, size = terms.smooth, rate._declared[0] if rate._declared else 1
        ones = torch.ones_like(smooth)
        parts = [smooth, terms.numerator, ones if terms.denominator is None else terms.denominator]
        table = torch.stack(parts if terms.moving is None else [*parts, terms.moving, ones])
        if table.is_cpu and (weight is not None or not rate._sums_exactly):
            table = table.double()
        if weight is not None:
            table = table * weight.to(table).view(-1, *[1] * (smooth.dim() - 1))
        sums = table.new_zeros(len(table), size + 1, *smooth.shape[1:]).index_add(1, bins, table)
        sums = sums[:, 1:].movedim(1, -1) if rate._declared else sums[:, 1]
        _, numerator, mass, *others = sums.detach()
        fallback = others[0].clamp(min=_SLIGHT) if others else 1.0
        divisor = torch.where(mass > 0, mass, fallback)
        value, exact, moving = sums[0] / divisor, numerator / divisor, None
        if others:
            moving, mass = (
                sums[3] / divisor,
                torch.where(mass > 0, mass, _SLIGHT * others[1].sign()),
            )
        if not self._is_band:
            limit = self._limit
            value, exact = value - (limit if moving is None else limit * moving), exact - limit
            if self._relation == ">=":
                value, exact = -value, -exact
        if value.dtype != smooth.dtype:
            value, moving = value.to(smooth.dtype), None if moving is None else moving.to(smooth)
        plain = weight is None and terms.denominator is None and smooth.dim() == 1
        rows = Rows(
            terms.numerator.detach(),
            terms.denominator,
            weight,
            bins,
            size,
            mass.view(-1) if plain else None,
            terms.decisions,
            terms.labels,
        )
        return Counted(value, exact, mass, rows=rows, moving=moving)

    def _checked(self, bound: Any) -> float:
        rate = self._rate
        if isinstance(bound, Tensor) and bound.numel() == 1:
            bound = bound.item()
        if isinstance(bound, bool) or not isinstance(bound, Real):
            raise TypeError(
                f"bound must be a number, or a function of the step that gives one, got {bound!r}"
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
        bound = self._bound
        return getattr(bound, "__name__", repr(bound)) if callable(bound) else f"{bound:g}"

    def _settings(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("dual", "rho", "tol", "_aliases")}
