"""Controls that work in stages, for problems whose every evaluation is exact."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from torch_sdd._constraints.observation import Reading
from torch_sdd._dual.control import FixedControl
from torch_sdd._dual.track import Track


class StagedControl(FixedControl):
    """Automatic mode under a line search or LBFGS."""

    mode = "automatic, full batch"

    def __init__(self, *settings: Any, anchored: bool) -> None:
        super().__init__(*settings)
        self.anchored = anchored


def after_step(
    tracks: Mapping[str, Track],
    readings: Mapping[str, Reading],
    stationarity: list[list[Tensor]],
    steps: int,
    memory: dict[str, Any],
    restore: Callable[[float], bool],
) -> None:
    """End a stage, where one is due, by replacing the tracks' states."""
