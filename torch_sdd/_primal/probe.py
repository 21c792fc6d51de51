"""Extra backward passes that tell automatic mode the scale of the problem."""

from functools import cached_property

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sdd._constraints.pooling import Pooled, Ranks
from torch_sdd._primal import gradient_norms, graph, metric
from torch_sdd._sharding import is_sharded, laid_out_like, whole

# Adam's denominator is near 0 for a weight that has had no gradient yet, but will not stay so
# once the constraint pushes on it. A push of this share of |∇f| is assumed.
_LEAST_PUSH = 0.1
_LEAST_OVERLAP = 1e-3  # A loss that never touches the constraint's weights still sets a scale.


def allow_under_compile() -> None:
    """Keep `torch.compile` from reusing saved activations, which a second backward needs."""
    torch._functorch.config.donated_buffer = False


class Prober:
    """Probes on one batch. With `loss` None, `.grad` already holds the loss's gradient.

    `fresh` says that the base's state is a placeholder, which tells nothing of its steps.
    """

    def __init__(
        self, base: Optimizer, ranks: Ranks, peak_lrs: list[float], loss: Tensor | None, fresh: bool
    ) -> None:
        self._base = base
        self._ranks = ranks
        self._params = graph.trainable(base)
        top = max(peak_lrs)
        self._blocks = {
            p: (group, lr / top if top > 0 else 1.0)
            for group, lr in zip(base.param_groups, peak_lrs, strict=True)
            for p in group["params"]
        }
        self._fresh = fresh
        self._sharded = any(map(is_sharded, self._params))
        self._loss = loss

    @cached_property
    def _objective_parts(self) -> dict[int, Tensor]:
        if self._loss is None:
            return _lengths([p.grad for p in self._params])
        return _lengths(self._gradients(self._loss, None))

    def __call__(self, value: Tensor, pooled: Pooled, directions: list[Tensor]) -> Tensor:
        """For each direction d, the row (|∇f|, |J|, gain, overlap), with J = ∇<d, value>.

        The gain is how far <d, value> moves in a step under a steady unit force, per unit of
        the largest learning rate. The overlap, up to 1, is how far ∇f and J lie in the same
        parameter tensors.
        """
        # First, so that its gradients are freed before the next ones are taken.
        objective_parts, rows = self._objective_parts, []
        objective = gradient_norms.total(list(objective_parts.values())).to(value)
        for direction in directions:
            grads = self._constraint_gradients(value, pooled.to_local(direction))
            parts = _lengths(grads)
            length = gradient_norms.total(list(parts.values())).to(value)
            both = [(parts[k] * objective_parts[k]).sqrt() for k in parts if k in objective_parts]
            overlap = gradient_norms.total(both).to(value).square() / length / objective
            overlap = overlap.nan_to_num(1.0).clamp(min=_LEAST_OVERLAP)
            push = _LEAST_PUSH * torch.where(objective > 0, overlap * objective / length, 1.0)
            gain, partial_sums = torch.zeros_like(length), []
            for k, p in enumerate(self._params):
                grad, grads[k] = grads[k], None  # Frees each gradient once it is used.
                if grad is not None and is_sharded(p):
                    partial_sums.append(self._gain(p, grad, push))
                elif grad is not None:
                    gain = gain + self._gain(p, grad, push).to(value)
            if partial_sums:  # They share one collective.
                gain = gain + whole(torch.stack(partial_sums)).sum().to(value)
            rows.append(torch.stack([objective, length, gain, overlap]))
        table = torch.stack(rows)
        if self._ranks.count > 1:
            table = self._ranks.sum(table.nan_to_num(0.0, 0.0).square()).div(self._ranks.count)
            return table.sqrt()
        return table

    def _gain(self, param: Tensor, grad: Tensor, push: Tensor) -> Tensor:
        group, share = self._blocks[param]
        size = (grad.to_dense() if grad.is_sparse else grad).abs()
        size = laid_out_like(size.float() if size.element_size() < 4 else size, param)
        unit = metric.unit_step(self._base, group, param)
        if not metric.is_adaptive(self._base):
            return size.square_().sum() * share * (1.0 if unit is None else unit)
        force = push.item() if is_sharded(size) else push.to(size.device)
        if unit is None or self._fresh:
            return size.sum() * share / force
        # J² / (D + push·|J|), arranged to need no further temporary of the parameter's size.
        reach = size * unit if not isinstance(unit, Tensor) else unit.to(size.dtype).mul_(size)
        reach = reach.reciprocal_().add_(force)
        return size.div_(reach).sum() * share

    def _constraint_gradients(self, value: Tensor, direction: Tensor) -> list[Tensor | None]:
        if not self._sharded or self._loss is None:
            return self._gradients(value, direction)
        # Going through the loss as well gives every rank the same FSDP2 collectives, even one
        # whose value has no graph, and reduces what reaches the unsharded weights directly.
        with torch.enable_grad():
            return self._gradients((value * direction).sum() + 0 * self._loss, None)

    def _gradients(self, output: Tensor, direction: Tensor | None) -> list[Tensor | None]:
        opaque = graph.is_opaque(output, self._params)
        if opaque and self._ranks.count > 1 and not self._sharded:
            raise RuntimeError(
                "automatic mode needs extra backward passes, which DDP cannot take through "
                "reentrant activation checkpointing. Pass use_reentrant=False, or give rho."
            )
        if graph.is_single_use(output):
            raise RuntimeError(
                "automatic mode needs extra backward passes, but the model was compiled to allow "
                "only one. Create the ConstrainedOptimizer before the compiled model first runs, "
                "or call torch.compiler.reset()."
            )
        return graph.gradients(output, direction, self._params, opaque=opaque)


def _lengths(grads: list[Tensor | None]) -> dict[int, Tensor]:
    """The norm of each gradient that exists, by its position."""
    present = {k: grad for k, grad in enumerate(grads) if grad is not None}
    return dict(zip(present, gradient_norms.norms(list(present.values())), strict=True))
