"""Groups, labels and weights as people hold them, turned into one flat tensor each."""

import math
from collections.abc import Callable, Hashable, Mapping, Set
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._constraints.faults import Fault, InputError, refuse_any

IGNORED = -100  # The target that torch's losses pass over.


@dataclass(slots=True)
class Frame:
    """The rows that a rate runs over: (N,), or (N, T) for sequences. `source` names them."""

    source: str
    shape: tuple[int, ...]
    device: torch.device
    faults: list[Fault] = field(default_factory=list)  # The checks that wait for a read.
    outputs: tuple[int, ...] = ()  # The source's shape, if it has a dimension of classes or labels,
    axis: int = -1  # and which that is.
    has_labels: bool = False
    kept: Tensor | None = None  # False where a mask leaves a score out, whatever its target is.
    # Rows that have no meaning, and may not be counted; with what to say if they are.
    undefined: list[tuple[Tensor, str]] = field(default_factory=list)

    def refuse_any(self, bad: Tensor, describe: Callable[[], str]) -> None:
        """Refuse the batch if any of `bad` is true. On an accelerator this returns regardless."""
        refuse_any(bad, describe, self.faults)

    def column(self, name: str, given: Any) -> Tensor:
        """One entry for each row. An entry for each sequence is repeated along it."""
        tensor = moved(numbers(name, given), self.device)
        if tensor.shape == self.shape:
            return tensor if tensor.dim() == 1 else tensor.reshape(-1)
        own, wanted = core(tensor.shape), core(self.shape)
        if tensor.numel() == math.prod(self.shape) and (
            own == wanted or 1 in map(len, (own, wanted))
        ):
            return tensor.reshape(-1)
        if len(self.shape) > 1 and own == core(self.shape[:1]):
            return tensor.reshape(-1, 1).expand(-1, math.prod(self.shape[1:])).reshape(-1)
        if len(own) <= 1 == len(self.shape):
            sizes = f"has {tensor.numel()} rows, but {self.source} has {self.shape[0]}"
        else:
            sizes = f"has shape {tuple(tensor.shape)}, but {self.source} has rows {self.shape}"
        raise InputError(f"{name} {sizes}. Their shapes must match.")

    def flattened(self, tensor: Tensor) -> Tensor:
        """From the shape of the outputs to (rows, classes) or (rows, labels)."""
        if tensor.dim() == 2 and tensor.shape == self.outputs:
            return tensor
        tensor = tensor.reshape(self.outputs).movedim(self.axis, -1)
        return tensor.reshape(-1, self.outputs[self.axis])

    def by_label(self, name: str, given: Any) -> Tensor | None:
        """An entry for each label of each row; None if `given` does not have one."""
        shape = shape_of(given) if self.has_labels else None
        if shape is None or core(shape) != core(self.outputs):
            return None
        return self.flattened(moved(numbers(name, given), self.device))

    def yes_or_no(self, name: str, given: Any) -> Tensor:
        """An entry for each row; or if there are labels, for each of those."""
        if not self.has_labels:
            return self.column(name, given)
        if (table := self.by_label(name, given)) is None:
            raise InputError(
                f"{name} has shape {shape_of(given)}, but with num_labels it must have that of "
                f"{self.source}, {self.outputs}. If each row has one class, give num_classes."
            )
        return table


class Groups(NamedTuple):
    """The declared groups: how many, and their labels if they are not just 0, 1, ..."""

    size: int
    labels: tuple[Hashable, ...] | None = None

    @classmethod
    def of(cls, argument: str, given: Any, at_least: int) -> "Groups":
        if isinstance(given, str | bytes) or not hasattr(given, "__iter__"):
            if isinstance(given, bool) or not isinstance(given, Integral):
                raise TypeError(
                    f"{argument} must be the number of groups or a list of their labels, got "
                    f'{given!r}. To read the groups from another input, use .bind(groups="name").'
                )
            return cls(_checks.integer(argument, given, at_least=at_least))
        listed = given.tolist() if hasattr(given, "tolist") else given
        if isinstance(listed, Integral):  # As from `groups.max() + 1`.
            return cls.of(argument, listed, at_least)
        if isinstance(listed, Set):
            listed = sorted(listed, key=repr)  # Every process must see the same order.
        labels = tuple(x.item() if isinstance(x, np.generic) else x for x in listed)
        labels = tuple(label for label in labels if not is_missing(label))
        if len(set(labels)) < max(len(labels), at_least):
            raise ValueError(
                f"{argument} must list at least {at_least} labels, each of them once, got "
                f"{_brief(labels)}. Declare the distinct labels, and not the column itself."
            )
        return cls(len(labels), labels)

    def __repr__(self) -> str:
        return repr(self.size if self.labels is None else list(self.labels))

    @property
    def are_tuples(self) -> bool:
        return any(isinstance(label, tuple) for label in self.labels or ())

    def name(self, number: int) -> str:
        return repr(number if self.labels is None else self.labels[number])

    def bins(self, given: Any, frame: Frame) -> Tensor:
        """Each row's group, counted from 1. Bin 0 takes the rows whose group is unknown."""
        numeric = [isinstance(label, Real) for label in self.labels or ()]
        array: Any = given if isinstance(given, Tensor) else as_array(given)
        array = _objects(given) if self.are_tuples and isinstance(given, list | tuple) else array
        has_text = not isinstance(array, Tensor) and array.dtype == object
        has_mixed_labels = any(numeric) and not all(numeric)
        if self.labels is not None and (has_text or has_mixed_labels):
            return frame.column("groups", self._looked_up(array))
        if has_text and any(isinstance(entry, str) for entry in array.flat):
            text = next(entry for entry in array.flat if isinstance(entry, str))
            raise InputError(
                f"groups holds {text!r}, but only their number was declared. Declare the labels "
                f"in place of {self.size}, as in [{text!r}, ...]."
            )
        column = frame.column("groups", array)
        bins = self._matched(column) if any(numeric) else _whole(column, nan=-1) + 1
        clamped = bins.clamp(0, self.size)
        bad = clamped != bins
        frame.refuse_any(bad, lambda: self._undeclared(_first(column, bad), any(numeric)))
        return clamped

    def _looked_up(self, array: Any) -> Any:
        table, entries = self._bins_by_label(), array.reshape(-1).tolist()
        bins = [0 if is_missing(entry) else table.get(entry, -1) for entry in entries]
        if -1 in bins:
            raise InputError(self._undeclared(entries[bins.index(-1)], True))
        return np.array(bins, dtype=np.int64).reshape(array.shape)

    def _matched(self, column: Tensor) -> Tensor:
        """The bins of numeric labels, with -1 for one that was not declared."""
        whole = all(float(x).is_integer() for x in self.labels)  # type: ignore
        if not column.is_floating_point():
            column = column.long() if whole else column.float()
        labels, numbers = zip(*sorted(self._bins_by_label().items()), strict=True)
        table = column.new_tensor(labels)
        at = torch.searchsorted(table, column.contiguous()).clamp(max=len(labels) - 1)
        bins = at.new_tensor(numbers)[at].masked_fill(table[at] != column, -1)
        return bins.masked_fill(column.isnan(), 0) if column.is_floating_point() else bins

    def _bins_by_label(self) -> dict[Any, int]:
        return {-1: 0} | {label: k + 1 for k, label in enumerate(self.labels or ())}

    def _undeclared(self, bad: Any, by_label: bool) -> str:
        if by_label:
            return (
                f"groups holds {bad!r}, which is not among the declared labels "
                f"{_brief(self.labels or ())}. Declare it, or put None or NaN for an unknown group."
            )
        return (
            f"groups holds {bad!r}, outside the range of whole numbers 0..{self.size - 1}. Number "
            "them from 0, raise num_groups or declare their labels; -1 marks a row as unknown."
        )


def binary_targets(given: Any, frame: Frame) -> tuple[Tensor, Tensor | None]:
    """Which rows are positive, and which count; None if all do."""
    column = frame.yes_or_no("targets", given)
    if column.dtype == torch.bool:
        return column, None
    column = column if column.is_floating_point() else column.float()
    if frame.kept is not None:
        column = column.masked_fill(~frame.kept, IGNORED)
    counted = column != IGNORED
    invalid = counted & ~(column.abs() <= 1)

    def describe() -> str:
        if invalid.any():
            return (
                f"targets holds {_first(column, invalid):g}. Use 0 and 1, or -1 and 1; for more "
                "classes, give num_classes."
            )
        return (
            "targets holds -1 as well as 0, so -1 could be the negative class or a row to "
            f"ignore. Use 0 and 1, or -1 and 1, and mark rows to ignore with {IGNORED}."
        )

    frame.refuse_any(invalid | ((column == -1).any() & (column == 0)), describe)
    return column > 0.5, counted


def classes(name: str, given: Any, frame: Frame, count: int) -> Tensor:
    """Each row's class, or `IGNORED`. `given` holds their numbers, or a score for each class."""
    tensor = moved(numbers(name, given), frame.device)
    if tensor.shape == frame.outputs:
        return _best_classes(name, frame.flattened(tensor).float(), frame)
    if tensor.numel() == math.prod(frame.shape) * count and tensor.shape[-1:] == (count,):
        return _best_classes(name, tensor.reshape(-1, count).float(), frame)
    column = frame.column(name, tensor)
    labels = _whole(column, nan=-2)
    if frame.kept is not None:
        labels = labels.masked_fill(~frame.kept.reshape(-1), IGNORED)
    invalid = (labels.clamp(0, count - 1) != labels) & (labels != IGNORED)

    def describe() -> str:
        return (
            f"{name} holds {_first(column, invalid)!r}, outside the classes 0..{count - 1}. "
            f"Number them from 0, and mark rows to ignore with {IGNORED}."
        )

    frame.refuse_any(invalid, describe)
    return labels


def _best_classes(name: str, scores: Tensor, frame: Frame) -> Tensor:
    if name != "targets":
        return scores.argmax(1)
    several = (
        "targets gives a row several classes, but num_classes means that it has one. If a row "
        "may have several labels, give num_labels in its place."
    )
    frame.refuse_any((scores > 0.5).sum(1) > 1, lambda: several)
    none = (
        "targets gives a row no class, so it could have none of several labels, or be unlabelled. "
        "For labels, give num_labels in place of num_classes. To leave such rows out, pass "
        f"mask=, or give them a target of {IGNORED}."
    )
    lowest, highest = scores.aminmax(dim=1)
    frame.undefined.append(((lowest == highest) & (highest <= 0), none))
    return scores.argmax(1).masked_fill(highest == IGNORED, IGNORED)


def spare_targets(inputs: Mapping[str, Any], frame: Frame) -> Tensor | None:
    """Targets that a rate does not need may be anything. If they fit, they mark rows to ignore."""
    if inputs.get("targets") is not None:
        with suppress(InputError):
            table = frame.by_label("targets", inputs["targets"])
            found = frame.column("targets", inputs["targets"]) if table is None else table
            return found.detach().float()
    return None


def refuse_negative(name: str, column: Tensor, frame: Frame) -> None:
    if column.dtype != torch.bool:
        frame.refuse_any(column < 0, lambda: f"{_negative(name, column)} {unbinding(name)}")


def unless_negative(name: str, given: Any, faults: list[Fault]) -> Any:
    """`given`; or if it has a negative entry, a warning, and what leaves the rate as it is."""
    try:
        tensor = numbers(name, given)
    except InputError:
        return given  # That is reported once the rows are known.
    if tensor.dtype == torch.bool:
        return tensor
    is_negative = (tensor < 0).any()
    fault = Fault(is_negative, lambda: ignoring(name, _negative(name, tensor)), is_fatal=False)
    if not tensor.is_cpu:
        faults.append(fault)
        return tensor.masked_fill(is_negative, 1)
    if is_negative:
        _checks.warn(fault.describe())
        return None
    return tensor


def ignoring(name: str, cause: object) -> str:
    return f"A fairness constraint is ignoring its {name}: {cause} {unbinding(name)}"


def unbinding(name: str) -> str:
    return f"If it is meant for another constraint, use .bind({name}=None)."


def _negative(name: str, values: Tensor) -> str:
    return (
        f"{name} holds {values.min().item():g}. It must be 0 for a row to leave out, and positive "
        "for one that counts."
    )


def numbers(name: str, given: Any) -> Tensor:
    """A tensor, array, list or Series as a tensor. Missing entries become NaN."""
    if isinstance(given, Tensor):
        return given
    array = as_array(given)
    if array.dtype == object:
        entries = [math.nan if is_missing(entry) else entry for entry in array.flat]
        if odd := [entry for entry in entries if not isinstance(entry, Real | np.bool_)]:
            raise InputError(f"{name} must hold numbers, but holds {odd[0]!r}. Encode it first.")
        array = np.array(entries, dtype=np.float64).reshape(array.shape)
    # A copy, because pandas hands out arrays that cannot be written to.
    return torch.from_numpy(np.array(array, np.int64 if array.dtype.kind == "u" else None))


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """numpy's float64 stays on the host: not every device has it."""
    is_wide = tensor.dtype == torch.float64 and tensor.is_cpu and device.type != "cpu"
    return (tensor.float() if is_wide else tensor).to(device)


def shape_of(given: Any) -> tuple[int, ...] | None:
    """None for what is no column at all."""
    if not is_data(given):
        return None
    return tuple(given.shape if hasattr(given, "shape") else as_array(given).shape)


def is_data(given: Any) -> bool:
    """Whether `given` could be a column at all."""
    return hasattr(given, "__len__") and not isinstance(given, str | Mapping)


def as_array(given: Any) -> Any:
    """In numpy, as numbers if they all are, and else as the objects themselves."""
    try:
        array = np.asarray(given)
    except (ValueError, RuntimeError, TypeError):  # Rows of different lengths, or tensors in use.
        return _objects(given)
    return array if array.dtype.kind in "biuf" else np.asarray(given, dtype=object)


def _first(column: Tensor, bad: Tensor) -> Any:
    return column[bad][0].item()


def _objects(entries: Any) -> Any:
    return np.fromiter(entries, dtype=object, count=len(entries))


def _whole(column: Tensor, nan: int) -> Tensor:
    """As integers, with -2 for what is not a whole number."""
    if not column.is_floating_point():
        return column.long()
    column = column.nan_to_num(nan)
    return torch.where(column == column.round(), column, -2).clamp(-(2**14), None).long()


def is_missing(entry: Any) -> bool:
    try:
        return entry is None or (not hasattr(entry, "__len__") and bool(entry != entry))
    except TypeError:  # pandas' NA has no truth value.
        return True


def core(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]


def _brief(labels: tuple[Hashable, ...]) -> str:
    return repr(list(labels[:8])).removesuffix("]") + (", ...]" if len(labels) > 8 else "]")
