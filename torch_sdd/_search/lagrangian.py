"""The curvature of f + λ·h for a step's model: by L-BFGS, or exact where that foretells better.

The comparison also rejects a Hessian that is wrong, as that of a function whose backward pass
is not itself differentiable would be.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from torch_sdd._arrays import Array
from torch_sdd._search import curvature
from torch_sdd._search.saddle import CROWDED, Curvature

_DAMPED = 0.2  # The share of its curvature that B keeps along a step that showed none.
_LEAST_SHIFT = 1e-12


def learnt(memory: dict[str, Any], scale: float, units: Array) -> Curvature:
    """B as the pairs in `memory` make it from `scale` · I, for weights measured in `units`."""
    return Curvature(scale, None, *curvature.terms(memory, scale, units))


def learn(
    memory: dict[str, Any], old: Curvature, move: Array, change: Array, units: Array, like: Tensor
) -> Curvature:
    """Add a pair. Powell's damping keeps B positive where the Lagrangian is not convex."""
    expected = old.scale * old.times(move)
    bend, found = float(move @ expected), float(move @ change)
    is_convex = found > max(1e-3 * np.linalg.norm(move) * np.linalg.norm(change), 1e-4 * bend)
    if not is_convex and found < _DAMPED * bend:
        kept = (1 - _DAMPED) * bend / (bend - found)
        change = kept * change + (1 - kept) * expected
    pair = (
        torch.from_numpy(v).to(like.dtype).to(like.device) for v in (move * units, change / units)
    )
    if not curvature.remember(memory, *pair):
        return old
    return learnt(memory, math.sqrt((change @ change) / (move @ move)), units)


def exact(
    hessian: Array, equalities: Array, stiffness: float, least: float
) -> tuple[Curvature, float] | None:
    """H + τI and τ, for a τ ≥ `least` that makes it convex under the equalities' penalty."""
    size = float(abs(hessian).sum(1).mean())
    if not 0 < size < math.inf:
        return None
    rows, identity = sparse.csr_array(equalities), sparse.identity(hessian.shape[0])
    rows = rows[np.diff(rows.indptr) <= CROWDED]  # The square of a long row would be dense.
    weight = min(stiffness / size, 1e11)  # Any more would drown H in rounding.
    stiffened = (hessian + hessian.T) / (2 * size) + weight * (rows.T @ rows)
    shift, rounding = max(least / size, _LEAST_SHIFT), 1e-15 * max(weight, 1e6)
    while not _is_positive(stiffened + (shift + rounding) * identity):
        shift = 10 * max(shift, rounding)
        if shift > 1e3:
            return None
    base = (hessian / size + shift * identity) / (1 + shift)
    none = np.zeros((0, hessian.shape[0]))
    return Curvature(size * (1 + shift), sparse.csr_array(base), none, np.zeros(0)), size * shift


def _is_positive(matrix: Array) -> bool:
    """Elimination along the diagonal gives pivots with the signs of the eigenvalues."""
    try:
        found = splu(sparse.csc_array(matrix), diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((found.U.diagonal() > 0).all() and (found.perm_r == found.perm_c).all())
