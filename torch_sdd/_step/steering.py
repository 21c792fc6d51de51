"""Shows the line search the linearised constraints, and lets its model set their duals."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sdd._arrays import Array, on_host
from torch_sdd._control.staged import Staged
from torch_sdd._problem.regions import NonPositive, Zero
from torch_sdd._search.flat import FlatBlocks
from torch_sdd._search.jacobian import Hessians, Jacobians
from torch_sdd._search.model import Linearised
from torch_sdd._step.pack import Pack, Packed, Proposal
from torch_sdd._step.pending import Batch


class Steering:
    """Takes the derivatives, of which it keeps only what saves work.

    Attributes:
        loss: Gives f with its graph. `solve` sets it, since it keeps and tests the graphs.
    """

    def __init__(self) -> None:
        self.is_allowed = True
        self.loss: Callable[[], Tensor] | None = None
        self._takers: tuple[Jacobians, Hessians] | None = None

    def derivatives(
        self, groups: list[dict[str, Any]], pack: Pack, proposal: Proposal, value: Tensor
    ) -> tuple[Array, Callable[[Array], Array | None]] | None:
        """∇h, and a function for the Lagrangian's Hessian; None where no model can be had."""
        weights = FlatBlocks(groups, precise=True)
        if not (self.is_allowed and weights.is_box and _can_be_steered(pack, proposal)):
            return None
        shape = len(value), sum(block.size for block in weights.blocks)
        if self._takers is None or self._takers[0].shape != shape:
            self._takers = Jacobians(shape), Hessians(shape[1])
        jacobian = self._takers[0].of(value, weights, is_sturdy=self.loss is not None)
        if jacobian is None:
            return None
        if self.loss is None:
            return jacobian, lambda multiplier: None
        return jacobian, partial(self._takers[1].of, self.loss(), value, weights)


def _can_be_steered(pack: Pack, proposal: Proposal) -> bool:
    """Whether the anchor is free, and every component is an equality or inequality read in full."""
    controller, reading = pack.controller, proposal.reading
    return (
        isinstance(controller, Staged)
        and controller.anchored
        and reading.weight is None
        and reading.indices is None
        and all(type(c._region) in (Zero, NonPositive) for c in pack.constraints.values())
    )


def linearised(batches: Callable[[], list[Batch]], value: Tensor) -> Linearised | None:
    """None unless the closure's `value` is that of one batch, whose Jacobian was taken."""
    *others, batch = batches()
    if others or batch.jacobian is None or batch.total is None or value != batch.total:
        return None
    ((pack, proposal),), (jacobian, hessian) = batch.proposals.items(), batch.jacobian
    controller, sample, loss = pack.controller, proposal.sample, batch.loss
    assert isinstance(controller, Staged) and loss is not None
    one_sided = np.zeros(len(sample.level), bool)
    for name, span in proposal.spans.items():
        one_sided[span] = isinstance(pack.constraints[name]._region, NonPositive)

    def steer(*arrays: Array) -> float:
        assert pack.packed is not None
        given = torch.from_numpy(np.stack(arrays)).to(sample.level.dtype).to(sample.level.device)
        state = controller.steer(pack.packed.state, *given)
        pack.packed = Packed(pack.packed.layout, state)
        penalty = controller.duals(state.rows, state.shared).penalty(sample)
        return float(loss + penalty.to(loss.device))

    def latest() -> Array:
        return on_host(batches()[-1].proposals.get(pack, proposal).sample.level)

    level, force, anchor = map(on_host, (sample.level, proposal.force, proposal.view.rows.anchor))
    settings = controller.strength, controller.tol
    return Linearised(jacobian, level, one_sided, force, anchor, *settings, steer, latest, hessian)
