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
from torch_sdd._finish.restore.run import attempt
from torch_sdd._finish.restore.scaled import ScaledBlocks
from torch_sdd._optimizer import ConstrainedOptimizer
from torch_sdd._rollback import swap
from torch_sdd.huggingface._position import Position, is_equality
from torch_sdd.huggingface._sample import Sample

_FIRST_ROWS = 64
_MOST_PASSES = 60  # Restoration takes about ten, and hundreds to give up on a bound out of reach.
_AGAIN = (
    2.0  # After one move has fitted a sample's error, a second needs so many of the next one's.
)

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
        self._pushed = {
            name
            for name, standing in self._lagrangian.standings().items()
            if standing.state.components.price.any()  # The force's long average.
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
        lagrangian, unread = self._lagrangian, self._sample.share_unread(self.count)
        constraints, scale = lagrangian.constraints, self._errors_allowed * math.sqrt(unread)
        loop = BatchLoop(constraints, self._readers.inputs, self._loader, lagrangian.ranks)
        with ExitStack() as stack:
            found = Evaluator(constraints, lagrangian.measure, loop, stack)(limits=unread > 0)
            self.positions = {n: Position.of(e, scale, n in self._pushed) for n, e in found.items()}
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

    def _read_first(self, count: float) -> None:
        self.count = math.ceil(min(count, self._sample.size))
        self._loader = self._readers.loader(self._sample.rows(0, self.count))
        self.read()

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
