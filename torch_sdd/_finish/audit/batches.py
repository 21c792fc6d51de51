"""Joining and cutting a constraint's inputs by rows, however they are nested."""

import copy
from collections import UserDict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_sdd._tensors import map_tensors
from torch_sdd.rates import _columns as columns


class CannotJoin(ValueError):
    """Batches differ in something other than their rows."""


def row_count(batch: Any) -> int | None:
    """The length of the first column in a batch."""
    if isinstance(batch, nn.Module):
        return None  # A Sequential has a length too.
    if hasattr(batch, "shape"):
        return batch.shape[0] if len(batch.shape) and not isinstance(batch, nn.Parameter) else None
    if not _is_nested(batch):
        return len(batch) if columns.is_data(batch) else None
    parts = batch.values() if isinstance(batch, Mapping) else batch
    return next((rows for part in parts if (rows := row_count(part)) is not None), None)


def leaves(batch: Any) -> Iterator[Any]:
    """Its columns, and whatever else it holds."""
    if _is_nested(batch):
        for part in batch.values() if isinstance(batch, Mapping) else batch:
            yield from leaves(part)
    else:
        yield batch


def columns_of(batch: Any, rows: int | None) -> Iterator[Any]:
    """Those that have an entry for each of `rows`."""
    return (leaf for leaf in leaves(batch) if row_count(leaf) == rows)


def has_only_columns(batch: Any, rows: int) -> bool:
    """Whether `take_rows` would cut all of it, and leave each part of the type that it was."""
    kinds = (Tensor, np.ndarray, list)
    return all(isinstance(leaf, kinds) and row_count(leaf) == rows for leaf in leaves(batch))


def is_setting(leaf: Any) -> bool:
    """Whether it is sure to hold no rows: a weight, a module, a function or a plain value."""
    return leaf is None or callable(leaf) or isinstance(leaf, nn.Parameter | Real | str)


def copied(inputs: Any, device: str | None) -> Any:
    def detached(x: Tensor) -> Tensor:
        return x if isinstance(x, nn.Parameter) else x.detach().to(device or x.device, copy=True)

    return map_tensors(detached, inputs)


def joined(parts: Sequence[Any], rows: Sequence[int], device: torch.device | None = None) -> Any:
    """One batch from several, which have these numbers of rows."""
    first = parts[0]
    if any(type(part) is not type(first) for part in parts):
        raise CannotJoin
    if _is_nested(first):
        if any(len(part) != len(first) for part in parts):
            raise CannotJoin
        keys = list(first) if isinstance(first, Mapping) else range(len(first))
        return _like(first, [joined([part[k] for part in parts], rows, device) for k in keys])
    if any(row_count(part) != count for part, count in zip(parts, rows, strict=True)):
        if not all(part is first or _are_equal(part, first) for part in parts):
            raise CannotJoin
        return first.to(device or first.device) if type(first) is Tensor else first
    if isinstance(first, list | tuple):
        return list(chain(*parts))
    if any(part.shape[1:] != first.shape[1:] for part in parts):
        raise CannotJoin
    if isinstance(first, Tensor):
        return torch.cat(list(parts)).to(device or first.device)
    return np.concatenate(parts)


def take_rows(batch: Any, rows: int, keep: Tensor) -> Any:
    """The rows numbered `keep` of a batch that has `rows`."""
    if _is_nested(batch):
        parts = batch.values() if isinstance(batch, Mapping) else batch
        return _like(batch, [take_rows(part, rows, keep) for part in parts])
    if row_count(batch) != rows:
        return batch
    if isinstance(batch, list | tuple):
        return [batch[k] for k in keep.tolist()]
    if isinstance(batch, Tensor):
        return batch[keep.to(batch.device)]
    return np.asarray(batch)[keep.numpy()]


def _is_nested(batch: Any) -> bool:
    if isinstance(batch, list | tuple):
        return any(isinstance(part, Mapping) or columns.is_data(part) for part in batch)
    return isinstance(batch, Mapping)


def _like(model: Any, parts: list[Any]) -> Any:
    if isinstance(model, dict | UserDict):
        alike = copy.copy(model)  # Its class may give the entries as attributes too.
        for key, part in zip(model, parts, strict=True):
            alike[key] = part
        return alike
    if isinstance(model, Mapping):
        return dict(zip(model, parts, strict=True))
    return type(model)(*parts) if hasattr(model, "_fields") else type(model)(parts)


def _are_equal(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor):
        return torch.equal(first.cpu(), second.cpu())
    return bool(np.array_equal(first, second))
