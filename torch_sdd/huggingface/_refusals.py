"""Settings of a trainer under which a constrained run would be wrong."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from torch_sdd._constraints.constraint import Constraint
from torch_sdd._optimizer import ConstrainedOptimizer
from torch_sdd.rates import KL
from torch_sdd.rates._rate import Comparison


def check_optimizer(given: Any, optim: Any) -> None:
    """`given` is the user's own optimizer, or None if Trainer is to make the one named `optim`."""
    if isinstance(given, ConstrainedOptimizer):
        raise TypeError(
            "optimizers holds a ConstrainedOptimizer, but the trainer wraps the optimizer itself. "
            "Pass the plain one, and give all the constraints to constraints=."
        )
    name = getattr(optim, "value", optim)
    if given is None and ("lomo" in name or "layerwise" in name):
        raise NotImplementedError(
            f"optim={name!r} moves the weights during backward(), before a constrained step has "
            "been checked. Choose an optimizer that moves them in step()."
        )


def check_divergences(model: nn.Module, constraints: Mapping[str, Constraint]) -> None:
    problem = getattr(getattr(model, "config", None), "problem_type", None)
    if problem not in ("regression", "multi_label_classification"):
        return
    for name, constraint in constraints.items():
        if isinstance(constraint, Comparison) and isinstance(constraint._rate, KL):
            raise ValueError(
                f"constraint {name!r} takes a softmax over the logits, but the model's "
                f"problem_type is {problem!r}. State the distance that suits it, as in "
                "rates.Mean(lambda logits, reference: (logits - reference).square().mean(1))."
            )
