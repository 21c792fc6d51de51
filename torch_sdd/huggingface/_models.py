"""What kind of model this is, and how to call it without Trainer."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any

from torch import Tensor, nn
from transformers import PreTrainedModel


def without_peft(model: Any) -> Any:
    """The model that PEFT has wrapped, with its adapters inside."""
    return model.get_base_model() if hasattr(model, "get_base_model") else model


def is_encoder_decoder(model: nn.Module) -> bool:
    return getattr(getattr(model, "config", None), "is_encoder_decoder", False)


def is_causal(model: nn.Module) -> bool:
    """Whether the logits at each position are about the next token."""
    model = without_peft(model)
    generates = isinstance(model, PreTrainedModel) and model.can_generate()
    return generates and not is_encoder_decoder(model)


def arguments_of(model: nn.Module) -> Collection[str]:
    return inspect.signature(without_peft(model).forward).parameters


def without_labels(
    model: nn.Module, batch: Mapping[str, Any], label_names: Collection[str]
) -> dict[str, Any]:
    """The batch for a pass that needs no loss, which over a vocabulary is costly.

    A decoder is fed its labels, and a model of the user's own may not do without them.
    """
    if not isinstance(without_peft(model), PreTrainedModel):
        needed = arguments_of(model)
    else:
        needed = label_names if is_encoder_decoder(model) else ()
    labels = {*label_names, "labels", "shift_labels"}
    return {name: x for name, x in batch.items() if name in needed or name not in labels}


def logits_of(outputs: Any) -> Tensor | None:
    if isinstance(outputs, tuple):  # The loss comes first, if there is one.
        return next((x for x in outputs if isinstance(x, Tensor) and x.dim()), None)
    if isinstance(outputs, Mapping):
        return outputs.get("logits")
    return outputs if isinstance(outputs, Tensor) else getattr(outputs, "logits", None)
