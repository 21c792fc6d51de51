"""The processes of a torch.distributed job."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_CAN_DISTRIBUTE = dist.is_available()


class Ranks:
    """The processes that train one model together."""

    def __init__(self, group: Any) -> None:
        valid = group is None or group is False
        if not valid and not (_CAN_DISTRIBUTE and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                f"process_group must be a torch.distributed group, None or False, got {group!r}."
            )
        self.group = group

    @property
    def count(self) -> int:
        # Looked up on each use: frameworks may start the default group after the optimizer.
        if self.group is False or not (_CAN_DISTRIBUTE and dist.is_initialized()):
            return 1
        return dist.get_world_size(self.group)

    def sum(self, tensor: Tensor) -> Tensor:
        """Add `tensor` up over the ranks, in place."""
        if self.count > 1:
            dist.all_reduce(tensor, group=self.group)
        return tensor

    def mean(self, figures: list[float], device: torch.device) -> list[float]:
        """Each figure's mean over the ranks, by which all of them can then decide alike."""
        if self.count == 1:
            return figures
        # Every rank must send one type from one kind of device, and not all have float64.
        dtype = torch.float64 if device.type in ("cpu", "cuda") else torch.float32
        totals = self.sum(torch.tensor(figures, dtype=dtype, device=device)).tolist()
        return [total / self.count for total in totals]

    def gather(self, own: Any) -> list[Any]:
        """Each rank's small Python object."""
        found = [own] * self.count
        if self.count > 1:
            dist.all_gather_object(found, own, group=self.group)
        return found

    def check_agreement(self, values: dict[str, Tensor]) -> None:
        """Gradients added inside `step` come after DDP's reduction, so must be equal already."""
        own = {}
        for name, value in values.items():
            flat = value.detach().reshape(-1).cpu()
            marks = 2 + torch.arange(len(flat)).to(flat).cos()
            own[name] = float(flat @ marks), float(flat.abs().sum()), torch.finfo(flat.dtype).eps
        found = self.gather(own)
        for name in sorted({name for rank in found for name in rank}):
            sums, sizes, eps = zip(*(rank.get(name, (0, 0, 0)) for rank in found), strict=True)
            # False for NaN, which the step skips.
            if max(sums) - min(sums) > 1e-4 * max(sizes) + 16 * max(eps):
                raise RuntimeError(
                    f"constraint {name!r} has different values on different ranks, and step() "
                    "comes too late for its gradient to be averaged. Call "
                    "opt.augment(loss).backward(), or pass process_group=False if the ranks "
                    "train separate models."
                )
