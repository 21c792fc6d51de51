"""Why a step is skipped: a loss, a constraint, a gradient or a parameter is NaN or infinite.

So is one whose `Observation.weight`, the rows behind a reading, is negative or not finite.
`Transaction.step` lists the other ways in which a call can end with no step taken.
"""

import math

from torch import Tensor

from torch_sdd import _checks
from torch_sdd._autodiff import norms
from torch_sdd._host import Array, everywhere, is_finite
from torch_sdd._step.pending import Batch

LONGEST_STREAK = 25


class NonFinite(Exception):
    """Leaves a step early. Its text says what was not finite."""


class Guard:
    def __init__(self, policy: str, unscaled: bool) -> None:
        self.unscaled = unscaled  # Whether any constraint follows UDD, the likeliest cause.
        self.policy = _checks.choice("on_nonfinite", policy, ("skip", "raise", "ignore"))
        self.streak = 0

    def check(self, batches: list[Batch], gradients: norms.Lengths) -> None:
        """Raise `NonFinite` unless all is finite."""
        if self.policy == "ignore":
            return
        for batch in batches:
            if not batch.is_finite:
                raise NonFinite(_culprit(batches))
        if not gradients.is_finite:
            raise NonFinite(_culprit(batches))

    def check_weights(self, params: list[Tensor]) -> None:
        weights = [p.detach() for p in params]
        if self.policy != "ignore" and not norms.total(norms.norms(weights)).isfinite():
            raise NonFinite("a weight after the update")

    def reject(self, cause: str, step: int) -> None:
        """Warn of a skipped step, or raise if skipping is not allowed or has gone on too long."""
        advice = "Check the data, lower the learning rate, and look for log(0) or sqrt(0)."
        if self.unscaled:
            advice += " Or unscaled dual descent has diverged: give it a far smaller step."
        if self.policy == "raise":
            raise FloatingPointError(
                f"{cause} is NaN or infinite at step {step}; nothing was changed. {advice} "
                'on_nonfinite="skip" passes over such batches.'
            ) from None
        self.streak += 1
        if self.streak >= LONGEST_STREAK:
            raise FloatingPointError(
                f"{self.streak} steps in a row were skipped, the last because {cause} is NaN or "
                f"infinite. The weights are those of the last good step. {advice}"
            ) from None
        message = f"Skipped a step because {cause} is NaN or infinite (non-finite)."
        _checks.warn(message, RuntimeWarning)


def are_weights(weight: Array) -> bool:
    return everywhere(weight >= 0) and is_finite(weight)


def _culprit(batches: list[Batch]) -> str:
    names: list[str] = []
    for batch in batches:
        names, values, weights = [], [], []
        for reading in (proposal.reading for proposal in batch.proposals.values()):
            for name, span in reading.spans.items():
                names.append(repr(name))
                if not is_finite(reading.value[span]):
                    values.append(f"constraint {name!r}")
                if reading.weight is not None and not are_weights(reading.weight[span]):
                    weights.append(f"the weight of constraint {name!r}, unless it is negative,")
        first = next(iter(values + weights), None)
        if batch.loss is not None and not math.isfinite(batch.loss):
            return "the loss" if first is None else f"the loss, like {first},"
        if first is not None:
            return first
    if not names:
        return "a gradient"
    return f"a gradient, of the loss or of a constraint ({', '.join(names)}),"
