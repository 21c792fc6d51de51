"""Every constraint's value on a whole data set, from one batch at a time.

Rates, and callables that are means over rows, pool by their sums. Any other callable, such as
the absolute value of a mean, is noticed, and is called once on the joined inputs.
"""

import copy
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torch_sdd._constraints.constraint import Constraint
from torch_sdd._constraints.observation import Measurement
from torch_sdd._finish.audit import callables, identity
from torch_sdd._finish.audit.accumulator import Accumulator, PassResult, Plan
from torch_sdd._finish.audit.batches import CannotJoin
from torch_sdd._finish.audit.callables import OwnInputs
from torch_sdd._finish.audit.estimate import Estimate, Estimates, from_sums
from torch_sdd._finish.audit.loop import Batch, BatchLoop
from torch_sdd._finish.audit.sums import Values
from torch_sdd._host import Array
from torch_sdd._rollback import swap
from torch_sdd.rates._rate import Comparison

Measure = Callable[[Mapping[str, Any]], dict[str, Measurement]]

_RETURNED_NONE = "a batch on which it returned None"
_FEWEST_HEAVY = 10  # Under heavy-tailed weights, no unit may carry more than one part in this.


class Unreadable(ValueError):
    """A constraint is NaN, infinite or outside its range on some batch."""


class Evaluator:
    """It finds out how each constraint pools, and repeats a pass that assumed otherwise.

    What it settles about the constraints themselves lasts until `stack` closes.

    Attributes:
        data_free: The constraints that can do without the loader.
        fingerprints: Of the rows on all ranks, from the last call that asked for them.
    """

    def __init__(
        self,
        constraints: Mapping[str, Constraint],
        measure: Measure,
        loop: BatchLoop,
        stack: ExitStack,
    ) -> None:
        self.constraints, self.measure, self.loop, self.stack = constraints, measure, loop, stack
        self.data_free: set[str] = set()
        self.fingerprints: Array = np.zeros(0, dtype=np.uint64)
        self._is_first_pass = True
        self._fixed: set[str] = set()  # The constraints that depend on the weights alone.
        self._to_join: set[str] = set()  # Those that are called on the joined inputs,
        self._must_join: set[str] = set()  # and those of them whose sums would be wrong.
        self._by_batch: set[str] = set()  # Those that have no value for a single row.

    def __call__(
        self, *, limits: bool = False, decisions: bool = False, fingerprints: bool = False
    ) -> Estimates:
        """The arguments say what to gather besides the values."""
        while True:
            plans = {name: self._plan(name, limits, decisions) for name in self.constraints}
            accumulators, results = self._pass(plans, fingerprints)
            if self._is_first_pass:
                self._find_fixed(results, limits)
                self._is_first_pass = False
            if not any([self._learn(name, result) for name, result in results.items()]):
                break
        return {
            name: self._estimate(name, accumulators[name], result, limits)
            for name, result in results.items()
        }

    def _plan(self, name: str, limits: bool, decisions: bool) -> Plan:
        return Plan(
            limits,
            decisions,
            keeps_inputs=name in self._to_join,
            checks_pairs=self._is_first_pass and self.loop.loader is not None,
            by_row=limits and name not in self._by_batch,
            is_alone=self.loop.ranks.count == 1,
        )

    def _pass(
        self, plans: Mapping[str, Plan], fingerprints: bool
    ) -> tuple[dict[str, Accumulator], dict[str, PassResult]]:
        """What this rank has kept, and the results over all ranks."""
        accumulators = {
            name: Accumulator(name, self.constraints[name], plan) for name, plan in plans.items()
        }
        prints = [self.fingerprints[:0]]

        def visit(batch: Batch) -> None:
            measurements = self.measure(batch.inputs)
            for name, accumulator in accumulators.items():
                accumulator.add(batch, measurements.get(name))
            if fingerprints and batch.rows != 0:
                prints.append(identity.fingerprints(batch.source, batch.inputs))

        self.loop.run(visit)
        own = {name: accumulator.result() for name, accumulator in accumulators.items()}
        by_rank, prints_by_rank = zip(
            *self.loop.ranks.gather((own, np.concatenate(prints))), strict=True
        )
        if fingerprints:
            distinct = {np.sort(each).tobytes(): each for each in prints_by_rank}
            self.fingerprints = np.concatenate(list(distinct.values()))
        return accumulators, {name: _over_ranks([rank[name] for rank in by_rank]) for name in own}

    def _find_fixed(self, results: Mapping[str, PassResult], limits: bool) -> None:
        for name, result in results.items():
            constraint, sums = self.constraints[name], result.sums
            if sums is None or result.reads_data or not constraint._is_plain:
                continue
            if not (sums.highest == sums.lowest)[sums.true.y > 0].all():
                continue
            # A callable without inputs may draw rows of its own, which a second call shows.
            if limits and sums.batches == 1 and not self._is_repeatable(constraint):
                continue
            self._fixed.add(name)
            if self.loop.loader is not None and not constraint._names:
                self.data_free.add(name)

    def _is_repeatable(self, constraint: Constraint) -> bool:
        values = []

        def visit(batch: Batch) -> None:
            for _ in range(2):
                if (
                    found := callables.measured(constraint, OwnInputs(batch.inputs, 0))
                ) is not None:
                    values.append(found.true_value.clone())

        self.loop.run(visit)
        return all(self.loop.ranks.gather(all(torch.equal(x, values[0]) for x in values)))

    def _learn(self, name: str, result: PassResult) -> bool:
        """Note how the constraint has to be read. Returns whether the pass read it otherwise."""
        constraint, sums = self.constraints[name], result.sums
        if isinstance(constraint, Comparison) and sums is not None and True in sums.guesses:
            # If one batch of `previous` holds logits, they all do.
            swap(self.stack, constraint, _rate=copy.copy(constraint._rate))
            constraint._rate._previous = "logits"
            return False in sums.guesses
        if not result.has_rows or name in self._to_join:
            return False
        if constraint.size is None and self._needs_joining(result):
            self._to_join.add(name)
            if result.is_no_mean and result.is_bare:
                self._must_join.add(name)
        elif not result.lacks_row_values:
            return False
        self._by_batch.add(name)
        return True

    def _needs_joining(self, result: PassResult) -> bool:
        # It takes two batches on one rank to check for a mean.
        batches = 0 if result.sums is None else result.sums.batches
        is_unchecked = self.loop.loader is not None and 1 < batches < 2 * self.loop.ranks.count
        return (
            result.is_no_mean
            or result.lacks_row_values
            or result.unmeasured > 0
            or (is_unchecked and result.is_bare)
        )

    def _estimate(
        self, name: str, accumulator: Accumulator, result: PassResult, limits: bool
    ) -> Estimate:
        constraint = self.constraints[name]
        estimate = from_sums(constraint, result.sums, name in self._fixed)
        if result.unmeasured:
            left_out = {**estimate.left_out, _RETURNED_NONE: result.unmeasured}
            estimate = replace(estimate, left_out=left_out)
        if result.unmeasured and constraint._is_plain:
            doubt = "It takes a value on every batch to decide that: shuffle them, or use a rate."
            estimate = replace(estimate, doubt=doubt)
        if name in self._to_join:
            estimate = self._on_joined(name, accumulator, estimate, limits)
        return self._as_sampled(estimate) if limits and estimate.is_sampled else estimate

    def _as_sampled(self, estimate: Estimate) -> Estimate:
        """With allowance for the ways in which its units are not a plain random sample."""
        if self.loop.cluster is not None and estimate.unit == "batches":
            doubt = "A cluster may span batches, and it has a value only for each batch."
            return replace(estimate, doubt=f"{doubt} State it as rates.Mean.")
        if (estimate.has_heavy_tail & (estimate.size < _FEWEST_HEAVY)).any():
            doubt = f"A few of its {estimate.unit} carry the weight, and heavier ones may exist."
            return replace(estimate, doubt=f"{doubt} Use more rows, or cap the weights.")
        if self.loop.cluster is None and (repeats := self.loop.sampling.repeats) > 1:
            return replace(estimate.scaled(1 / repeats), is_uneven=True)
        return estimate

    def _on_joined(
        self, name: str, accumulator: Accumulator, pooled: Estimate, limits: bool
    ) -> Estimate:
        constraint, batches = self.constraints[name], accumulator.kept
        if pooled.sums is None or pooled.sums.copies == 1:
            batches = [batch for own in self.loop.ranks.gather(batches) for batch in own]
        try:
            whole = callables.join(batches, accumulator.device)
        except CannotJoin:
            if name not in self._must_join:
                return pooled
            raise ValueError(
                f"constraint {name!r} is not a mean over rows, or does not show it, and its "
                "batches differ in more than their rows, so they cannot be pooled. Return "
                "Observation(mean, weight=count) for a mean over tokens, or use rates.Mean or "
                "ForAll."
            ) from None
        with self.loop.in_mode():
            found = callables.measured(constraint, whole)
            if found is None or not found.true_value.isfinite().all():
                if name not in self._must_join:
                    return pooled  # The callable takes only one batch at a time.
                raise Unreadable(
                    f"constraint {name!r} is NaN or infinite on a batch and on all the rows "
                    "together, or cannot be called on them. Look for log(0), or the mean of a "
                    "group with no rows."
                )
            _, h, weight = Values.of(found, whole.size)
            zeros = np.zeros_like(h)
            unit = "rows" if whole.clusters is None else "clusters"
            joint = Estimate(
                constraint,
                pooled.sums,
                "mean",
                found.shape,
                h,
                weight > 0,
                zeros,
                zeros,
                zeros,
                whole.size,
                unit,
                is_resampled=True,
            )
            if found.shape[:1] == (whole.size,) and pooled.shape != found.shape:
                return replace(joint, basis="every row")
            return callables.jackknifed(joint, whole) if limits else joint


def _over_ranks(results: list[PassResult]) -> PassResult:
    joint = PassResult()
    for result in results:
        joint.merge(result)
    if joint.error:
        raise Unreadable(joint.error)
    measured = [result.sums for result in results if result.sums is not None]
    if not measured:
        return joint
    first, *others = measured
    if any(other.shape != first.shape for other in others):
        joint.is_no_mean = True
        return joint
    if all(other.is_copy_of(first) for other in others):
        # Ranks that were all given the same rows have no more evidence than one.
        first.copies += len(others)
        joint.unmeasured //= first.copies
    else:
        for other in others:
            first.merge(other)
    joint.sums = first
    return joint
