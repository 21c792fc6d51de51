"""A bound as people give it: one number, one for each component, or a tensor that is trained."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._compat import torch_private
from torch_sdd._constraints.faults import InputError
from torch_sdd._host import Array, in_float64

Value = float | Sequence[Any] | Tensor
Bound = Value | Callable[[int], Value]


def could_be_one(given: Any) -> bool:
    return isinstance(given, Real | list | tuple) or callable(given) or hasattr(given, "tolist")


def is_trainable(given: Any) -> bool:
    return isinstance(given, Tensor) and given.requires_grad


def checked(given: Any, check: Callable[[Any], float]) -> Value:
    """A float, or nested tuples of them, each of which has passed `check`; or a trainable one."""
    if is_trainable(given):
        return given
    if isinstance(given, Tensor) and given.numel() == 1:
        given = given.item()
    elif hasattr(given, "tolist"):
        given = given.tolist()
    if not isinstance(given, list | tuple):
        return check(given)
    if any(map(is_trainable, given)):
        raise TypeError(
            "bound is a list that holds a trainable tensor. Give one tensor for all the "
            "components, or a function such as `lambda step: torch.stack([...])`."
        )
    entries = tuple(checked(entry, check) for entry in given)
    if len({np.shape(entry) for entry in entries}) != 1:
        raise ValueError(f"bound must have an entry for each component, got {given!r}")
    return entries


def unless_stale(given: Any) -> Any:
    """`given`; or its value, if it was computed once from trainable tensors and cannot follow."""
    if not is_trainable(given) or given.is_leaf or torch_private.is_view_of_a_leaf(given):
        return given
    _checks.warn(
        "This bound was computed from trainable tensors, and keeps the value that it has now. To "
        "train it, give a function that computes it anew, as in `<= (lambda step: t.exp())`. To "
        "keep it fixed, call .detach() on it."
    )
    return given.detach()


def on_host(value: Value) -> Array | float:
    if isinstance(value, float):
        return value
    array = in_float64(value) if isinstance(value, Tensor) else np.array(value)
    return array.item() if isinstance(value, Tensor) and array.size == 1 else array.copy()


def aligned(given: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape in which bounds of shape `given` broadcast to components of this `shape`."""
    if len(given) == len(shape) and all(
        own in (1, size) for own, size in zip(given, shape, strict=True)
    ):
        return given
    if given == (1,) and not shape:
        return ()
    axes = [k for k, size in enumerate(shape) if given == (size,)]
    if len(axes) == 1:
        return tuple(size if k == axes[0] else 1 for k, size in enumerate(shape))
    if axes:
        raise InputError(
            f"bound has {given[0]} entries, and the components have shape {shape}, so it could "
            "have one for each class, label or column, or one for each group. For the first, "
            "write [[a], [b], ...]; for the groups, which come last, [[a, b, ...]]."
        )
    raise InputError(
        f"bound has shape {given}, but the comparisons have shape {shape}. Give one number, or "
        "one for each class, label or column; or, with each(), one for each group."
    )


def text(bound: Any) -> str:
    if callable(bound):
        return getattr(bound, "__name__", repr(bound))
    if isinstance(bound, Tensor):
        bound = bound.tolist()
    if isinstance(bound, Real):
        return f"{bound:g}"
    return f"[{', '.join(map(text, bound))}]"
