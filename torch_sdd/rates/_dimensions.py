"""What each dimension of a model's outputs means: rows, positions, or classes or labels.

The shapes of the other inputs tell. Where two readings fit, the error or warning names both.
"""

from collections.abc import Mapping

from torch_sdd import _checks
from torch_sdd._constraints.faults import InputError
from torch_sdd.rates._columns import core

Shape = tuple[int, ...]
Shapes = Mapping[str, Shape]


def with_rows(shape: Shape, others: Shapes, labels: int | None) -> Shape:
    """`shape`, with the first dimension that squeeze() takes from a last batch of one."""
    shape = shape or (1,)
    if len(shape) > 1:
        return shape
    if labels:
        return (*shape, 1) if labels == 1 else (1, *shape)
    is_one_row = bool(others) and all(set(other) <= {1} for other in others.values())
    return (1, *shape) if shape[0] > 1 and is_one_row else shape


def declared_axis(source: str, shape: Shape, count: int, what: str) -> int:
    """The dimension of `count` "classes" or "labels": the last, or the second as in images."""
    last, second = len(shape) > 1 and shape[-1] == count, len(shape) > 2 and shape[1] == count
    if last and second and count > 1:
        raise InputError(
            f"{source} has shape {shape}, so its {count} {what} could be its last dimension or "
            f"its second. Flatten it to (rows, {count}), and the other inputs alike."
        )
    if not last and not second:
        raise InputError(
            f"{source} must have shape (N, {count}) for num_{what}={count}, got {shape}."
        )
    return -1 if last else 1


def is_one_channel(shape: Shape, others: Shapes, pick: bool) -> bool:
    """Whether this is a yes or no for each position of an image, as (N, 1, H, W) is."""
    if len(shape) < 3 or shape[1] != 1 or shape[-1] == 2:
        return False
    is_matched = any(core(other) == core(shape) for other in others.values())
    if len(core(shape[2:])) < 2:  # It is also the shape of classes, at a single position.
        return is_matched and not pick
    return is_matched or all(core(other) != core(shape[:-1]) for other in others.values())


def has_class_channels(shape: Shape, others: Shapes) -> bool:
    """Whether another input shows the second dimension to be one of classes, and not the last."""
    if len(shape) < 3 or shape[1] == 1:
        return False
    cores = [core(other) for other in others.values()]
    without_second = core((shape[0], *shape[2:]))
    return without_second in cores and core(shape[:-1]) not in cores and shape[-1] > 2


def class_axis(source: str, shape: Shape, others: Shapes, pick: bool) -> int | None:
    """The dimension of classes that were not declared; None if there is none.

    With `pick`, one of any size that nothing else explains is taken for it.
    """
    if len(shape) == 1 or shape[-1] == 1 or is_one_channel(shape, others, pick):
        return None
    alike = [name for name, other in others.items() if other in (shape, (*shape, 1))]
    if alike and shape[-1] == 2:
        raise InputError(
            f"{source} and {alike[0]} both have shape {shape}, which could be two classes or two "
            f"positions in each row, or two labels. For classes, give {alike[0]} one entry a row, "
            f"as by argmax. For positions, pass {source}.unsqueeze(-1). For labels, give "
            "num_labels=2."
        )
    if alike:
        return None
    axis = 1 if has_class_channels(shape, others) else -1
    if (size := shape[axis]) > 2 and not pick:
        raise InputError(
            f"{source} has shape {shape}, which could be {size} classes or {size} positions in "
            f"each row, or as many labels. For classes, give num_classes={size}. For positions, "
            "give targets, groups or mask that shape too. For labels, of which a row may have "
            f"several, give num_labels={size}."
        )
    return axis


def warn_if_labels(source: str, shape: Shape, others: Shapes) -> None:
    """For outputs that are read as positions, and have the shape that labels would have too."""
    if len(shape) in (1, 3) or 1 in (shape[1], shape[-1]):
        return
    if all(others.get(name) != shape for name in ("groups", "mask")):
        _checks.warn(
            f"{source} and targets have the same shape, so each row could have several labels or "
            "several positions. They are read as positions, and pooled into one rate. For labels, "
            f"give num_labels, and each gets its own. For positions, pass {source}.unsqueeze(-1), "
            "or a mask of that shape."
        )
