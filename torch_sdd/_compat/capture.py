"""CUDA graphs, which replay a step's kernels without its Python."""

import torch


def refuse_capture() -> None:
    if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "augment() and step() cannot be captured in a CUDA graph. They decide on the host, "
            "which a replay skips, so the multipliers would stay as they were captured. Capture "
            "the model alone, as torch.cuda.make_graphed_callables does, and call these outside."
        )
