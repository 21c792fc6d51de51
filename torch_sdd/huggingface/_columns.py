"""Carrying the columns that constraints name past the collator and the model."""

from collections.abc import Callable, Collection, Mapping, MutableMapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sdd.rates._columns import as_array, shape_of

COLUMNS = "constraint_columns"  # The key under which a batch carries them.


class ColumnCollator:
    """Collates as `collator` does without the columns `names`, and adds those under `COLUMNS`.

    Those among `for_model` are the model's own inputs, and stay in the batch.
    """

    def __init__(
        self, collator: Callable[..., Any], names: Collection[str], for_model: Collection[str]
    ) -> None:
        self.collator, self.names, self.for_model = collator, names, for_model

    def __call__(self, rows: Sequence[Any]) -> Any:
        hidden = [name for name in self.names if name not in self.for_model]
        are_dicts = all(isinstance(row, Mapping) for row in rows)
        batch = self.collator([_Row(row, hidden) for row in rows] if are_dicts else rows)
        if not isinstance(batch, MutableMapping):
            return batch
        columns = {}
        for name in self.names:
            if name in batch:
                if name in hidden:  # The collator has made it.
                    columns[name] = batch.pop(name)
            elif are_dicts and any(name in row for row in rows):
                columns[name] = _column([row.get(name) for row in rows], batch)
        if columns:
            batch[COLUMNS] = columns
        return batch

    def __getattr__(self, name: str) -> Any:
        """Trainer saves the collator's tokenizer, for one."""
        if name == "collator":  # It is being unpickled in a worker.
            raise AttributeError(name)
        return getattr(self.collator, name)


class _Row(dict[str, Any]):
    """A collator that pads every column does not see the hidden ones. One that asks gets them."""

    def __init__(self, row: Mapping[str, Any], hidden: Collection[str]) -> None:
        super().__init__({name: value for name, value in row.items() if name not in hidden})
        self._whole = row

    def __missing__(self, name: str) -> Any:
        return self._whole[name]

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(name, self._whole.get(name, default))


def _column(values: list[Any], batch: Mapping[str, Any]) -> Any:
    """A tensor if the values are numbers, and else their list."""
    if all(map(shape_of, values)) and (padded := _padded(values, batch)) is not None:
        return padded
    return _stacked(values)


def _stacked(values: list[Any]) -> Any:
    if all(isinstance(value, Tensor) and value.shape == values[0].shape for value in values):
        return torch.stack(values)
    array = as_array(values)
    if array.dtype == object:
        return values
    if array.dtype == np.float64:  # Python's floats, which not every device could hold.
        return torch.from_numpy(array).to(torch.get_default_dtype())
    return torch.from_numpy(array)


def _padded(values: list[Any], batch: Mapping[str, Any]) -> Tensor | None:
    """Numbers for each token, with 0 where the tokens are padded; None if they are not that."""
    present = batch.get("attention_mask")
    if not isinstance(present, Tensor) or present.dim() != 2:
        return None
    if present.sum(1).tolist() != list(map(len, values)):
        return None
    entries = _stacked([entry for value in values for entry in value])
    if not isinstance(entries, Tensor):
        return None
    padded = entries.new_zeros(*present.shape, *entries.shape[1:])
    padded[present.bool()] = entries
    return padded
