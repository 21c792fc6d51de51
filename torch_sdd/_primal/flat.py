"""Blocks of weights seen as one vector."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torch_sdd._primal import proximal
from torch_sdd._sharding import laid_out_like, whole
from torch_sdd.prox._operator import Operator


class FlatBlocks:
    """The trainable weights of some groups, joined in float32 or better."""

    def __init__(self, groups: Sequence[dict[str, Any]]) -> None:
        self.blocks = [[p for p in group["params"] if p.requires_grad] for group in groups]
        self.operators = [proximal.operator_of(group) for group in groups]
        self.params: list[Tensor] = [p for block in self.blocks for p in block]
        self.sizes = [sum(p.numel() for p in block) for block in self.blocks]
        dtypes = [p.dtype for p in self.params]
        self.dtype = reduce(torch.promote_types, dtypes, torch.float32)
        self.eps = max((torch.finfo(dtype).eps for dtype in dtypes), default=0.0)

    def join(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """A new vector from one tensor per parameter. None stands for zeros."""
        parts = []
        for tensor, p in zip(tensors, self.params, strict=True):
            part = whole(torch.zeros_like(p) if tensor is None else tensor.detach())
            part = part.to_dense() if part.is_sparse else part
            parts.append(part.reshape(-1).to(self.params[0].device, self.dtype))
        return torch.cat(parts)

    def read(self) -> Tensor:
        return self.join(self.params)

    def gradient(self) -> Tensor:
        return self.join([p.grad for p in self.params])

    @torch.no_grad()
    def write(self, vector: Tensor) -> None:
        for p, part in zip(self.params, _shaped(vector, self.params), strict=True):
            p.copy_(laid_out_like(part.to(p.device), p))

    def split(self, vector: Tensor) -> list[Tensor]:
        """`vector` as one tensor per parameter."""
        parts = zip(self.params, _shaped(vector, self.params), strict=True)
        return [laid_out_like(part.to(p.device, p.dtype), p) for p, part in parts]

    def by_block(self, vector: Tensor) -> Iterator[tuple[Operator | None, Tensor, list[Tensor]]]:
        """Each block's operator, its part of `vector`, and that part in the weights' shapes."""
        parts = vector.split(self.sizes)
        for operator, part, block in zip(self.operators, parts, self.blocks, strict=True):
            yield operator, part, [] if operator is None else _shaped(part, block)

    def prox(self, vector: Tensor, step: float) -> Tensor:
        """Each block's prox at its part of `vector`."""
        parts = []
        for operator, part, tensors in self.by_block(vector):
            moved = [part] if operator is None else proximal.apply(operator, tensors, step)
            parts += [tensor.reshape(-1) for tensor in moved]
        return torch.cat(parts)

    def regulariser(self, vector: Tensor) -> float:
        """Σ g_i at `vector`, leaving out the sets."""
        return sum(
            float(proximal.block_value(operator, tensors))
            for operator, _, tensors in self.by_block(vector)
            if operator is not None and not operator.is_set
        )


def _shaped(vector: Tensor, params: Sequence[Tensor]) -> list[Tensor]:
    parts = vector.split([p.numel() for p in params]) if params else ()
    return [part.view(p.shape) for part, p in zip(parts, params, strict=True)]
