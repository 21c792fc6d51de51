"""Passes over the user's data that leave no trace, and that see the same rows every time."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_sdd._compat.ranks import Ranks
from torch_sdd._constraints.constraint import Constraint
from torch_sdd._finish.audit import identity, loaders, modes
from torch_sdd._finish.audit.batches import has_only_columns, row_count, take_rows
from torch_sdd._finish.audit.untouched import another_draw, untouched
from torch_sdd._host import Array
from torch_sdd._rollback import swap

Inputs = Callable[..., Mapping[str, Any]] | None

_EXAMPLE = 'as in `lambda: {"logits": model(x), "groups": groups}`'


class Batch(NamedTuple):
    """One of 0 rows is padding. It counts for nothing, but other ranks' collectives wait for it."""

    inputs: Mapping[str, Any]
    rows: int | None = None  # None if the loader's batch does not show it.
    clusters: Array | None = None  # Each row's, of shape (rows, positions or 1).
    source: Any = None  # What the loader gave.

    def take(self, rows: int, keep: Tensor) -> "Batch":
        """The rows numbered `keep` of its `rows`."""
        if not len(keep):
            return self._replace(rows=0)
        inputs, clusters = take_rows((self.inputs, self.clusters), rows, keep)
        return Batch(inputs, len(keep), clusters, self.source)


Visit = Callable[[Batch], None]
Filter = Callable[[Batch], Batch]


class BatchLoop:
    """Calls `inputs` on each batch of `loader`, or once with no argument if there is none.

    Attributes:
        eval_mode: Whether the modules that run are in eval mode meanwhile.
        casts: The autocast that was on when the loop was made, and so is in each pass.
        cluster: The input that says which rows belong together.
        batches: How many a pass has, on all ranks.
        is_in_order: Whether every pass so far began with the same rows.
        on_batch: Called after each batch.
    """

    def __init__(
        self,
        constraints: Mapping[str, Constraint],
        inputs: Inputs,
        loader: Iterable[Any] | None,
        ranks: Ranks,
        eval_mode: bool = True,
        cluster: str | None = None,
        argument: str = "loader",
    ) -> None:
        _check(constraints, inputs, cluster)
        _check_loader(argument, loader)
        self._inputs, self.loader, self.ranks = inputs, loader, ranks
        self.eval_mode, self.cluster, self._argument = eval_mode, cluster, argument
        self.casts = modes.current_casts()
        self._passes_cluster_on = any(
            cluster in c._names or c._signature.takes_all for c in constraints.values()
        )
        self.on_batch: Callable[[], object] = lambda: None
        self._new_filter: Callable[[], Filter] | None = None
        self._needs_grad, self.batches = False, 0
        self.is_in_order = True
        self._first_rows: bytes | None = None

    @cached_property
    def sampling(self) -> loaders.Sampling:
        return loaders.sampling_of(self.loader, self.ranks)

    def filtered(self, new_filter: Callable[[], Filter]) -> "BatchLoop":
        """A loop over some of the rows. Each pass sends its batches through a new filter."""
        part = copy.copy(self)
        part._new_filter = new_filter
        return part

    def without_data(self) -> "BatchLoop":
        """A loop for the constraints on the weights alone."""
        loop = BatchLoop({}, None, None, self.ranks)
        loop.casts = self.casts
        return loop

    @contextmanager
    def redrawn(self, number: int) -> Iterator[None]:
        """Meanwhile a loader that draws at random draws anew, and otherwise for each `number`."""
        with ExitStack() as stack:
            swap(stack, self, _first_rows=None, is_in_order=True, batches=0)
            stack.enter_context(another_draw(self.loader, number))
            yield

    @contextmanager
    def in_mode(self, for_gradients: bool = False) -> Iterator[None]:
        """A context in which the user's code runs as it does in a pass."""

        def set_mode(stack: ExitStack, root: nn.Module) -> None:
            if self.eval_mode:
                modes.deploy(stack, root, for_gradients)
            else:
                modes.warn_of_training_mode(root)

        with untouched(self.loader, set_mode), modes.autocast(self.casts):
            yield

    def run(self, visit: Visit, *, grad: bool = False, reads_data: bool = True) -> None:
        """One pass. An error on any rank is raised on all, so that none is left waiting.

        Without `reads_data`, there is one visit with no inputs.
        """
        if not reads_data:
            with self.in_mode(grad), torch.set_grad_enabled(grad):
                visit(Batch({}))
            return
        error: Exception | None = None
        count = 0
        keep = None if self._new_filter is None else self._new_filter()

        def read(source: Any) -> None:
            with torch.set_grad_enabled(grad or self._needs_grad):
                batch = self._batch(source, count)
                # After an error the model still runs, since other ranks' forwards wait for it.
                if error is None:
                    visit(batch if keep is None else keep(batch))

        with self.in_mode(grad):
            for source in [None] if self.loader is None else self.loader:
                count += 1
                try:
                    self._with_grad_if_needed(read, source, grad)
                except Exception as caught:
                    if self.ranks.count == 1:
                        raise
                    error = error or caught
                if count == 1:
                    self._check_order(source)
                self.on_batch()
        outcomes = self.ranks.gather((count, error and repr(error), self.is_in_order))
        if error is not None:
            raise error
        for rank, (_, failure, _) in enumerate(outcomes):
            if failure:
                raise ValueError(f"rank {rank} failed on one of its batches: {failure}")
        self._check_count(sum(batches for batches, _, _ in outcomes))
        self.is_in_order = all(is_in_order for _, _, is_in_order in outcomes)

    def _with_grad_if_needed(self, read: Callable[[Any], None], source: Any, grad: bool) -> None:
        try:
            read(source)
        except RuntimeError as error:
            # A constraint on a derivative needs a graph even to be read.
            if grad or self._needs_grad or "grad" not in str(error):
                raise
            self._needs_grad = True
            torch.clear_autocast_cache()
            read(source)

    def _batch(self, source: Any, number: int) -> Batch:
        rows = row_count(source)
        padding = loaders.padding(self.loader, self.ranks, number, rows)
        if rows and 0 < padding < rows and has_only_columns(source, rows):
            # Cutting the model's outputs would miss those that are flattened or reduced.
            source, padding = take_rows(source, rows, torch.arange(rows - padding)), 0
        given, clusters = self._given(source), None
        if self.cluster is not None:
            clusters = identity.cluster_keys(self.cluster, given)
            if not self._passes_cluster_on:
                given = {name: x for name, x in given.items() if name != self.cluster}
        batch = Batch(given, row_count(source), clusters, source)
        if padding and (rows := batch.rows or row_count(given)):
            return batch.take(rows, torch.arange(max(rows - padding, 0)))
        return batch

    def _given(self, batch: Any) -> Mapping[str, Any]:
        given: object = {}
        if self._inputs is not None:
            given = self._inputs() if self.loader is None else self._inputs(batch)
        if not isinstance(given, Mapping):
            raise TypeError(
                f"inputs must return a dict of the constraints' inputs, {_EXAMPLE}, "
                f"but returned {type(given).__name__}."
            )
        return given

    def _check_order(self, first_batch: Any) -> None:
        rows = identity.first_rows(first_batch)
        if self._first_rows not in (None, rows):
            self.is_in_order = False
        self._first_rows = rows

    def _check_count(self, batches: int) -> None:
        if self.batches and batches != self.batches:
            raise ValueError(
                f"{self._argument} gave {self.batches} batches on one pass and {batches} on the "
                "next, as a generator does once it is spent. Pass a DataLoader or a list."
            )
        if not batches:
            raise ValueError(
                f"{self._argument} is empty: it gave no batch. Check its data set, and drop_last; "
                "or, if it wraps a generator that is spent, pass a DataLoader or a list."
            )
        self.batches = batches


def _check(constraints: Mapping[str, Constraint], inputs: object, cluster: object) -> None:
    if inputs is not None and not callable(inputs):
        raise TypeError(
            f"inputs must be a function, got {type(inputs).__name__}. It runs the model, "
            f"{_EXAMPLE}. With loader=, it takes a batch."
        )
    for name, constraint in constraints.items():
        if inputs is None and constraint._required:
            raise TypeError(
                f"constraint {name!r} takes {constraint._required}, but inputs is None. Pass a "
                f"function that computes them, {_EXAMPLE}."
            )
    if cluster is not None and not isinstance(cluster, str):
        raise TypeError(
            f"cluster must be the name of an input, got {type(cluster).__name__}. Let `inputs` "
            'return the labels under some name, and pass that, as in cluster="person".'
        )


def _check_loader(argument: str, loader: Any) -> None:
    if isinstance(loader, Iterator):
        raise ValueError(
            f"{argument} is a generator or an iterator, which is spent after one pass. Pass "
            "something that can be iterated more than once, such as a DataLoader or a list."
        )
    is_iterable = hasattr(loader, "__iter__") or hasattr(loader, "__getitem__")
    if loader is not None and not is_iterable:
        raise TypeError(f"{argument} must be a DataLoader or a list of batches, got {loader!r}.")
