"""The model that `reference` comes from: a given one, or the model as it began."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torch_sdd.huggingface import _deployed as deployed
from torch_sdd.huggingface._models import without_peft


class GivenReference:
    def __init__(self, reference: Any, model: nn.Module) -> None:
        if not isinstance(reference, nn.Module):
            raise TypeError(
                f"reference_model must be a model, got {reference!r}. Load it first, as with "
                "from_pretrained."
            )
        trained = {id(param) for param in model.parameters() if param.requires_grad}
        if any(id(param) in trained for param in reference.parameters()):
            raise ValueError(
                "reference_model shares weights that train with the model, and would move with "
                "it. Leave it out to compare with the model as it began, or load a second copy."
            )
        for (what, own), other in zip(
            _sizes(model).items(), _sizes(reference).values(), strict=True
        ):
            if own and other and own != other:
                raise ValueError(
                    f"reference_model has {other:,} {what}, but the model has {own:,}. They must "
                    "have the same vocabulary and the same outputs."
                )
        self._reference = reference

    @torch.no_grad()
    def __call__(self, model: nn.Module, batch: Mapping[str, Any]) -> Any:
        with deployed.eval_mode(self._reference):
            return self._reference(**batch)


class StartingModel:
    """Runs the model itself, with its adapters off and its other weights as they were.

    Only the weights that train are copied. A copy of the whole model would still run the original
    wherever a library has replaced `forward`.
    """

    def __init__(self, model: nn.Module) -> None:
        adapters = set(getattr(model, "peft_config", ()))
        self.weights = {
            name: param.detach().clone()
            for name, param in model.named_parameters()
            if param.requires_grad and adapters.isdisjoint(name.split("."))
        }
        for prefix, module in model.named_modules():
            if deployed.uses_batch_statistics(module):
                self.weights |= {name: x.clone() for name, x in module.named_buffers(prefix)}

    @torch.no_grad()
    def __call__(self, model: nn.Module, batch: Mapping[str, Any]) -> Any:
        with deployed.eval_mode(model), _adapters_off(model):
            if not self.weights:
                return model(**batch)
            now = _tensors(model)  # Trainer may have moved or cast the model since.
            self.weights = {name: x.to(now[name].device) for name, x in self.weights.items()}
            weights = {name: x.to(now[name].dtype) for name, x in self.weights.items()}
            return torch.func.functional_call(model, weights, (), dict(batch))

    def equals(self, model: nn.Module) -> bool:
        """Whether there are copied weights, and the model's are all the same."""
        now = _tensors(model)
        same = (torch.equal(x.to(now[name]), now[name]) for name, x in self.weights.items())
        return bool(self.weights) and all(same)


def _tensors(model: nn.Module) -> dict[str, Tensor]:
    return dict(model.named_parameters()) | dict(model.named_buffers())


@contextmanager
def _adapters_off(model: Any) -> Iterator[None]:
    with ExitStack() as stack:
        if getattr(model, "peft_config", None):
            # Turning them on again would unfreeze them all.
            stack.callback(_set_trainable, [(p, p.requires_grad) for p in model.parameters()])
            if hasattr(model, "disable_adapter"):
                stack.enter_context(model.disable_adapter())
            else:  # They came from the model's own add_adapter.
                model.disable_adapters()
                stack.callback(model.enable_adapters)
        yield


def _set_trainable(flags: list[tuple[nn.Parameter, bool]]) -> None:
    for param, trains in flags:
        param.requires_grad_(trains)


def _sizes(model: nn.Module) -> dict[str, int | None]:
    model = without_peft(model)
    config: Any = getattr(model, "config", None)
    if hasattr(config, "get_text_config"):
        config = config.get_text_config()
    return {
        "tokens in its vocabulary": getattr(config, "vocab_size", None),
        "labels": getattr(model, "num_labels", None),
    }
