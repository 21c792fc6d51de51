"""Passes over a sample of the training rows: to read the constraints and the loss, or to restore."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sdd._compat.hooks import own_global_hooks
from torch_sdd._finish.audit.evaluator import Evaluator
from torch_sdd._finish.audit.loop import Batch, BatchLoop
from torch_sdd._finish.restore.result import Restoration
from torch_sdd._finish.restore.run import attempt
from torch_sdd._finish.restore.scaled import ScaledBlocks
from torch_sdd._optimizer import ConstrainedOptimizer
from torch_sdd._rollback import swap
from torch_sdd.huggingface._position import Position, is_equality
from torch_sdd.huggingface._sample import Sample

_FIRST_ROWS = 128
_MOST_PASSES = 60  # Restoration takes about ten, and hundreds to give up on a bound out of reach.

Positions = dict[str, Position]


class Readers(NamedTuple):
    """The trainer's ways from rows to a loader, and from one of its batches to figures."""

    loader: Callable[[Any], Any]
    inputs: Callable[[Any], Mapping[str, Any]]
    loss: Callable[[Any], Tensor]


class TooManyPasses(RuntimeError):
    """Restoration has been stopped, and has put the weights back."""


class Survey:
    """Use it within `open`.

    Attributes:
        count: How many of the sample's rows it reads.
    """

    def __init__(self, optimizer: ConstrainedOptimizer, sample: Sample, readers: Readers) -> None:
        self._optimizer, self._sample, self._readers = optimizer, sample, readers
        self._lagrangian = optimizer._lagrangian
        self._pushed = {
            name
            for name, standing in self._lagrangian.standings().items()
            if standing.state.components.price.any()  # The force's long average.
        }
        self._take(_FIRST_ROWS)

    @contextmanager
    def open(self) -> Iterator[None]:
        with (
            own_global_hooks(),
            self._lagrangian.reader.input_checks.pooled(),
            self._optimizer._averaging.deployed(),
            torch.no_grad(),
        ):
            yield

    def read_enough(self) -> Positions:
        """Take as many rows from now on as it needs to place each constraint, or all there are."""
        while True:
            positions = self.read()
            factor = max(position.rows_wanted for position in positions.values())
            if factor <= 1 or self.count == self._sample.size:
                return positions
            self._take(max(factor, 2) * self.count)

    def read(self) -> Positions:
        lagrangian, unread = self._lagrangian, self._sample.share_unread(self.count)
        constraints = lagrangian.constraints
        loop = BatchLoop(constraints, self._readers.inputs, self._loader, lagrangian.ranks)
        with ExitStack() as stack:
            estimates = Evaluator(constraints, lagrangian.measure, loop, stack)(limits=unread > 0)
            return {n: Position.of(e, unread, n in self._pushed) for n, e in estimates.items()}

    def restore(self, positions: Positions) -> Restoration:
        """Move inside every bound on these rows, or change nothing."""
        lagrangian, left = self._lagrangian, _MOST_PASSES * len(self._loader)

        def inputs(batch: Any) -> Mapping[str, Any]:
            nonlocal left
            left -= 1
            if left < 0:
                raise TooManyPasses(f"{_MOST_PASSES} passes found no weights inside the bounds.")
            return self._readers.inputs(batch)

        with ExitStack() as stack:
            for name, constraint in lagrangian.constraints.items():
                if is_equality(constraint):
                    swap(stack, constraint, tol=positions[name].tol)
            return attempt(
                lagrangian.constraints,
                lagrangian.sweep,
                lagrangian.passes,
                inputs,
                0.0,
                loader=self._loader,
                read=lagrangian.measure,
            )

    def weights(self) -> ScaledBlocks:
        sweep = self._lagrangian.sweep
        return ScaledBlocks(sweep.base, sweep.operators, adapts=True)

    def loss(self) -> float:
        """The mean on the second half of the rows, which `loss_gradient` has not seen."""
        losses: list[float] = []
        rows = self._each_loss(
            self.count // 2, self.count, lambda loss: losses.append(float(loss)), grad=False
        )
        return math.fsum(self._lagrangian.ranks.gather(math.fsum(losses))) / rows

    def loss_gradient(self, weights: ScaledBlocks) -> Tensor:
        """That of the mean on the first half of the rows."""
        total = torch.zeros(weights.size, dtype=weights.dtype, device=weights.params[0].device)

        def add(k: int, gradient: Tensor) -> None:
            total[weights.starts[k] : weights.starts[k + 1]] += gradient.reshape(-1).to(total)

        def use(loss: Tensor) -> None:
            weights.jacobian(loss, self._lagrangian.passes).stream(torch.ones_like(loss), add)

        rows = self._each_loss(0, self.count // 2, use, grad=True)
        return self._lagrangian.ranks.sum(total).div_(rows)

    def _take(self, count: float) -> None:
        self.count = math.ceil(min(count, self._sample.size))
        self._loader = self._readers.loader(self._sample.rows(0, self.count))

    def _each_loss(self, start: int, stop: int, use: Callable[[Tensor], None], grad: bool) -> int:
        """Call `use` with each batch's loss times its rows. Returns the rows on all ranks."""
        readers, ranks, counts = self._readers, self._lagrangian.ranks, []

        def visit(batch: Batch) -> None:
            counts.append(1 if batch.rows is None else batch.rows)
            use(counts[-1] * batch.inputs["loss"].mean())

        loader = readers.loader(self._sample.rows(start, stop))
        loop = BatchLoop({}, lambda batch: {"loss": readers.loss(batch)}, loader, ranks)
        loop.run(visit, grad=grad)
        return sum(ranks.gather(sum(counts)))
