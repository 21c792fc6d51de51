"""Warnings about inputs that can be computed with, and are probably not what was meant."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

import torch

from torch_sdd import _checks
from torch_sdd._autodiff import graph
from torch_sdd._constraints.constraint import Constraint
from torch_sdd._constraints.observation import Measurement
from torch_sdd._diagnostics.batches import ENOUGH, PATIENCE, training_checks
from torch_sdd.rates import _columns as columns
from torch_sdd.rates._rate import Comparison


def check_names(constraints: Mapping[str, Constraint], inputs: Mapping[str, Any]) -> None:
    """Warn of an input that nothing reads; raise if it looks like one that a callable lacks."""
    for shared in {"mask", "sample_weight"} & inputs.keys():
        own = [n for n, c in constraints.items() if shared in c._names and shared not in c._aliases]
        ready = [name for name in own if _is_fairness(constraints[name])]
        if ready and any(constraints[n]._is_plain for n in own):
            _checks.warn(
                f"Constraint {ready[0]!r} honours {shared}=, which another constraint reads too. "
                f"Say which is meant, with .bind({shared}={shared!r}) or .bind({shared}=None)."
            )
    # With no constraints, this is the baseline of a loop that otherwise has some.
    if not constraints or any(c._signature.takes_all for c in constraints.values()):
        return
    readers = {wanted: name for name, c in constraints.items() for wanted in c._names}
    absent = [wanted for wanted in readers if wanted not in inputs]
    for given in inputs:
        if given in readers or inputs[given] is None:
            continue
        for near in get_close_matches(given, absent, n=1, cutoff=0.75):
            if not isinstance(constraints[readers[near]], Comparison):
                raise TypeError(
                    f"no constraint takes the input {given!r}, and constraint {readers[near]!r} "
                    f"lacks {near!r}. Did you mean {near}=...?"
                )
        example = "groups" if "groups" in readers else next(iter(readers), None)
        remedy = f"Point one at it, as in .bind({example}={given!r}), or leave it out."
        _checks.warn(
            f"No constraint reads the input {given!r}, so it has no effect."
            f"{_checks.suggestion(given, absent)} {remedy if example else 'Leave it out.'}"
        )


class InputChecks:
    """Each check runs until it is settled, and is then dropped, so later steps pay nothing."""

    def __init__(self, constraints: Mapping[str, Constraint]) -> None:
        self._aliases = {
            name: alias
            for name, c in constraints.items()
            if isinstance(c, Comparison) and c._rate._classifies
            if (alias := c._aliases.get("logits", "logits"))
        }
        self._logits = {name: _Logits(name, alias) for name, alias in self._aliases.items()}
        self._in_training = [
            check for name, c in constraints.items() for check in training_checks(name, c)
        ]
        self._is_one_pass = False

    @contextmanager
    def pooled(self) -> Iterator[None]:
        """Judge the batches of a loader together, since any one of them may be lopsided."""
        self._is_one_pass = True
        self._check_again()
        try:
            yield
        finally:
            self._is_one_pass = False
        self._logits = {name: x for name, x in self._logits.items() if not x.judge_range()}

    def check(
        self, inputs: Mapping[str, Any], measurements: Mapping[str, Measurement], trains: bool
    ) -> None:
        if trains and not (self._logits or self._in_training):
            return
        if not trains and not self._is_one_pass:
            sizes = (columns.shape_of(inputs.get(alias)) for alias in self._aliases.values())
            if any(math.prod(shape or ()) >= ENOUGH for shape in sizes):
                self._check_again()
        for name, logits in list(self._logits.items()):
            if logits.settle(inputs, trains, self._is_one_pass):
                del self._logits[name]
        for check in list(self._in_training) if trains else ():
            if check.name in measurements and check.settle(inputs, measurements[check.name]):
                self._in_training.remove(check)

    def _check_again(self) -> None:
        """Code for evaluation is not the code for training, and may differ by a sigmoid."""
        for name, alias in self._aliases.items():
            if name not in self._logits or self._logits[name].were_right:
                self._logits[name] = _Logits(name, alias, were_right=True)


class _Logits:
    """Whether the logits have been through a sigmoid or a softmax already."""

    def __init__(self, name: str, alias: str, were_right: bool = False) -> None:
        self._name, self._alias, self.were_right = name, alias, were_right
        self._batches, self._low, self._high = 0, math.inf, -math.inf

    def settle(self, inputs: Mapping[str, Any], trains: bool, waits: bool) -> bool:
        logits: Any = inputs.get(self._alias)
        if trains and self.were_right:
            return True
        self._batches += trains
        # Looking is a read from the device, so training does it at batches 1, 2, 4, 8, ...
        if logits is None or (trains and not _checks.is_due(self._batches)):
            return False
        logits = columns.numbers("logits", logits)
        values = logits.detach().float()
        if not len(finite := values[values.isfinite()]):
            return False
        low, high = torch.stack(finite.aminmax()).tolist()
        self._low, self._high = low, high = min(low, self._low), max(high, self._high)
        if high > 1 or low < 0 < high:
            return True
        has_classes = values.dim() > 1 and values.shape[-1] > 1
        totals = (values if high > 0 else values.exp()).sum(-1)
        sums_to_one = has_classes and bool((totals - 1).abs().max() < 0.02)
        if sums_to_one and high <= 0:
            return True  # The log-probabilities of all classes are logits as good as any.
        if sums_to_one or graph.is_squashed(logits):
            return self._warn()
        if waits or (trains and self._batches < PATIENCE):
            return False
        return self.judge_range()

    def judge_range(self) -> bool:
        """Warn if the values so far lie on both sides of a probability of one half."""
        # A model of a rare event may have only negative logits.
        half = 0.5 if self._high > 0 or self.were_right else math.log(0.5)
        return self._low < half < self._high and self._warn()

    def _warn(self) -> bool:
        low, high = self._low, self._high
        kind, remedy = ("", "them") if high > 0 else ("log-", "their .exp()")
        _checks.warn(
            f"Constraint {self._name!r} got logits that look like {kind}probabilities: they run "
            f"from {low:.3g} to {high:.3g}. A decision is positive where its logit is above 0, so "
            f"its rates may be wrong. Pass the raw outputs, or {remedy} as probabilities=."
        )
        return True


def _is_fairness(constraint: Constraint) -> bool:
    return isinstance(constraint, Comparison) and constraint._rate._tolerant
