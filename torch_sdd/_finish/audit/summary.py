"""A finding in the user's terms: in the units of the bound, and group by group.

It is plain data, so a report can be pickled without its constraints.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torch_sdd._constraints.for_all import ForAll
from torch_sdd._constraints.region import Spread, Zero
from torch_sdd._finish.audit import intervals, limits
from torch_sdd._finish.audit.estimate import Estimate
from torch_sdd._finish.audit.findings import Finding, describe, verdict_of
from torch_sdd._host import Array
from torch_sdd.rates._rate import Comparison


@dataclass(frozen=True)
class Components:
    """A constraint's groups, classes or columns."""

    labels: list[Any]  # A group's own label, if that alone tells the components apart.
    titles: list[str]  # In words; empty for a callable's, which are only numbered.
    members: Array  # The rows in the component's group,
    rows: Array  # and those of them that bear on it.
    value: Array  # NaN where none does.
    lower: Array
    upper: Array
    bound: Array
    verdicts: list[str]
    excess: Array
    groups: int  # How many neighbouring components a gap or a ratio compares; else 0.


@dataclass(frozen=True)
class Summary:
    """The constraint holds if `value` stands in `relation` to `bound`, within `tol`."""

    value: float
    lower: float
    upper: float
    measure: str = "worst h"
    relation: str = "<="
    bound: float = 0.0
    tol: float = 0.0
    rows: int | None = None
    left_out: Mapping[str, int] = field(default_factory=dict)
    components: Components | None = None

    @property
    def limit(self) -> float:
        """The one that has to be inside the bound."""
        return self.upper if self.relation == "<=" else self.lower

    def records(self, name: str, finding: Finding) -> Iterator[dict[str, Any]]:
        """Its lines of `Audit.table`."""

        def record(group: Any, rows: int | None, figures: Any, verdict: str) -> dict[str, Any]:
            numbers = (float(x) if math.isfinite(x) else None for x in figures)  # JSON has no inf.
            return {
                "constraint": name,
                "group": group,
                "rows": rows,
                **dict(zip(("value", "lower", "upper", "bound"), numbers, strict=True)),
                "verdict": verdict,
                "method": finding.method,
            }

        figures = self.value, self.lower, self.upper, self.bound
        yield record(None, self.rows, figures, finding.verdict)
        if (own := self.components) is not None:
            for k, label in enumerate(own.labels):
                figures = own.value[k], own.lower[k], own.upper[k], own.bound[k]
                yield record(label, int(own.rows[k]), figures, own.verdicts[k])


def summary_of(estimate: Estimate, finding: Finding, alpha: float | None) -> Summary:
    constraint, region = estimate.constraint, estimate.constraint._region
    bounds, relation, measure = np.full(len(estimate.seen), estimate.bound), "<=", "worst h"
    if isinstance(constraint, Comparison):
        rate, relation = constraint._rate, constraint._relation
        bounds = constraint._limits(estimate.shape)
        measure = f"{rate._title} {rate._form}" if isinstance(region, Spread) else rate._title
        if rate._form == "each":
            measure = f"worst {measure}"
    elif isinstance(constraint, ForAll) and constraint.share < 1:
        relation, measure = ">=", "share of rows"
    elif isinstance(constraint, ForAll):
        measure = "worst row"
    components = _components(estimate, alpha, bounds)
    bound = float(bounds[estimate.excess.argmax()])  # That of the worst component.
    if isinstance(region, Zero):
        measure = f"|{measure} - {bound:g}|" if isinstance(constraint, Comparison) else "worst |h|"
        bound, relation = 0.0, "<="
    if relation == "<=":
        figures = bound + finding.value, bound + finding.lower, bound + finding.upper
    else:
        figures = bound - finding.value, bound - finding.upper, bound - finding.lower
    rows = 0 if estimate.basis == "exact" else estimate.rows
    tol = constraint.tol or 0.0
    return Summary(*figures, measure, relation, bound, tol, rows, estimate.left_out, components)


def _components(estimate: Estimate, alpha: float | None, bounds: Array) -> Components | None:
    constraint, sums, count = estimate.constraint, estimate.sums, len(estimate.statistic)
    is_by_row = estimate.basis == "every row" and estimate.is_resampled
    has_groups = isinstance(constraint, Comparison) and constraint._rate._groups is not None
    if (count == 1 and not has_groups) or is_by_row:
        return None
    members = rows = np.full(count, 0 if estimate.basis == "exact" else estimate.rows)
    if sums is not None and estimate.basis != "exact" and not estimate.is_resampled:
        if not constraint._is_plain or constraint.size is not None:
            rows = sums.true.rows
        members = np.resize(sums.group_rows, count)
    ends = intervals.Interval(estimate.statistic, estimate.statistic)
    lower = upper = estimate.excess
    if alpha is not None and estimate.seen.any():
        lower, upper = limits.lower(estimate, alpha), limits.upper(estimate, alpha)
        if estimate.is_sampled:
            ends = intervals.interval(estimate, alpha)
        elif estimate.basis != "exact":
            ends = ends._replace(high=np.full(count, math.inf))
    has_rows = estimate.seen & ((estimate.size > 0) | (estimate.basis != "share"))
    lower = np.where(has_rows, lower, -math.inf)
    upper = np.where(has_rows & (not estimate.doubt), upper, math.inf)
    tol = constraint.tol or 0.0
    titles = (
        [describe(estimate, k) for k in range(count)] if isinstance(constraint, Comparison) else []
    )
    value, low, high = (np.where(has_rows, x, math.nan) for x in (estimate.statistic, *ends))
    return Components(
        labels=_labels(estimate, titles),
        titles=titles,
        members=members,
        rows=rows,
        value=value,
        lower=low,
        upper=high,
        bound=bounds,
        verdicts=[verdict_of(*pair, tol) for pair in zip(lower, upper, strict=True)],
        excess=estimate.excess,
        groups=constraint._region.groups if isinstance(constraint._region, Spread) else 0,
    )


def _labels(estimate: Estimate, titles: list[str]) -> list[Any]:
    constraint, count = estimate.constraint, len(estimate.statistic)
    if not isinstance(constraint, Comparison):
        return list(range(count))
    groups = constraint._rate._groups
    if groups is None or groups.size != count:
        return titles
    labels = groups.labels or range(count)
    return [label if isinstance(label, str | int | float) else str(label) for label in labels]
