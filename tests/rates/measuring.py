"""Reading one constraint on given inputs."""

import numpy as np
import torch

from tests.loops import adam, leaf


def evaluate(constraint, **inputs):
    return adam([leaf(0.0)], {"c": constraint}).evaluate(**inputs)["c"]


def audit(constraint, inputs, size, seed=0, **options):
    """In shuffled batches of `size` rows."""
    order = torch.from_numpy(np.random.default_rng(seed).permutation(len(inputs["logits"])))
    return adam([leaf(0.0)], {"c": constraint}).audit(
        lambda rows: {name: x[rows] for name, x in inputs.items()},
        loader=order.split(size),
        **options,
    )


def components(report):
    """Each component's rate."""
    whole, *parts = report.table()
    return [line["value"] for line in parts or [whole]]
