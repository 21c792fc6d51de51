"""Passes over a sample of the training rows: to read the constraints or the loss, or to restore."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sdd._compat.hooks import own_global_hooks
from torch_sdd._finish.audit.evaluator import Evaluator
from torch_sdd._finish.audit.loop import Batch, BatchLoop
from torch_sdd._finish.restore.linearise import Linearisation
from torch_sdd._finish.restore.run import attempt
from torch_sdd._finish.restore.scaled import ScaledBlocks
from torch_sdd._finish.restore.search import sharpened
from torch_sdd._host import to_device
from torch_sdd._optimizer import ConstrainedOptimizer
from torch_sdd._rollback import swap
from torch_sdd.huggingface._position import Position, is_equality
from torch_sdd.huggingface._sample import Sample

_FIRST_ROWS = 64
_MOST_PASSES = 60  # Restoration takes about ten, and hundreds to give up on a bound out of reach.
_SHARPNESS = 4.0  # As in restoration: a small move changes only the decisions near the boundary.
_AGAIN = 2.0  # The standard errors that call for a second move: the first fitted its sample's.

Positions = dict[str, Position]


class Readers(NamedTuple):
    """The trainer's ways from rows to a loader, and from one of its batches to figures."""

    loader: Callable[[Any], Any]
    inputs: Callable[[Any], Mapping[str, Any]]
    loss: Callable[[Any], Tensor]


class _TooManyPasses(RuntimeError):
    """It stops a restoration, which puts the weights back."""


class Survey:
    """Use it within `open`.

    Attributes:
        count: How many of the sample's rows it reads.
        positions: The constraints at the latest reading.
    """

    def __init__(
        self, optimizer: ConstrainedOptimizer, sample: Sample, readers: Readers, progress: bool
    ) -> None:
        self._optimizer, self._sample, self._readers = optimizer, sample, readers
        self._lagrangian, self._progress = optimizer._lagrangian, progress
        self._prices = {  # The force's long average, for each constraint that has had any.
            name: price
            for name, standing in self._lagrangian.standings().items()
            if (price := standing.controller.price(standing.state)).any()
        }
        self._errors_allowed = 1.0
        self.positions: Positions = {}

    @contextmanager
    def open(self) -> Iterator[None]:
        """It begins by taking as many rows as it needs to place each constraint, or all it may."""
        with (
            own_global_hooks(),
            self._lagrangian.reader.input_checks.pooled(),
            self._optimizer._averaging.deployed(),
            torch.no_grad(),
        ):
            self._read_first(_FIRST_ROWS)
            while self.count < self._sample.size:
                factor = max(position.rows_wanted for position in self.positions.values())
                if factor <= 1:
                    break
                self._read_first(max(factor, 2) * self.count)
            yield

    def read(self) -> Positions:
        unread = self._sample.share_unread(self.count)
        scale = self._errors_allowed * math.sqrt(unread)
        with ExitStack() as stack:
            found = self._evaluator(stack)(limits=unread > 0)
            self.positions = {n: Position.of(e, scale, n in self._prices) for n, e in found.items()}
        return self.positions

    def read_other_rows(self) -> None:
        """A restoration may have fitted its own rows and no others."""
        self._sample.skip(self.count)
        self._errors_allowed = _AGAIN
        self._read_first(self.count)

    def restore(self) -> str:
        """Move inside every bound on these rows, and return ""; or change nothing, and say why."""
        lagrangian, left = self._lagrangian, _MOST_PASSES * len(self._loader)

        def inputs(batch: Any) -> Mapping[str, Any]:
            nonlocal left
            left -= 1
            if left < 0:
                raise _TooManyPasses
            return self._readers.inputs(batch)

        with ExitStack() as stack, suppress(_TooManyPasses):
            for name, constraint in lagrangian.constraints.items():
                if is_equality(constraint):
                    swap(stack, constraint, tol=self.positions[name].tol)
            done = attempt(
                lagrangian.constraints,
                lagrangian.sweep,
                lagrangian.passes,
                inputs,
                0.0,
                loader=self._loader,
                progress=self._progress,
                read=lagrangian.measure,
            )
            return "" if done else f"Restoration failed. {done.message}"
        return (
            f"{_MOST_PASSES} passes over them found no weights inside the bounds. Train for "
            "longer, or loosen the bound."
        )

    def weights(self) -> ScaledBlocks:
        """Unscaled: Adam's moments would hold still just the weights that the force has moved."""
        sweep = self._lagrangian.sweep
        return ScaledBlocks(sweep.base, sweep.operators, adapts=False)

    def ascent(self, name: str, weights: ScaledBlocks) -> Tensor | None:
        """A move against training's push, which to first order raises h by 1; None if none does."""
        price, lagrangian = self._prices[name], self._lagrangian
        weights.free = weights.outside_penalties_zeros(weights.read())
        with ExitStack() as stack:
            stack.enter_context(sharpened(lagrangian.constraints, _SHARPNESS))
            at = Linearisation(self._evaluator(stack), weights, lagrangian.passes, None)
            force = torch.zeros_like(at.h)
            if force[at.spans[name]].numel() != price.size:
                return None  # Its components are a batch's rows.
            force[at.spans[name]] = to_device(price / abs(price).max(), force)
            gradient = at.vjp(force)
        slope = float(gradient @ gradient)
        return weights.times_scale_(gradient).div_(slope) if 0 < slope < math.inf else None

    def loss(self) -> float:
        """The mean of the batches' losses, each weighted by its rows."""
        total, rows, ranks = 0.0, 0, self._lagrangian.ranks

        def visit(batch: Batch) -> None:
            nonlocal total, rows
            count = 1 if batch.rows is None else batch.rows
            total, rows = total + count * float(batch.inputs["loss"].mean()), rows + count

        BatchLoop({}, lambda x: {"loss": self._readers.loss(x)}, self._loader, ranks).run(visit)
        return sum(ranks.gather(total)) / sum(ranks.gather(rows))

    def _evaluator(self, stack: ExitStack) -> Evaluator:
        lagrangian = self._lagrangian
        constraints = lagrangian.constraints
        loop = BatchLoop(constraints, self._readers.inputs, self._loader, lagrangian.ranks)
        return Evaluator(constraints, lagrangian.measure, loop, stack)

    def _read_first(self, count: float) -> None:
        self.count = math.ceil(min(count, self._sample.size))
        self._loader = self._readers.loader(self._sample.rows(self.count))
        self.read()
