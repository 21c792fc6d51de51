"""Checks on the values in a batch, which on an accelerator wait for the step's own read.

An index that is out of range there trips an assertion that ends the process, and a read for each
check would stall the device. So the verdicts travel to the host with the reading. Until then the
code must be safe with bad values: what is used as an index is clamped.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from torch import Tensor

from torch_sdd import _checks


class InputError(ValueError):
    """Bad input to a ready-made constraint, which does not know the name it was given."""


class Fault(NamedTuple):
    """What may be wrong with a batch."""

    is_found: Tensor  # One boolean, on the device.
    describe: Callable[[], str]
    is_fatal: bool = True  # If not, the input has been passed over, and a warning says so.


def refuse_any(bad: Tensor, describe: Callable[[], str], waiting: list[Fault]) -> None:
    """Raise `InputError` if any of `bad` is true: on the CPU now, and else through `waiting`."""
    is_found = bad.any() if bad.dim() else bad
    if not is_found.is_cpu:
        waiting.append(Fault(is_found, describe))
    elif is_found:
        raise InputError(describe())


def report_found(faults: Iterable[tuple[str, Fault]], verdicts: Iterable[object]) -> None:
    """Raise or warn, once each `is_found` has been read. A fault follows its constraint's name."""
    for (name, fault), is_found in zip(faults, verdicts, strict=True):
        if is_found and fault.is_fatal:
            raise ValueError(f"constraint {name!r}: {fault.describe()}")
        if is_found:
            _checks.warn(fault.describe())
