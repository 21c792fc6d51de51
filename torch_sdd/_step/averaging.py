"""Bases that train at one point and are evaluated at another, as schedule-free ones are."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sdd._search.flat import FlatBlocks


class Averaging:
    """A prox keeps the training point in its set, but the average may lie a little outside."""

    def __init__(self, base: Optimizer) -> None:
        self._base = base
        self._moved: list[tuple[FlatBlocks, Tensor]] | None = None  # None while training.

    @contextmanager
    def deployed(self) -> Iterator[None]:
        """The average meanwhile. If that is left as it was, so are the training weights."""
        if not self._base.param_groups[0].get("train_mode"):
            yield
            return
        params = [p for group in self._base.param_groups for p in group["params"]]
        training = [p.detach().clone() for p in params]
        self.eval()
        average = [p.detach().clone() for p in params]
        try:
            yield
        finally:
            is_unchanged = all(map(torch.equal, params, average))
            self.train()
            for p, weights in zip(params, training, strict=True) if is_unchanged else ():
                p.detach().copy_(weights)

    @torch.no_grad()
    def eval(self) -> None:
        """Switch the weights to the base's average, inside each block's set."""
        self._base.eval()  # type: ignore[attr-defined]
        if self._moved is not None:
            return
        self._moved = []
        for group in self._base.param_groups:
            if (
                group.get("prox") is not None
                and (block := FlatBlocks([group])).has_sets
                and block.params
            ):
                average = block.read()
                block.write(block.project(average))
                self._moved.append((block, average - block.read()))

    @torch.no_grad()
    def train(self) -> None:
        """Switch back, as if the projection had not been."""
        for block, shift in self._moved or ():
            block.write(block.read() + shift)
        self._moved = None
        self._base.train()  # type: ignore[attr-defined]
