"""A limited-memory BFGS model B of the Hessian, which can be solved on a subset of weights."""

from typing import Any

import torch
from torch import Tensor

_FEWEST, _MOST = 8, 40
_ENTRIES = 1 << 18  # Between those limits, the number of pairs times the number of weights.


def forget(memory: dict[str, Any]) -> None:
    for key in ("moves", "changes"):
        memory.pop(key, None)


def remember(memory: dict[str, Any], move: Tensor, change: Tensor) -> None:
    """Record that the gradient changed by `change` over `move`, if that shows convexity."""
    product = float(move @ change)
    if not product > 1e-10 * float(move.norm() * change.norm()):
        return
    kept = min(max(_ENTRIES // len(move), _FEWEST), _MOST, 4 * len(move)) - 1
    for key, row in (("moves", move), ("changes", change)):
        # Scaled so that every pair has <s, y> = 1.
        row = row[None] / product**0.5
        memory[key] = torch.cat([memory[key][-kept:].to(row), row]) if key in memory else row


def newton(memory: dict[str, Any], slope: Tensor, free: Tensor | None, fixed: Tensor) -> Tensor:
    """The d that minimises <slope, d> + ½ dᵀBd, and equals `fixed` outside `free`.

    In compact form B = σI - W M Wᵀ with W = [Y, σS], so the Woodbury identity leaves one
    system with two unknowns per pair.
    """
    moves, changes = memory["moves"].to(slope), memory["changes"].to(slope)
    sigma = changes[-1] @ changes[-1]
    moves, changes = moves * sigma.sqrt(), changes / sigma.sqrt()
    plain = -slope / sigma
    cross = -(moves @ changes.T).triu()
    held = torch.zeros_like(cross)
    loose_moves, loose_changes = moves, changes
    if free is not None:
        plain = torch.where(free, plain, fixed)
        loose_moves, loose_changes = moves * free, changes * free
        stuck = moves - loose_moves
        cross, held = cross + stuck @ changes.T, stuck @ stuck.T
    corner = -loose_changes @ loose_changes.T
    corner.diagonal().sub_(1)
    system = torch.cat([torch.cat([corner, cross.T], 1), torch.cat([cross, held], 1)])
    solution, _ = torch.linalg.solve_ex(system, torch.cat([changes @ plain, moves @ plain]))
    first, second = solution.chunk(2)
    return plain + first @ loose_changes + second @ loose_moves
