"""A copy of the weights and the base optimizer's state, for steps that can fail halfway."""

from typing import Any

import torch
from torch.optim import Optimizer

from torch_sdd._trees import map_tensors


def cloned(tree: Any) -> Any:
    """Nested lists and dicts, with every container and tensor copied."""
    return map_tensors(lambda tensor: tensor.detach().clone(), tree)


class Backup:
    def __init__(self, base: Optimizer) -> None:
        self._base = base
        params = [p for group in base.param_groups for p in group["params"] if p.requires_grad]
        self._weights = {p: p.detach().clone() for p in params}
        self._state = {p: cloned(dict(state)) for p, state in base.state.items()}
        self._lrs = [(group, group["lr"]) for group in base.param_groups if "lr" in group]

    @torch.no_grad()
    def restore(self) -> None:
        for p, weights in self._weights.items():
            p.copy_(weights)
        self._base.state.clear()
        self._base.state.update(self._state)
        for group, lr in self._lrs:
            group["lr"] = lr
