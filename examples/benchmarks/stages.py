"""What each stage of automatic mode buys: a case that needs it, with the stage and without."""

import math
from collections.abc import Callable
from typing import NamedTuple
from unittest.mock import patch

from matplotlib.figure import Figure

from examples.benchmarks.common import table
from examples.benchmarks.ours import Ours
from examples.benchmarks.quality import SEEDS, Runner
from examples.benchmarks.tasks import Measurement, make
from examples.benchmarks.training import train
from examples.benchmarks.verdicts import Results, Runs, judge
from torch_sdd._duals.pi import constants

AS_IT_IS = "as it is"


class Stage(NamedTuple):
    off: dict[str, float]  # the constants that switch it off
    case: str


STAGES = {
    "Survey": Stage({"scatter": math.inf}, "9"),
    "Waiting out a flat start": Stage({"steep": math.inf}, "13"),
    "The noise term of ρ": Stage({"noise": 1e9}, "1@300"),
    "Measured disturbance": Stage({"most_correction": 1.0}, "135"),
    "Headroom without lag": Stage({"headroom": 0.0}, "161"),
    "Urgency": Stage({"most_hurry": 1.0, "most_persistence": 1.0}, "4@300"),
    "Soft start": Stage({"soft_start": 0.0}, "122"),
    "Gain for small groups": Stage({"small_group_gain": 0.0}, "3@300"),
    "Saturation": Stage({"saturation": 1e5, "effort": 1e6}, "9@300"),
    "Anti-windup": Stage({"windup": math.inf}, "8@300"),
    "Governor": Stage({"first_ceiling": math.inf, "brake": math.inf}, "27"),
    "Ramp of the gradient": Stage({"ramp_start": math.inf}, "14"),
    "Clip of the gradient": Stage({"clip_radius": math.inf}, "22"),
}


def run(runner: Runner) -> Results:
    stages = dict(list(STAGES.items())[: 1 if runner.quick else None])
    results = {AS_IT_IS: runner.score({stage.case for stage in stages.values()}, seeds=SEEDS)}
    for name, stage in stages.items():
        without = patch.object(constants, "CONSTANTS", constants.CONSTANTS._replace(**stage.off))
        results[name] = runner.score([stage.case], without, seeds=SEEDS)
    return results


def show(results: Results) -> str:
    def cell(runs: Runs, case: str) -> str:
        verdict = judge(case, runs[case])
        return f"{verdict.score.objective:.4g} / {verdict.tolerances:.2f}"

    rows = [
        [name, case, cell(results[AS_IT_IS], case), cell(runs, case)]
        for name, runs in results.items()
        for case in runs
        if name != AS_IT_IS
    ]
    return table(["stage", "case", "with it", "without"], rows)


class _Traced(Ours):
    """Notes the violation and the force at each step, for a constraint of one component."""

    def __init__(self) -> None:
        super().__init__()
        self.violations: list[float] = []
        self.forces: list[float] = []

    def step(self, measure: Callable[[], Measurement]) -> None:
        loss, reading = measure()
        super().step(lambda: (loss, reading))
        self.violations.append(reading.value.item())
        self.forces.append(self.optimizer.multipliers["h"].item())


def plot() -> Figure:
    """One run, with the governor and without."""
    stage, figure = STAGES["Governor"], Figure(figsize=(8, 3), layout="constrained")
    violation, force = figure.subplots(1, 2)
    for label, changes in (("with the governor", {}), ("without", stage.off)):
        with patch.object(constants, "CONSTANTS", constants.CONSTANTS._replace(**changes)):
            score = train(make(stage.case), traced := _Traced())
        violation.plot(traced.violations, label=f"{label}: loss {score.objective:.2f}")
        force.plot(traced.forces)
    violation.axhline(0, color="gray", linewidth=0.8)
    violation.set(xlabel="step", ylabel="h: the density less its bound")
    violation.legend()
    force.set(xlabel="step", ylabel="force λ")
    force.set_yscale("symlog", linthresh=1)
    force.set_ylim(bottom=0)
    return figure
