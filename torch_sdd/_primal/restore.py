"""Moving the weights onto the constraints."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch_sdd._constraints.declare import Constraint
from torch_sdd._constraints.pooling import Ranks


@dataclass(frozen=True)
class Restoration:
    """What `restore_feasibility` did."""

    success: bool


def restore_feasibility(
    constraints: Mapping[str, Constraint],
    groups: list[dict[str, Any]],
    inputs: Callable[[], Mapping[str, Any]] | None,
    tol: float,
    ranks: Ranks,
) -> Restoration:
    raise NotImplementedError
