"""What a constraint callable reports, and its checked, flat form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sdd._compat.sharding import whole
from torch_sdd._constraints.faults import Fault, refuse_any
from torch_sdd._constraints.faults import InputError as InputError
from torch_sdd._host import Array
from torch_sdd._tensors import lift


@dataclass(eq=False)
class Observation:
    """A constraint's value on one batch, with what is known about it.

    Attributes:
        value: The differentiable value, which gives the gradient.
        exact: The true value, where `value` is only a smooth stand-in. It drives the duals
            and is what `residuals` and `evaluate` report.
        weight: The number of rows behind each component, used to pool micro-batches and
            ranks. A component of weight 0 was not seen, and its state stays still.
        index: Which of the constraint's `size` rows these are. `value` has one entry for each,
            or the shape (rows, ...) where a row has several components.
        fresh: False if this repeats an earlier measurement. `value` is then pushed on with the
            standing multiplier, and no dual moves.
    """

    value: Tensor
    exact: Tensor | None = None
    weight: Tensor | float | None = None
    index: Tensor | None = None
    fresh: bool = True


# The weight of a batch in which a rate is 0/0. So it counts only if it is alone.
SLIGHT = 1e-12


class MissingInput(Exception):
    """Its argument is the input's name, as the constraint's own callables know it."""


class Scored(NamedTuple):
    """What a rate over pairs of rows needs of each. The three have the same shape."""

    scores: Tensor
    positive: Tensor  # How much it counts as a positive, and `negative` as a negative.
    negative: Tensor


class RowTerms(NamedTuple):
    """The rows behind a ratio of sums, detached and in the first dimension of each tensor."""

    numerator: Tensor  # What each row adds to the upper sum.
    denominator: Tensor | None = None  # What it adds to the lower; None for 1.
    weight: Tensor | None = None  # What both are multiplied by; None for 1.
    bins: Any = None  # Each row's group, counted from 1; 0 for a row that is left out.
    groups: int = 1  # How many there are.
    decisions: Tensor | None = None  # A classifier's, of shape (rows,) or one-hot.
    labels: Tensor | None = None  # The true classes.
    # What turns the value into a mean over all the rows, if it is over some.
    dilution: Tensor | None = None
    positions: int = 1  # How many neighbouring rows are the positions of one sequence.
    # Why a row may be left out, besides an unknown group: either is 0 there.
    mask: Tensor | None = None
    counted: Tensor | None = None
    # Whether `previous` was taken for logits, if its form had to be guessed.
    guessed_logits: Tensor | None = None
    is_multi_hot: bool = False  # Whether a row of `decisions` may have several ones, or none.
    scored: Scored | None = None  # Where the terms above pair only the rows of this batch.


def commonest(shares: Array) -> tuple[float, int]:
    """The share of the commonest decision, and that decision, from the mean of `decisions`."""
    shares = shares if shares.ndim else np.array([1 - shares, shares])
    return float(shares.max()), int(shares.argmax())


class Measurement(NamedTuple):
    """A checked `Observation`, on its device. `value` has the user's shape; the rest is flat."""

    value: Tensor
    # That of all the constraint's components, of which `indices` picks these.
    shape: tuple[int, ...]
    exact: Tensor | None = None
    weight: Tensor | None = None
    indices: Tensor | None = None
    fresh: bool = True
    rows: RowTerms | None = None  # The terms of a ratio of sums.
    # Where the weights move that ratio's lower sum too, its stand-in over its true value. By the
    # quotient rule, the gradient is that of `value` - h times this.
    smooth_denominator: Tensor | None = None
    # What both were divided by: `weight`, except where the lower sum is 0.
    divisor: Tensor | None = None
    # Whether the callable returned a tensor, and so says nothing but `value`.
    is_bare: bool = False
    faults: Sequence[Fault] = ()  # The checks on its inputs that have yet to be read.

    @property
    def true_value(self) -> Tensor:
        """h, flat and detached. It may share memory with the weights."""
        return self.value.detach().reshape(-1) if self.exact is None else self.exact


def as_observation(name: str, result: Any) -> Observation:
    """Check what one callable returned."""
    observation = result if isinstance(result, Observation) else Observation(result)
    value = observation.value
    if not isinstance(value, Tensor):
        raise TypeError(
            f"constraint {name!r} returned {type(value).__name__}, not a tensor. Compute it with "
            "torch operations, without .item() or numpy, and join several with torch.stack."
        )
    if not value.is_floating_point() and not value.is_complex():
        raise TypeError(
            f"constraint {name!r} returned a {value.dtype} tensor, which has no gradient. Return "
            "a smooth floating-point value, and the true one as Observation(value, exact=...)."
        )
    return observation


def add_up(name: str, terms: list[Observation]) -> Observation:
    """The sum of a constraint's terms."""
    values = [whole(term.value) for term in terms]
    shapes = [tuple(value.shape) for value in values]
    try:
        # (n, 1) + (n,) broadcasts to (n, n), which nobody means.
        fits = tuple(torch.broadcast_shapes(*shapes)) in shapes
    except RuntimeError:
        fits = False
    if not fits:
        raise ValueError(
            f"the terms of constraint {name!r} have shapes {shapes} and cannot be added. "
            "Return the same shape from each."
        )
    shared: dict[str, Any] = {}
    for field in ("weight", "index"):
        given = [getattr(term, field) for term in terms if getattr(term, field) is not None]
        others = [torch.as_tensor(other) for other in given if other is not given[0]]
        if not all(torch.equal(other, torch.as_tensor(given[0])) for other in others):
            raise ValueError(
                f"the terms of constraint {name!r} disagree on `{field}`. Give it in one term."
            )
        shared[field] = given[0] if given else None
    exact: Any = None
    if any(term.exact is not None for term in terms):
        exact = sum(
            value.detach() if term.exact is None else term.exact
            for term, value in zip(terms, values, strict=True)
        )
    fresh = all(term.fresh for term in terms)
    return Observation(sum(values[1:], values[0]), exact, fresh=fresh, **shared)


def as_real(observation: Observation) -> Observation:
    """A complex value as its real and imaginary parts, in a last dimension of 2."""
    value = whole(observation.value)

    def pairs(given: Any) -> Any:
        return torch.view_as_real(torch.as_tensor(given).to(value).resolve_conj())

    exact, weight = observation.exact, observation.weight
    if isinstance(weight, Tensor) and weight.shape == value.shape:
        weight = weight.unsqueeze(-1).expand(*value.shape, 2)
    exact = None if exact is None else pairs(exact)
    return replace(observation, value=pairs(value), exact=exact, weight=weight)


def checked(name: str, observation: Observation, size: int | None) -> Measurement:
    """Check an observation's fields against each other."""
    value = lift(whole(observation.value))
    if not value.numel():
        raise ValueError(
            f"constraint {name!r} returned an empty tensor. For a batch that does not bear on "
            "it, return None."
        )
    exact, weight, index = observation.exact, None, None
    shape = tuple(value.shape)
    faults: list[Fault] = []
    if size is not None or observation.index is not None:
        index, shape = _index(name, observation.index, value, size, faults)
    if exact is not None:
        # A NaN fails every comparison, so it would vanish from a rate computed by one.
        exact = _field(name, "exact", exact, value).add(value.detach(), alpha=0).reshape(-1)
    if observation.weight is not None:
        weight = _field(name, "weight", observation.weight, value)
        unseen = weight.logical_not()
        # The mean of no rows is NaN, and must reach neither the duals nor the loss.
        value, weight = value.masked_fill(unseen, 0.0), weight.reshape(-1).clone()
        exact = None if exact is None else exact.masked_fill(unseen.reshape(-1), 0.0)
    return Measurement(value, shape, exact, weight, index, bool(observation.fresh), faults=faults)


def _field(name: str, field: str, given: Any, value: Tensor) -> Tensor:
    """`given`, detached and in the form of `value`. It may share memory with the user's."""
    if not isinstance(given, Tensor):
        if isinstance(given, Real):
            return torch.full_like(value, float(given))
        raise TypeError(
            f"`{field}` of constraint {name!r} must be a tensor, got {type(given).__name__}."
        )
    tensor = whole(given.detach() if given.requires_grad else given).to(value)
    if tensor.shape == value.shape:
        return tensor
    if tensor.numel() != 1 or (field == "exact" and value.numel() != 1):
        raise ValueError(
            f"`{field}` of constraint {name!r} has shape {tuple(tensor.shape)}, but its value "
            f"has shape {tuple(value.shape)}. Give one entry per component."
        )
    return tensor.reshape(()).expand_as(value)


def _index(
    name: str, index: Any, value: Tensor, size: int | None, faults: list[Fault]
) -> tuple[Tensor | None, tuple[int, ...]]:
    """The flat positions of `value` among all the components, and the shape of those."""
    if size is None:
        raise ValueError(
            f"constraint {name!r} returned an index but has no size. Declare the number of "
            "rows, as in Inequality(h, size=len(dataset))."
        )
    if index is None:
        if value.numel() != size:
            raise ValueError(
                f"constraint {name!r} has size={size} but returned {value.numel()} components. "
                "Say which they are with Observation(value, index=...)."
            )
        return None, tuple(value.shape)
    index = torch.as_tensor(index, device=value.device)
    if index.is_floating_point() or index.dtype == torch.bool:
        raise TypeError(f"`index` of constraint {name!r} must hold integers, got {index.dtype}.")
    index = index.reshape(-1).to(torch.long, copy=True)
    if len(index) != value.numel() and (len(index),) != value.shape[:1]:
        raise ValueError(
            f"`index` of constraint {name!r} has {len(index)} entries, but its value has shape "
            f"{tuple(value.shape)}. Give one index for each row of the value."
        )

    def describe() -> str:
        return (
            f"`index` runs from {int(index.min())} to {int(index.max())}, outside 0..{size - 1}. "
            f"Number the rows from 0, or raise size={size}."
        )

    refuse_any(index.clamp(0, size - 1) != index, describe, faults)
    if (columns := value.numel() // len(index)) == 1:
        return index, (size,)
    positions = columns * index[:, None] + torch.arange(columns, device=index.device)
    return positions.view(-1), (size, *value.shape[1:])
