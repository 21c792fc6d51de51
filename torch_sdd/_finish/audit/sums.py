"""All that a pass over the data keeps of one constraint: flat, and in float64 on the host."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_sdd._constraints.observation import InputError, Measurement, RowTerms
from torch_sdd._constraints.totals import add_at, added
from torch_sdd._finish.audit.pairs import ScoredRows
from torch_sdd._finish.audit.units import Entries, Units
from torch_sdd._host import Array, in_float64


class TrueSums(NamedTuple):
    """Sums over rows, whose ratio x / y is the statistic."""

    x: Array
    y: Array
    rows: Array  # Those with y > 0.
    fractional: Array  # Those whose x / y is neither 0 nor 1.


class SmoothSums(NamedTuple):
    """Sums over batches, whose ratio is the differentiable value that restoration steers by."""

    numerator: Array  # Σ divisor · value.
    denominator: Array  # Σ divisor · smooth_denominator, or Σ divisor where there is none.
    mass: Array


class Values(NamedTuple):
    """A callable's h, entry by entry, and how much each counts."""

    component: Array
    h: Array
    weight: Array

    @classmethod
    def of(cls, measurement: Measurement, rows: int) -> "Values":
        h, indices = flat(measurement.true_value).copy(), measurement.indices
        component = np.arange(len(h)) if indices is None else indices.cpu().numpy()
        return cls(component, h, flat(mass_of(measurement, rows)))


class RowValues(NamedTuple):
    """A callable's values on each row of a batch alone."""

    row: Array  # That each entry is of.
    values: Values


class Sums:
    """Over any number of batches and ranks.

    Args:
        shape: That of the constraint's components.
        limits: Whether confidence limits will be asked for, for which clusters are kept.
        decisions: Whether to keep a classifier's decision on each row.
    """

    def __init__(self, shape: tuple[int, ...], limits: bool, decisions: bool) -> None:
        self.shape, size = shape, math.prod(shape)
        self._limits, self._keeps_decisions = limits, decisions
        self.true = TrueSums(*np.zeros((len(TrueSums._fields), size)))
        self.smooth = SmoothSums(*np.zeros((len(SmoothSums._fields), size)))
        self.units = Units(size)
        self.unit = "rows"  # What one is: or "sequences", "clusters" or "batches".
        self.highest = np.full(size, -math.inf)  # Of any row's numerator, or any batch's h.
        self.lowest = np.full(size, math.inf)  # Of any batch's h.
        self.group_rows: Array = np.zeros(1)  # Without groups, all the rows are one group.
        self.left_out: Counter[str] = Counter()  # The other rows, by cause.
        self.decisions: Array = np.zeros(())  # How often a classifier said each class, or yes,
        self.classified = 0  # how many rows it saw,
        self.each_decision: list[Array] = []  # and what it said of each, in the order read.
        self.guesses: set[bool] = set()  # Whether each batch took `previous` for logits.
        self.scored: list[ScoredRows] = []  # All the rows of a rate over pairs of them.
        self.batches = self._sequences = 0
        self.copies = 1  # How many ranks read these very rows.

    def add(
        self, measurement: Measurement, rows: int, clusters: Array | None, by_row: RowValues | None
    ) -> None:
        """One batch. `clusters` has a key for each row; `by_row` is for a callable."""
        at, h, mass = Values.of(measurement, rows)
        terms, value = measurement.rows, flat(measurement.value)
        if terms is not None and terms.dilution is not None:
            value = value * flat(terms.dilution)
        divisor = denominator = flat(divisor_of(measurement, rows))
        if measurement.smooth_denominator is not None:
            denominator = divisor * flat(measurement.smooth_denominator)
        add_at(self.smooth, at, SmoothSums(divisor * value, denominator, mass))
        self.batches += 1
        if terms is not None:
            self._add_terms(terms, clusters)
            return
        np.maximum.at(self.highest, at, np.where(mass > 0, h, -math.inf))
        np.minimum.at(self.lowest, at, np.where(mass > 0, h, math.inf))
        self.group_rows = self.group_rows + rows
        if by_row is None:
            self.unit = "batches"
            self._add_entries(at, mass * h, mass, None)
            return
        keys = self._keys(clusters, rows, positions=1)
        at, h, mass = by_row.values
        self._add_entries(at, mass * h, mass, _at(keys, by_row.row))

    def merge(self, other: "Sums") -> None:
        self.true = added([self.true, other.true])
        self.smooth = added([self.smooth, other.smooth])
        self.units.merge(other.units, key_offset=self._sequences)
        if other.unit != "rows":
            self.unit = other.unit
        self.highest = np.maximum(self.highest, other.highest)
        self.lowest = np.minimum(self.lowest, other.lowest)
        self.group_rows = self.group_rows + other.group_rows
        self.left_out += other.left_out
        self.decisions = self.decisions + other.decisions
        self.classified += other.classified
        self.each_decision += other.each_decision
        self.scored += [rows.with_keys_raised(self._sequences) for rows in other.scored]
        self.guesses |= other.guesses
        self.batches += other.batches
        self._sequences += other._sequences

    def is_copy_of(self, other: "Sums") -> bool:
        """Whether both seem to be of the very same rows."""
        own, theirs = ([rows.checksum for rows in sums.scored] for sums in (self, other))
        is_alike = np.allclose(self.true, other.true, rtol=1e-9, atol=0)
        return bool(is_alike and np.isclose(sum(own), sum(theirs), rtol=1e-9, atol=0))

    def _add_terms(self, terms: RowTerms, clusters: Array | None) -> None:
        bins = terms.bins.cpu().numpy()
        kept = np.flatnonzero(bins)
        groups = bins[kept] - 1

        def columns(tensor: Tensor | None) -> Array:
            if tensor is None:
                return 1.0
            return in_float64(tensor).reshape(len(bins), math.prod(tensor.shape[1:]))[kept]

        weight, numerator = columns(terms.weight), columns(terms.numerator)
        # The groups are the last dimension of the components.
        component = (groups[:, None] + terms.groups * np.arange(numerator.shape[1])).ravel()
        keys = _at(
            self._keys(clusters, len(bins), terms.positions), kept.repeat(numerator.shape[1])
        )
        if terms.scored is None:
            y = weight * columns(terms.denominator) + np.zeros_like(numerator)
            x = np.where(y > 0, weight * numerator, 0.0)
            self._add_entries(component, x.ravel(), y.ravel(), keys)
        else:
            scores, positive, negative = map(columns, terms.scored)
            weights = (weight * positive).ravel(), (weight * negative).ravel()
            self.scored.append(ScoredRows(component, scores.ravel(), *weights, keys))
            self.true.rows[:] += np.bincount(component, sum(weights) > 0, len(self.highest))
        if terms.groups == 1:
            self.highest = np.maximum(self.highest, numerator.max(0, initial=-math.inf))
        causes, counts = _left_out(terms, bins)
        self.left_out += causes
        self.group_rows = self.group_rows + np.bincount(bins[counts] - 1, minlength=terms.groups)
        if terms.decisions is not None:
            self._add_decisions(terms.decisions.cpu().numpy()[kept], terms.is_multi_hot)
        if terms.guessed_logits is not None:
            self.guesses.add(bool(terms.guessed_logits))

    def _add_entries(self, component: Array, x: Array, y: Array, keys: Array | None) -> None:
        bears = y > 0
        component, x, y = component[bears], x[bears], y[bears]
        is_fractional = (x != 0) & (x != y)
        add_at(self.true, component, TrueSums(x, y, np.ones_like(y), is_fractional.astype(float)))
        if keys is None:
            self.units.add_rows(component, x, y)
        else:
            self.units.add_clusters(Entries(component, x, y, keys[bears]))

    def _add_decisions(self, decisions: Array, is_multi_hot: bool) -> None:
        decisions = decisions.ravel() if is_multi_hot else decisions  # Each is a yes or no.
        self.decisions = self.decisions + decisions.sum(0)
        self.classified += len(decisions)
        if self._keeps_decisions:
            self.each_decision.append(decisions if decisions.ndim == 1 else decisions.argmax(1))

    def _keys(self, clusters: Array | None, rows: int, positions: int) -> Array | None:
        """The cluster of each of `rows`; None if each is a unit, or if no limit needs to know."""
        if not self._limits or (clusters is None and positions == 1):
            return None
        if clusters is None:
            self.unit, first = "sequences", self._sequences
            self._sequences += rows // positions
            return np.arange(first, self._sequences).repeat(positions)
        self.unit = "clusters"
        if clusters.size == rows:
            return clusters.ravel()
        if len(clusters) * positions == rows:
            return clusters[:, 0].repeat(positions)
        raise InputError(
            f"cluster has {clusters.size} entries, but the constraint has {rows} rows. Give one "
            "entry for each row, or for each sequence."
        )


def _left_out(terms: RowTerms, bins: Array) -> tuple[Counter[str], Array]:
    """How many rows do not count, each under its first cause; and which rows do."""
    passes = {
        "mask": terms.mask,
        "a target of -100": terms.counted,
        "an unknown group": terms.bins,
        "a weight of 0": terms.weight,
    }
    causes: Counter[str] = Counter()
    counts = np.ones(len(bins), dtype=bool)
    for cause, column in passes.items():
        if column is not None:
            fails = counts & (flat(column) == 0)
            causes[cause], counts = int(fails.sum()), counts & ~fails
    return causes, counts


def mass_of(measurement: Measurement, rows: int) -> Tensor:
    """How much each entry of a batch of `rows` rows counts."""
    if measurement.weight is not None:
        return measurement.weight
    count = rows if measurement.indices is None else 1
    return measurement.value.new_full((measurement.value.numel(),), count)


def divisor_of(measurement: Measurement, rows: int) -> Tensor:
    """What turns its differentiable value back into a sum, even where the ratio is 0/0."""
    divisor = measurement.divisor
    return mass_of(measurement, rows) if divisor is None else divisor.reshape(-1)


def flat(tensor: Tensor) -> Array:
    return in_float64(tensor).reshape(-1)


def _at(keys: Array | None, rows: Array) -> Array | None:
    return None if keys is None else keys[rows]
