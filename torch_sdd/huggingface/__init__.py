"""Hugging Face's Trainer, under constraints. It needs the `huggingface` extra."""

from importlib.util import find_spec

if find_spec("transformers") is None or find_spec("accelerate") is None:
    raise ImportError(
        "torch_sdd.huggingface needs transformers and accelerate. Install torch_sdd with its "
        "`huggingface` extra."
    )

from torch_sdd.huggingface._trainer import ConstrainedMixin, ConstrainedTrainer

__all__ = ["ConstrainedMixin", "ConstrainedTrainer"]
