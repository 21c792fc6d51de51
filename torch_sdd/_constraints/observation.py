"""What a constraint callable reports, and its checked, flat form."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sdd._sharding import whole


@dataclass(eq=False)
class Observation:
    """A constraint's value on one batch, with what is known about it.

    Attributes:
        value: The differentiable value, which gives the gradient.
        exact: The true value, where `value` is only a smooth stand-in. It drives the duals
            and is what `residuals` and `evaluate` report.
        weight: The number of rows behind each component, used to pool micro-batches and
            ranks. A component of weight 0 was not seen, and its state stays still.
        index: Which of the constraint's `size` components these are.
    """

    value: Tensor
    exact: Tensor | None = None
    weight: Tensor | float | None = None
    index: Tensor | None = None


@dataclass(eq=False)
class Decisions(Observation):
    """An observation of a classifier. `positive` marks the rows that it accepted."""

    positive: Tensor | None = None


class Reading(NamedTuple):
    """An observation as the duals see it: flat, detached, and 0 where it was not seen."""

    level: Tensor
    weight: Tensor | None = None
    indices: Tensor | None = None

    @property
    def seen(self) -> Tensor | None:
        return None if self.weight is None else self.weight.bool()


class Measurement(NamedTuple):
    """One evaluation of a constraint: the flat differentiable value, and its reading."""

    value: Tensor
    reading: Reading
    shape: tuple[int, ...]
    has_exact: bool
    positive: Tensor | None = None


def as_observation(name: str, result: Any) -> Observation:
    """Check what one callable returned."""
    observation = result if isinstance(result, Observation) else Observation(result)
    value = observation.value
    if not isinstance(value, Tensor):
        raise TypeError(
            f"constraint {name!r} returned {type(value).__name__}, not a tensor. Compute it with "
            "torch operations, without .item() or numpy, and join several with torch.stack."
        )
    if not value.is_floating_point():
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
    return Observation(sum(values[1:], values[0]), exact, **shared)


def flatten(name: str, observation: Observation, size: int | None) -> Measurement:
    """Check an observation's fields against each other, and flatten them."""
    value = whole(observation.value)
    shape = tuple(value.shape)
    if value.dtype not in (torch.float32, torch.float64):
        value = value.float()
    if len(shape) != 1:
        value = value.reshape(-1)
    exact, weight = observation.exact, None
    if exact is not None:
        # A NaN fails every comparison, so it would vanish from a rate computed by one.
        exact = _field(name, "exact", exact, shape, value).add(value.detach(), alpha=0)
    if observation.weight is not None:
        weight = _field(name, "weight", observation.weight, shape, value).clone()
        unseen = weight.logical_not()
        # The mean of no rows is NaN, and must reach neither the duals nor the loss.
        value = value.masked_fill(unseen, 0.0)
        level = value.detach() if exact is None else exact.masked_fill(unseen, 0.0)
    elif exact is not None:
        level = exact
    elif value.is_leaf or (value._base is not None and value._base.is_leaf):
        # `lambda: w` or `lambda: w[0]` is the weights themselves, which are about to move.
        level = value.detach().clone()
    else:
        level = value.detach()
    index = None
    if size is not None or observation.index is not None:
        index = _index(name, observation.index, level, size)
    if not level.numel():
        raise ValueError(
            f"constraint {name!r} returned an empty tensor. For a batch that does not bear on "
            "it, return Observation(value, weight=0)."
        )
    positive = observation.positive if isinstance(observation, Decisions) else None
    return Measurement(value, Reading(level, weight, index), shape, exact is not None, positive)


def _field(name: str, field: str, given: Any, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """`given`, flat and detached, in the form of `like`. It may share memory with the user's."""
    if not isinstance(given, Tensor):
        if isinstance(given, int | float):
            return torch.full_like(like, given)
        raise TypeError(
            f"`{field}` of constraint {name!r} must be a tensor, got {type(given).__name__}."
        )
    tensor = whole(given.detach() if given.requires_grad else given).to(like)
    if tensor.shape != shape:
        if tensor.numel() != 1 or (field == "exact" and len(like) != 1):
            raise ValueError(
                f"`{field}` of constraint {name!r} has shape {tuple(tensor.shape)}, but its "
                f"value has shape {shape}. Give one entry per component."
            )
        return tensor.reshape(1).expand_as(like)
    return tensor if len(shape) == 1 else tensor.reshape(-1)


def _index(name: str, index: Any, level: Tensor, size: int | None) -> Tensor | None:
    if index is None:
        if len(level) != size:
            raise ValueError(
                f"constraint {name!r} has size={size} but returned {len(level)} components. "
                "Say which they are with Observation(value, index=...)."
            )
        return None
    if size is None:
        raise ValueError(
            f"constraint {name!r} returned an index but has no size. Declare the number of "
            "components, as in Inequality(h, size=len(dataset))."
        )
    index = torch.as_tensor(index, device=level.device)
    if index.is_floating_point() or index.dtype == torch.bool:
        raise TypeError(f"`index` of constraint {name!r} must hold integers, got {index.dtype}.")
    if index.numel() != len(level):
        raise ValueError(
            f"`index` of constraint {name!r} has {index.numel()} entries, but its value has "
            f"{len(level)}. Give one index per component."
        )
    index = index.reshape(-1).to(torch.long, copy=True)
    if not within(index, size):
        raise ValueError(
            f"`index` of constraint {name!r} runs from {int(index.min())} to {int(index.max())}, "
            f"outside 0..{size - 1}. Number the components from 0, or raise size={size}."
        )
    return index


def within(index: Tensor, size: int) -> bool:
    """Whether 0 ≤ index < size, by torch's own bounds check, which needs no host read.

    On an accelerator that check is a device-side assertion instead.
    """
    try:
        index.new_zeros(1).expand(size).gather(0, index)
    except (IndexError, RuntimeError):
        return False
    return True
