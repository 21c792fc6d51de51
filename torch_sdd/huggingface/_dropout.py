"""Turning dropout off while a constraint on the model's outputs binds.

That saves the second forward pass of `_deployed.py`, and lets the loss spend the budget on the
deployed model too. Eval mode would also stop checkpointing, and noise that training may need, such
as that of gates. So the rates are set to 0. Noise that this misses still gets the second pass.
"""

import re
from collections.abc import Mapping
from contextlib import ExitStack

from torch import nn

from torch_sdd._constraints.constraint import Constraint
from torch_sdd._optimizer import ConstrainedOptimizer
from torch_sdd._rollback import swap
from torch_sdd.huggingface._inputs import Wanted

# Attention layers keep their rate as a number, and hand it to a kernel.
_RATE = re.compile(r"\w*(dropout(_p|_prob|_rate)?|drop_prob|drop_path(_rate)?|layerdrop)")


class Dropout:
    """The places where a model keeps a dropout rate that is not 0."""

    def __init__(self, model: nn.Module, constraints: Mapping[str, Constraint]) -> None:
        self._rates = [
            (module, name)
            for module in model.modules()
            for name, value in vars(module).items()
            if isinstance(value, float) and value > 0 and _is_rate(module, name)
        ]
        self._affected = [
            name
            for name, constraint in constraints.items()
            if not Wanted({name: constraint}).names.isdisjoint(("logits", "outputs", "model"))
        ]

    def turn_off_if_binding(self, stack: ExitStack, optimizer: ConstrainedOptimizer) -> None:
        """Until `stack` closes. It goes by the multipliers, so a resumed run does the same."""
        if not self._rates or not self._affected:
            return
        multipliers = optimizer.multipliers
        if any(multipliers[name].any() for name in self._affected if name in multipliers):
            for module, name in self._rates:
                swap(stack, module, **{name: 0.0})


def _is_rate(module: nn.Module, name: str) -> bool:
    if name == "p":
        return "Dropout" in type(module).__name__
    return _RATE.fullmatch(name) is not None
