"""Looking at a data set before it is used."""

from collections.abc import Callable, Collection, Mapping, Sized
from contextlib import suppress
from numbers import Integral
from typing import Any

import torch
from torch.utils.data import DataLoader, IterableDataset, Subset

from torch_sdd import _checks
from torch_sdd._constraints.constraint import Constraint
from torch_sdd._constraints.observation import InputError
from torch_sdd._finish.audit.untouched import untouched
from torch_sdd.huggingface._columns import COLUMNS
from torch_sdd.huggingface._inputs import PROVIDED, Wanted
from torch_sdd.rates._columns import Frame, as_array
from torch_sdd.rates._rate import Comparison


def is_indexed(dataset: Any) -> bool:
    return isinstance(dataset, Sized) and not isinstance(dataset, IterableDataset)


def chosen(eval_dataset: Any, key: str | None) -> Any:
    """`eval_dataset`, or the one that `key` picks of several."""
    if isinstance(eval_dataset, dict):
        return eval_dataset[_checks.choice("dataset", key, eval_dataset)]
    if eval_dataset is None or key is not None:
        raise ValueError(
            f"dataset is {key!r}, and the trainer has no such eval_dataset. Pass the rows to read."
        )
    return eval_dataset


def check_kind(dataset: Any, argument: str) -> None:
    if isinstance(dataset, Mapping | DataLoader):
        raise TypeError(
            f"{argument} must be one data set, as train_dataset is, got a "
            f"{type(dataset).__name__}. Pass its rows: the trainer makes the batches."
        )


def sample(dataset: Any, most: int) -> Any:
    """The same `most` rows on every rank, or all if there are no more."""
    if len(dataset) <= most:
        return dataset
    order = torch.randperm(len(dataset), generator=torch.Generator().manual_seed(0), device="cpu")
    return subset(dataset, sorted(order[:most].tolist()))


def subset(dataset: Any, rows: list[int]) -> Any:
    return dataset.select(rows) if hasattr(dataset, "select") else Subset(dataset, rows)


def check(
    dataset: Any,
    argument: str,
    constraints: Mapping[str, Constraint],
    collate: Callable[[list[Any]], Any],
    for_model: Collection[str],
) -> None:
    """Raise if it lacks a column, or holds an undeclared group. A stream is checked as it comes."""
    if not is_indexed(dataset) or not len(dataset):
        return
    wanted, batch = Wanted(constraints), {}
    with untouched():  # A transform or a collator may draw random numbers.
        row = dataset[0]
        if not isinstance(row, Mapping):
            return
        # It may choke on the very column that a constraint has misspelt. If not, Trainer will say.
        with suppress(Exception):
            batch = dict(collate([row]))
    columns = batch.pop(COLUMNS, {})
    wanted.check_columns({*row, *batch, *columns}, argument)
    for name in sorted(wanted.names.intersection(PROVIDED, row).difference(for_model)):
        _checks.warn(
            f"The column {name!r} of {argument} is not read, since constraints get the trainer's "
            f'own {name}. To use it, rename it, and point to it with .bind({name}="new_name").'
        )
    for name, constraint in constraints.items():
        column = constraint._aliases.get("groups") or "groups"
        groups = constraint._rate._groups if isinstance(constraint, Comparison) else None
        # The collator may encode the groups, and the data set then holds other labels.
        if groups and _is_label(row.get(column), columns.get(column)):
            labels = _distinct(dataset, column)
            try:
                groups.bins(labels, Frame("rows", (len(labels),), torch.device("cpu")))
            except InputError as error:
                raise ValueError(f"constraint {name!r}, on {argument}: {error}") from None


def _is_label(given: Any, collated: Any) -> bool:
    """Whether a row's entry is a single label, which its batch has as it was."""
    if not isinstance(given, str | Integral) or collated is None:
        return False
    return as_array(collated).tolist() == [given]


def _distinct(dataset: Any, column: str) -> list[Any]:
    """The column's values, if they can be had without loading every row; else the first."""
    if isinstance(dataset, list):
        return list(dict.fromkeys(row.get(column) for row in dataset))
    if hasattr(dataset, "select_columns") and dataset.format["type"] != "custom":
        return list(dict.fromkeys(dataset.select_columns(column).with_format(None)[:][column]))
    return [dataset[0][column]]
