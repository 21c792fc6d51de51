"""A bound as people give it: one number, one for each component, or a tensor that is trained."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._compat import torch_private
from torch_sdd._constraints.faults import InputError
from torch_sdd._host import Array, in_float64
from torch_sdd._tensors import nodes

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
    elif hasattr(given, "keys") and list(given.keys()) != list(range(len(given))):
        raise TypeError(
            f"bound has the labels {list(given.keys())}, but bounds are matched by position. Give "
            "a list, in the order in which the groups or classes were declared."
        )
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


def to_keep(given: Any, can_train: bool) -> tuple[Any, Any]:
    """`given`, in a form that has a new graph in each step, or none; and its first value."""
    first = given(0) if callable(given) else given
    if not is_trainable(first):
        return given, first
    if not can_train:
        _checks.warn(
            "The bound of a gap or a ratio is not trained, though this one requires a gradient. To "
            "train a band, state rate.each(groups) <= high and rate.each(groups) >= low, and add "
            "high - low to the loss. To keep it fixed, call .detach() on it."
        )
    elif first.is_leaf or (callable(given) and not _operations(first) & _operations(given(0))):
        return given, first
    elif not callable(given) and (view := _View.of(given)):
        return view, first
    else:
        _checks.warn(
            "This bound was computed from trainable tensors once, and so cannot follow them. To "
            "train it, give a function that computes all of it anew, as in "
            "`<= (lambda step: t.exp())`. To keep it fixed, call .detach() on it."
        )
    return _Detached(given) if callable(given) else given.detach(), first.detach()


class _View(NamedTuple):
    """A part of a trainable tensor, such as t[0]. The view itself would not survive `.to()`."""

    base: Tensor
    shape: tuple[int, ...]
    stride: tuple[int, ...]
    offset: int

    @classmethod
    def of(cls, view: Tensor) -> "_View | None":
        base = torch_private.viewed_by(view)
        if base is None or not base.is_leaf:
            return None
        offset = int(view.storage_offset() - base.storage_offset())
        return cls(base, tuple(view.shape), view.stride(), offset)

    def __call__(self, step: int) -> Tensor:
        start = int(self.base.storage_offset()) + self.offset
        return self.base.as_strided(self.shape, self.stride, start)

    def __repr__(self) -> str:
        return text(self(0))


class _Detached(NamedTuple):
    schedule: Callable[[int], Any]

    def __call__(self, step: int) -> Any:
        value = self.schedule(step)
        return value.detach() if isinstance(value, Tensor) else value

    def __repr__(self) -> str:
        return text(self.schedule)


def _operations(value: Tensor) -> set[Any]:
    """The nodes of its graph, but for the leaves'."""
    return {node for node in nodes(value) if node.next_functions}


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
