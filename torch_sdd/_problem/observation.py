"""What a constraint callable reports, and its checked, flat form."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sdd._sharding import whole

PRECISE = (torch.float32, torch.float64)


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


class InputError(ValueError):
    """Bad input to a ready-made constraint, which does not know the name it was given."""


class MissingInput(Exception):
    """Its argument is the input's name, as the constraint's own callables know it."""


class Rows(NamedTuple):
    """The rows behind a ratio of sums, detached and in the first dimension of each tensor.

    Attributes:
        numerator: What each row adds to the upper sum.
        denominator: What it adds to the lower; None for 1.
        weight: What both are multiplied by; None for 1.
        bins: Each row's group, counted from 1; 0 for a row that is left out.
        groups: How many there are.
        sizes: What `members` returns, if that is known already.
        decisions: A classifier's, of shape (rows,) or one-hot.
        labels: The true classes.
        dilution: What turns the value into a mean over all the rows, if it is over some.
    """

    numerator: Tensor
    denominator: Tensor | None
    weight: Tensor | None
    bins: Tensor
    groups: int
    sizes: Tensor | None = None
    decisions: Tensor | None = None
    labels: Tensor | None = None
    dilution: Tensor | None = None

    def members(self) -> Tensor:
        """The number of rows in each group."""
        if self.sizes is not None:
            return self.sizes
        ones = torch.ones_like(self.bins)
        return ones.new_zeros(self.groups + 1).index_add(0, self.bins, ones)[1:]


def commonest(shares: Tensor) -> tuple[float, int]:
    """The share of the commonest decision, and that decision, from the mean of `decisions`."""
    shares = shares if shares.dim() else torch.stack([1 - shares, shares])
    return float(shares.max()), int(shares.argmax())


@dataclass(eq=False)
class Counted(Observation):
    """An observation that is a ratio of sums over `rows`.

    Where the weights move the lower sum too, the ratio's gradient is that of
    `value` - h · `moving`, in which h is known only once all ranks have been pooled.
    """

    rows: Rows | None = None
    moving: Tensor | None = None


class Reading(NamedTuple):
    """An observation as the duals see it: flat, detached, and 0 where it was not seen.

    `stale` is the weight of what only repeats an earlier measurement, which `weight` leaves out.
    """

    level: Tensor
    weight: Tensor | None = None
    indices: Tensor | None = None
    stale: Tensor | None = None

    @property
    def seen(self) -> Tensor | None:
        return None if self.weight is None else self.weight.bool()


class Measurement(NamedTuple):
    """One evaluation of a constraint. `value` has the user's shape, and the rest is flat.

    `shape` is that of all the constraint's components, of which `indices` picks these.
    `is_bare` says that the callable returned a tensor, and so has nothing in the other fields.
    """

    value: Tensor
    shape: tuple[int, ...]
    exact: Tensor | None = None
    weight: Tensor | None = None
    indices: Tensor | None = None
    fresh: bool = True
    rows: Rows | None = None
    moving: Tensor | None = None
    is_bare: bool = False

    @property
    def reading(self) -> Reading:
        level = self.value.detach().reshape(-1).clone() if self.exact is None else self.exact
        return Reading(level, self.weight, self.indices)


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
        if any(
            other is not given[0]
            and not torch.equal(torch.as_tensor(other), torch.as_tensor(given[0]))
            for other in given[1:]
        ):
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


def checked(name: str, observation: Observation | Tensor, size: int | None) -> Measurement:
    """Check an observation's fields against each other."""
    if not isinstance(observation, Observation):
        if size is None and observation.numel():
            return Measurement(observation, tuple(observation.shape), is_bare=True)
        observation = Observation(observation)
    value = whole(observation.value)
    if value.dtype not in PRECISE:
        value = value.float()
    if not value.numel():
        raise ValueError(
            f"constraint {name!r} returned an empty tensor. For a batch that does not bear on "
            "it, return None."
        )
    exact, weight, index = observation.exact, None, None
    shape = tuple(value.shape)
    if size is not None or observation.index is not None:
        index, shape = _index(name, observation.index, value, size)
    if exact is not None:
        # A NaN fails every comparison, so it would vanish from a rate computed by one.
        exact = _field(name, "exact", exact, value).add(value.detach(), alpha=0).reshape(-1)
    if observation.weight is not None:
        weight = _field(name, "weight", observation.weight, value)
        unseen = weight.logical_not()
        # The mean of no rows is NaN, and must reach neither the duals nor the loss.
        value, weight = value.masked_fill(unseen, 0.0), weight.reshape(-1).clone()
        exact = None if exact is None else exact.masked_fill(unseen.reshape(-1), 0.0)
    counted = (observation.rows, observation.moving) if type(observation) is Counted else ()
    return Measurement(value, shape, exact, weight, index, bool(observation.fresh), *counted)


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
    name: str, index: Any, value: Tensor, size: int | None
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
    if not within(index, size):
        raise ValueError(
            f"`index` of constraint {name!r} runs from {int(index.min())} to {int(index.max())}, "
            f"outside 0..{size - 1}. Number the rows from 0, or raise size={size}."
        )
    if (columns := value.numel() // len(index)) == 1:
        return index, (size,)
    positions = columns * index[:, None] + torch.arange(columns, device=index.device)
    return positions.view(-1), (size, *value.shape[1:])


def within(index: Tensor, size: int) -> bool:
    """Whether 0 ≤ index < size, by torch's own bounds check, which needs no host read.

    On an accelerator that check is a device-side assertion instead.
    """
    try:
        index.new_zeros(1).expand(size).gather(0, index)
    except (IndexError, RuntimeError):
        return False
    return True
