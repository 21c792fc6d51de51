"""Seeing what the model returns in a training step, whichever `compute_loss` calls it."""

from collections.abc import Mapping
from contextlib import ExitStack
from copy import copy
from typing import Any

import torch
from torch import Tensor, nn

from torch_sdd.huggingface import _deployed as deployed
from torch_sdd.huggingface._models import without_peft


class TrainingPass:
    """Notes the first call of `wrapped` that has a graph, until `stack` closes.

    Attributes:
        outputs: What that returned; None if there was no such call.
        items: The count over all micro-batches by which Trainer asked it to divide its loss.
    """

    def __init__(
        self,
        stack: ExitStack,
        wrapped: nn.Module,
        model: nn.Module,
        device: torch.device,
        is_compiled: bool,
    ) -> None:
        self.outputs: Any = None
        self.items: Any = None
        self._model, self._device = model, device
        self._random_state = deployed.random_state(device)
        self._hidden: Any = None
        stack.enter_context(wrapped.register_forward_hook(self._note_outputs, with_kwargs=True))
        # A compiled graph would keep the first step's hook for good.
        if self._backbone is not None and not is_compiled:
            stack.enter_context(self._backbone.register_forward_hook(self._note_hidden))

    def differs_from_eval_mode(self) -> bool:
        """Whether it drew random numbers, or normalised by the batch."""
        now = deployed.random_state(self._device)
        drew = not all(map(torch.equal, self._random_state, now))
        return drew or any(map(deployed.uses_batch_statistics, self._model.modules()))

    def with_logits(self, batch: Mapping[str, Any]) -> Any:
        """The model's outputs, after a fused loss that made no logits. Only its head runs again.

        Calling the head alone would miss what `forward` does to the logits, such as capping them.
        """
        with ExitStack() as stack:
            if self._hidden is not None:
                deployed.replace_forward(stack, self._backbone, lambda *_, **__: self._hidden)
            return self._model(**batch)

    def release(self) -> None:
        """Let the outputs go before the backward pass, as Trainer does."""
        self.outputs = self._hidden = None

    @property
    def _backbone(self) -> Any:
        model = without_peft(self._model)
        backbone = getattr(model, "base_model", model)
        return None if backbone is model else backbone

    def _note_outputs(self, _: nn.Module, __: Any, kwargs: dict[str, Any], outputs: Any) -> None:
        if self.outputs is None and torch.is_grad_enabled():
            self.outputs, self.items = outputs, kwargs.get("num_items_in_batch")
            if isinstance(outputs, dict) and isinstance(outputs.get("loss"), Tensor):
                self.outputs = copy(outputs)
                self.outputs["loss"] = outputs["loss"].clone()  # Trainer scales it in place.

    def _note_hidden(self, _: nn.Module, __: Any, outputs: Any) -> None:
        if self._hidden is None and torch.is_grad_enabled():
            self._hidden = outputs
