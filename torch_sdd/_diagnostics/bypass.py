"""Notices a training stack that goes around the optimizer, so that constraints have no effect."""

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sdd import _checks
from torch_sdd._autodiff.motion import sample
from torch_sdd._compat import torch_private
from torch_sdd._tensors import shapes, trainable
from torch_sdd.prox._block import is_elementwise
from torch_sdd.prox._registry import Operators

_SAMPLE = 64  # About how many entries of each tensor are compared.
_PATIENCE = 8  # Calls of `augment` with no step, before the weights are looked at.
_EARLY = 64  # Wrappers are put on at the start, so only steps before this one are watched.


class Bypass:
    """Its checks read from the device, and so come at steps, or calls, 1, 2, 4, 8, ... only."""

    def __init__(self, base: Optimizer, operators: Operators) -> None:
        self._base, self._operators = base, operators
        self._shapes = [shapes(group) for group in base.param_groups]
        self._calls = 0
        self._weights: list[Tensor] = []
        self._gradients: list[tuple[Tensor, Tensor, Tensor]] = []
        self._warned = False

    def on_augment(self, total: Tensor, steps: int, starts_over: bool) -> None:
        """`starts_over` says that the last batch had its backward, and that no others wait."""
        self._calls = self._calls + 1 if starts_over else 0
        if self._calls >= _PATIENCE - 2:
            self._check_is_stepped()
        if _is_watched(steps) and not self._warned and total.grad_fn is not None:
            total.grad_fn.register_prehook(
                lambda _: torch_private.after_backward(self._note_gradients)
            )

    def before_step(self, steps: int) -> None:
        """Called for a step that a GradScaler skips, too."""
        self._calls, self._weights = 0, []
        if _is_watched(steps):
            self._check_shards()

    def after_step(self, had_one_backward: bool) -> None:
        """Warn if `.grad` is no longer what the backward pass left, nor a multiple of it."""
        if not self._gradients:
            return
        noted, self._gradients = self._gradients, []
        pairs = [
            (old, sample(p.grad, _SAMPLE))
            for p, grad, old in noted
            if p.grad is not None and p.grad is not grad and not p.grad.is_sparse
        ]
        if not pairs or not had_one_backward:
            return
        old, new = (torch.cat([x.cpu() for x in column]) for column in zip(*pairs, strict=True))
        if old @ new < 0.999 * old.norm() * new.norm():
            self._warned = True
            _checks.warn(
                "The gradients were replaced between backward() and the weights' update. If a "
                "wrapper rebuilds .grad, as from per-sample gradients, the constraints' part is "
                "lost and they have no effect. Make it change .grad in place, or remove it."
            )

    def check_per_sample(self, *, augments: bool) -> None:
        """Opacus and its like keep per-sample gradients on the weights, and rebuild `.grad`."""
        if not any(hasattr(p, "grad_sample") for p in trainable(self._base.param_groups)):
            return
        if augments or hasattr(self._base, "noise_multiplier"):
            raise NotImplementedError(
                "these weights have per-sample gradients, as under Opacus, from which .grad is "
                "rebuilt without the constraints' part. A constraint that reads the data would "
                "also void the privacy guarantee, since its multiplier gets no noise. Constraints "
                "on the weights alone work and stay private: give make_private the "
                "ConstrainedOptimizer, and call loss.backward() without augment."
            )

    def _note_gradients(self) -> None:
        self._gradients = [
            (p, p.grad, sample(p.grad, _SAMPLE))
            for p in trainable(self._base.param_groups)
            if p.grad is not None and not p.grad.is_sparse
        ]

    def _check_is_stepped(self) -> None:
        """Compare the weights over the three calls that end at call 8, 16, 32, ..."""
        if any(_checks.is_due(self._calls + ahead) for ahead in range(3)):
            samples = [sample(p, _SAMPLE) for p in trainable(self._base.param_groups)]
            joined = torch.cat([x.to(samples[0].device) for x in samples])
            self._weights = [*self._weights[-2:], joined]
        if _checks.is_due(self._calls) and len(self._weights) == 3:
            first, second, third = (x.cpu().nan_to_num() for x in self._weights)
            if not torch.equal(first, second) and not torch.equal(second, third):
                calls, self._calls = self._calls, 0
                raise RuntimeError(
                    f"the weights keep changing, but step() has not been called in {calls} calls "
                    "of augment(), so no multiplier has moved. Step this optimizer and not its "
                    "base. If a framework has put its own in its place, as Trainer does for an "
                    '"optimizer" block in a DeepSpeed configuration, remove that setting.'
                )

    def _check_shards(self) -> None:
        groups = zip(self._base.param_groups, self._shapes, strict=False)
        for index, (group, before) in enumerate(groups):
            operator, now = self._operators.of(group), shapes(group)
            is_flat = before not in (now, [None]) and len(now) == 1 and len(now[0] or ()) == 1
            if is_flat and operator is not None and not is_elementwise(operator):
                raise NotImplementedError(
                    f"the tensors of parameter group {index} have been replaced by one flat shard, "
                    f"as DeepSpeed's ZeRO does, on which prox {operator!r} would be wrong. Use DDP "
                    "or FSDP2, or an operator that acts on each weight alone."
                )


def _is_watched(steps: int) -> bool:
    return steps < _EARLY and _checks.is_due(steps)
