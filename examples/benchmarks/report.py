"""The benchmark's results as Markdown tables and a plot."""

from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.figure import Figure

from examples.benchmarks.peers import best_peer, peer_results
from examples.benchmarks.quality import Results
from examples.benchmarks.tasks import TASKS
from examples.common import table


def _above_peer(number: int, objective: float) -> float | None:
    """How far `objective` is above the best feasible peer's, as a share of it."""
    peer = best_peer(number)
    return peer and (objective - peer.score.objective) / abs(peer.score.objective)


def _tolerance(number: str | int) -> float:
    return TASKS[int(number)](0).tolerance


def against_peers(results: Results) -> str:
    rows = []
    for key, ours in results["default"].items():
        task, peer = TASKS[int(key)](0), best_peer(int(key))
        above = _above_peer(int(key), ours["objective"])
        met = ours["violation"] <= task.tolerance and (above or 0) <= 0.01
        theirs = ["none feasible", "", ""]
        if peer is not None:
            theirs = [f"{peer.peer}, {peer.dual_step:g}", f"{peer.score.objective:.4g}"]
            theirs.append(f"{above:+.1%}")
        violation = f"{ours['violation'] / task.tolerance:.2f}"
        worst = f"{ours['worst_violation'] / task.tolerance:.2f}"
        figures = [f"{violation} ({worst})", f"{ours['objective']:.4g}", *theirs]
        rows.append([key, task.name, *figures, "yes" if met else "**no**"])
    header = ["#", "task", "violation ÷ tol (worst seed)", "objective", "best peer, dual step"]
    return table([*header, "its objective", "ours", "met"], rows) + "\n\n" + _held_out(results)


def _held_out(results: Results) -> str:
    rows = []
    for key, ours in results["default"].items():
        if "held_out_objective" in ours:
            peer = best_peer(int(key))
            figures = [ours["held_out_objective"], ours["held_out_violation"]]
            figures += peer.score[2:] if peer else []
            rows.append([key, *(f"{figure:.4f}" for figure in figures), "", ""][:5])
    header = ["#", "held-out objective", "held-out violation", "best peer's objective"]
    return table([*header, "its violation"], rows)


def variants(results: Results) -> str:
    """Each cell is the objective, then the violation in tolerances; bold where that is over 1."""

    def cell(key: str, figures: dict[str, float]) -> str:
        violation = figures["violation"] / _tolerance(key)
        text = f"{violation:.2f}" if violation < 10 else f"{violation:.0f}"
        return f"{figures['objective']:.4g} / " + (text if violation <= 1 else f"**{text}**")

    keys = next(iter(results.values()))
    rows = [[key, *(cell(key, runs[key]) for runs in results.values())] for key in keys]
    return table(["#", *results], rows)


def fairness(results: dict[str, dict[str, Any]]) -> str:
    def pairs(figures: Sequence[float]) -> Iterable[str]:
        return (f"{figures[k]:.1%}, {figures[k + 1]:.3f}" for k in (0, 2))

    rows = []
    for name, case in results.items():
        worst = f"{case['worst_gap']:.3f}"
        rows.append([name, case["bound"], *pairs(case["ours"]), worst, *pairs(case["fairlearn"])])
    ours = ["ours, training", "ours, held out", "worst seed's gap"]
    return table(["constraint", "bound", *ours, "fairlearn, training", "fairlearn, held out"], rows)


def cost(results: dict[str, dict[str, float]]) -> str:
    rows = []
    for title, figures in results.items():
        listed = "; ".join(f"{name}: {figure:.4g}" for name, figure in figures.items())
        first, *others = figures.values()
        ratio = first / min(others) if "torch_sdd" in figures else others[0] / first
        rows.append([title, listed, f"{ratio:.2f}"])
    return table(["measure", "figures", "ratio"], rows)


def plot(results: Results) -> Figure:
    """Our default run, and each peer at its own best dual step."""
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    feasibility, objective = figure.subplots(1, 2, sharey=True)
    names = []
    for row, (key, ours) in enumerate(results["default"].items()):
        names.append(f"{key}. {TASKS[int(key)](0).name}")
        points = [(p.peer, p.score.violation, p.score.objective) for p in peer_results(int(key))]
        points.append(("torch_sdd, defaults", ours["violation"], ours["objective"]))
        for k, (label, violation, value) in enumerate(points):
            style: dict[str, Any] = {"color": f"C{k}", "s": 22}
            y = row + (k - 2) * 0.1
            if k == len(points) - 1:
                style, y = {"color": "black", "s": 110, "marker": "*"}, row
            tolerances = violation / _tolerance(key)
            shown = min(max(tolerances, 0.01), 1000)
            feasibility.scatter(shown, y, label=None if row else label, **style)
            above = _above_peer(int(key), value)
            if tolerances <= 1 and above is not None:
                objective.scatter(100 * above, y, **style)
    feasibility.set(xscale="log", xlabel="violation ÷ tolerance (clipped to 0.01–1000)")
    feasibility.set_yticks(range(len(names)), names)
    feasibility.invert_yaxis()
    objective.set_xscale("symlog", linthresh=1)
    objective.xaxis.set_major_formatter("{x:g}")
    objective.set(xlabel="objective above the best peer's (%), feasible runs only")
    for axes in (feasibility, objective):
        axes.axvline(1, color="grey", linestyle="--", linewidth=1)
        axes.grid(axis="y", alpha=0.25)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
