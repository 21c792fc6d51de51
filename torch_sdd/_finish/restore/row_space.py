"""A Gauss-Newton step for many weights, worked out in as many dimensions as J has rows.

The shortest step is a combination of those rows. With JJᵀ = L Lᵀ, the step Jᵀ L⁺ᵀ z has the length
of z and changes h by L z. So the solver works on z, and one vector of weights is made at the end.

Where J is not stored, JJᵀ comes from a count sketch: each row's entries get random signs, and are
added up into `_WIDTH` bins. That keeps the rows' inner products to about 1% of their lengths'
product. The step itself then takes one more pass.
"""

from collections.abc import Iterable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_sdd._finish.restore.scaled import ScaledBlocks
from torch_sdd._host import in_float64, quietly, ratio, to_device

_WIDTH = 8191  # A prime, so that no column of a weight matrix falls into a single bin.


class Sketch:
    """A linear map from a vector of weights to a short one, which is the same on every rank."""

    width = _WIDTH

    def __init__(self, weights: ScaledBlocks, device: torch.device) -> None:
        self._weights, size = weights, weights.piece_size
        generator = torch.Generator().manual_seed(0)
        # Each piece reads its signs from another place in one table.
        bits = torch.randint(2, (2 * size,), generator=generator, dtype=torch.int8, device="cpu")
        self._signs = (2 * bits - 1).to(device)
        pieces = (weights.size // size + 1,)
        self._offsets = torch.randint(size, pieces, generator=generator, device="cpu").tolist()

    def add(self, bins: Tensor, start: int, values: Tensor) -> None:
        """Add to `bins` the sketch of `values`, times the scale. They are entries from `start`."""
        for span in self._weights.pieces(start, start + len(values)):
            piece, place = divmod(span.start, self._weights.piece_size)
            part = values[span.start - start : span.stop - start]
            part = part * self._signs[self._offsets[piece] + place :][: len(part)]
            self._weights.times_scale_(part, span.start)
            bins += F.pad(part, (span.start % _WIDTH, -span.stop % _WIDTH)).view(-1, _WIDTH).sum(0)


class RowSpace:
    """Orthonormal coordinates z for the span of J's rows. `pieces` are J's columns, or its sketch.

    Attributes:
        norms: The length of each row.
        size: The number of coordinates.
    """

    @quietly
    def __init__(self, pieces: Iterable[Tensor], like: Tensor) -> None:
        gram = np.sum([in_float64(piece @ piece.T) for piece in pieces], 0)
        gram = np.where(np.isfinite(gram).all(), gram, 0.0)
        norms = np.sqrt(gram.diagonal())
        # Rows of unit length, so that rounding is judged alike whatever the constraints' units.
        values, vectors = np.linalg.eigh(ratio(gram, np.outer(norms, norms)))
        kept = values > 10 * torch.finfo(like.dtype).eps * values.max()
        roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
        self._factor = to_device(norms[:, None] * vectors * roots, like)
        self._inverse = to_device(ratio(vectors / roots, norms[:, None]), like)
        self.norms, self.size = to_device(norms, like), len(roots)

    def jvp(self, z: Tensor) -> Tensor:
        return self._factor @ z

    def vjp(self, force: Tensor) -> Tensor:
        return force @ self._factor

    def force_for(self, z: Tensor) -> Tensor:
        """The v for which Jᵀv is the step with these coordinates."""
        return self._inverse @ z
