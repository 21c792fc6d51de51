"""How the loss that Trainer sends into `backward` is scaled, so that the constraints can match.

It is meant to be a micro-batch's share of the step's mean. But Trainer leaves the division to any
model whose `forward` takes `num_items_in_batch`, and many take it and ignore it, as BERT's
classifier does. Their micro-batches' means are then summed.
"""

from typing import Any

from torch import Tensor

from torch_sdd._autodiff import graph


def traced(items: Any) -> Any:
    """`num_items_in_batch`, in a form that shows in the graph of a loss that is divided by it."""
    if isinstance(items, Tensor) and items.is_floating_point():
        return items.detach().requires_grad_()
    return items


def is_divided_by(loss: Tensor, items: Any) -> bool:
    """True if that cannot be told."""
    return not getattr(items, "requires_grad", False) or graph.reaches(loss, [items])


def factor_to_mean(trainer: Any, loss: Tensor, items: Any, model_got_items: bool) -> float:
    """What turns `loss` back into the mean over its own micro-batch."""
    if trainer.loss_is_scaled_for_ga is not None:
        is_share = True
    elif items is None:
        is_share = trainer.compute_loss_func is None
    else:  # Trainer counts the items only for a loss that it expects to divide by them.
        is_share = is_divided_by(loss, items)
    if is_share:
        return getattr(trainer, "current_gradient_accumulation_steps", 1)
    if model_got_items and trainer.args.average_tokens_across_devices:
        return 1 / trainer.accelerator.num_processes  # `compute_loss` has multiplied by that.
    return 1.0
