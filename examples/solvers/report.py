"""The table and the performance profiles of the comparison on CUTEst."""

import statistics

from matplotlib.figure import Figure

from examples import common
from examples.solvers.cutest import SOLVERS, solved

Records = dict[str, dict[str, dict]]


def summary(records: Records) -> str:
    winners, rows = [solved(runs) for runs in records.values()], []
    for solver in SOLVERS:
        own = [runs[solver] for runs in records.values()]
        evaluations = statistics.median(run["evaluations"] for run in own)
        seconds = statistics.median(run["seconds"] for run in own)
        count = sum(solver in names for names in winners)
        rows.append((solver, count, f"{evaluations:g}", f"{1e3 * seconds:.1f}"))
    claims = [
        runs["solve"]["confirmed"] for runs in records.values() if "confirmed" in runs["solve"]
    ]
    return (
        common.table(("solver", "solved", "median evaluations", "median ms"), rows)
        + f"\n\nOf {len(records)} problems, some solver solved {sum(map(bool, winners))}. "
        f"solve claimed convergence on {len(claims)}, and the check confirmed {sum(claims)}."
    )


def profiles(records: Records) -> Figure:
    """The share of problems that each solver solved within a factor of the least cost."""
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, cost in zip(panels, ("evaluations", "seconds"), strict=True):
        ratios: dict[str, list[float]] = {solver: [] for solver in SOLVERS}
        for runs in records.values():
            costs = {solver: max(runs[solver][cost], 1e-4) for solver in solved(runs)}
            for solver, own in costs.items():
                ratios[solver].append(own / min(costs.values()))
        end = 1.5 * max((r for own in ratios.values() for r in own), default=1.0)
        for solver, own in ratios.items():
            shares = [k / len(records) for k in (*range(len(own) + 1), len(own))]
            axes.step([1, *sorted(own), end], shares, where="post", label=solver)
        axes.set(xscale="log", xlim=(1, end), xlabel=f"{cost}, over the least of any solver")
    panels[0].set(ylabel="share of problems solved", ylim=(0, 1))
    panels[0].legend(loc="lower right")
    return figure
