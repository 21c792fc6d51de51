"""An audit as a figure: a row for each constraint, with its groups beside it."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_sdd._finish.audit.summary import Components, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = {"met": "tab:green", "violated": "tab:red", "undecided": "tab:orange"}
_DRAWN = 30  # The most components of one constraint; of more, the worst.


def figure(constraints: Sequence[tuple[str, Summary, str]], title: str) -> "Figure":
    """`constraints` has the name, the summary and the verdict of each."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("Audit.plot needs matplotlib. Install it with pip.") from None
    heights = [1.1 + 0.25 * len(_drawn(summary.components)) for _, summary, _ in constraints]
    result = Figure(figsize=(9, 0.5 + sum(heights)), layout="constrained")
    result.suptitle(title)
    if not constraints:
        return result
    grid = result.add_gridspec(len(constraints), 2, height_ratios=heights)
    for row, (name, summary, verdict) in enumerate(constraints):
        axes = result.add_subplot(grid[row, :] if summary.components is None else grid[row, 0])
        _draw_interval(axes, 0, summary.lower, summary.value, summary.upper, verdict)
        slack = summary.tol if summary.relation == "<=" else -summary.tol
        _draw_bound(axes, summary.bound + slack, f"{summary.relation} {summary.bound + slack:g}")
        axes.set(title=f"{name}: {verdict}", xlabel=summary.measure, yticks=[], ylim=(-1, 1))
        if summary.components is not None:
            _draw_components(result.add_subplot(grid[row, 1]), summary.components, summary.relation)
    return result


def _drawn(components: Components | None) -> list[int]:
    if components is None:
        return []
    return sorted(np.argsort(-components.excess, kind="stable")[:_DRAWN].tolist())


def _draw_components(axes: Any, own: Components, relation: str) -> None:
    drawn = _drawn(own)
    for height, k in enumerate(drawn):
        _draw_interval(axes, height, own.lower[k], own.value[k], own.upper[k], own.verdicts[k])
    labels = [f"{own.labels[k]} ({int(own.rows[k]):,} rows)" for k in drawn]
    axes.set_yticks(range(len(drawn)), labels)
    axes.set_ylim(len(drawn) - 0.5, -1.2)  # The first is on top, under the legend.
    if not own.groups:
        if np.ptp(own.bound):
            axes.plot(own.bound[drawn], range(len(drawn)), "k|", markersize=14, label="bound")
            axes.legend(loc="upper left", fontsize="small", frameon=False)
        else:
            _draw_bound(axes, own.bound[0], "bound")
        return
    # A gap or a ratio holds if some band of the bound's width has all the groups in it.
    label = "a band as wide as the bound"
    for run, values in enumerate(own.value.reshape(-1, own.groups)):
        heights = [height for height, k in enumerate(drawn) if k // own.groups == run]
        if heights and np.isfinite(values).any():
            middle = (np.nanmin(values) + np.nanmax(values)) / 2
            bound = own.bound[run * own.groups]
            half = bound / 2 if relation == "<=" else middle * (1 - bound) / (1 + bound)
            span = [heights[0] - 0.4, heights[-1] + 0.4]
            axes.fill_betweenx(
                span, middle - half, middle + half, color="0.9", zorder=0, label=label
            )
            label = "_"  # Once in the legend is enough.
    if label == "_":
        axes.legend(loc="upper right", fontsize="small", frameon=False)


def _draw_interval(
    axes: Any, height: int, lower: float, value: float, upper: float, verdict: str
) -> None:
    """A side that has no limit gets an arrowhead."""
    if not math.isfinite(value):
        return
    colour = _COLOURS[verdict]
    ends = [end if math.isfinite(end) else value for end in (lower, upper)]
    axes.plot(ends, [height, height], color=colour, marker="|")
    axes.plot([value], [height], color=colour, marker="o")
    for end, points in ((lower, -24), (upper, 24)):
        if not math.isfinite(end):
            arrow = {"arrowstyle": "<-", "color": colour}
            axes.annotate(
                "", (value, height), (points, 0), textcoords="offset points", arrowprops=arrow
            )


def _draw_bound(axes: Any, bound: float, label: str) -> None:
    axes.axvline(bound, color="black", linestyle="--", linewidth=1, label=label)
    axes.legend(loc="upper left", fontsize="small", frameon=False)
