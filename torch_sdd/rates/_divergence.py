"""The Kullback-Leibler divergence between two models' outputs, a few rows at a time.

Written with `log_softmax`, its graph would keep several tensors the size of the logits. This one
keeps its two inputs, and its backward pass makes nothing large but the gradient.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_sdd._constraints.observation import InputError
from torch_sdd._tensors import lift

# The most logits in a piece. A CPU is quickest within its cache, and an accelerator in few kernels.
_PIECE_ON_CPU, _PIECE_ELSEWHERE = 1 << 18, 1 << 24


def divergence(logits: Tensor, reference: Tensor) -> Tensor:
    """KL(softmax(logits) ‖ softmax(reference)) for each row. `reference` gets no gradient."""
    logits, reference = _with_classes(logits), _with_classes(reference.detach())
    if logits.shape != reference.shape:
        if logits.shape[:-1] == reference.shape[:-1]:
            remedy = "Both models must have the same vocabulary, or the same classes."
        else:
            remedy = "Run both models on the same batch, and cut or shift both outputs alike."
        raise InputError(
            f"reference has shape {tuple(reference.shape)}, but logits has "
            f"{tuple(logits.shape)}. {remedy}"
        )
    return _Divergence.apply(logits, reference)


class _Divergence(torch.autograd.Function):
    """With p = softmax(z) and r = log p - log q:  KL = Σ p r,  and  ∂KL/∂z = p (r - KL)."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, reference: Tensor) -> Tensor:
        values = lift(logits.new_empty(logits.shape[:-1]))
        for own, other, value in _pieces(logits, reference, values):
            p, log_ratio = _p_and_log_ratio(own, other)
            value.copy_(log_ratio.mul_(p).sum(-1))
        ctx.save_for_backward(logits, reference, values)
        return values

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        logits, reference, values = ctx.saved_tensors
        gradient = logits.new_empty(logits.shape)
        for own, other, value, weight, part in _pieces(
            logits, reference, values, weights, gradient
        ):
            p, log_ratio = _p_and_log_ratio(own, other)
            slope = log_ratio.sub_(value[..., None]).mul_(p).mul_(weight[..., None])
            # Padding may hold NaN, which a weight of 0 would not remove.
            part.copy_(slope.masked_fill_(weight[..., None] == 0, 0.0))
        return gradient, None


def _p_and_log_ratio(logits: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    log_p = lift(logits).log_softmax(-1)
    p = log_p.exp()
    log_ratio = log_p.sub_(reference.to(log_p.dtype).log_softmax(-1))
    return p, log_ratio.masked_fill_(p == 0, 0.0)  # A class that a logit of -inf rules out.


def _pieces(logits: Tensor, *others: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Views of the same few rows of each. Flattening them would copy logits that were shifted."""
    most = _PIECE_ON_CPU if logits.is_cpu else _PIECE_ELSEWHERE
    each = logits.numel() // max(len(logits), 1)
    if each > most and logits.dim() > 2:
        for sequence in zip(logits, *others, strict=True):
            yield from _pieces(*sequence)
    else:
        rows = max(most // max(each, 1), 1)
        yield from zip(*(tensor.split(rows) for tensor in (logits, *others)), strict=True)


def _with_classes(logits: Tensor) -> Tensor:
    """A single logit z stands for the two classes (0, z)."""
    if logits.dim() > 1 and logits.shape[-1] > 1:
        return logits
    logits = logits if logits.dim() > 1 else logits.reshape(-1, 1)
    return torch.cat([torch.zeros_like(logits), logits], -1)
