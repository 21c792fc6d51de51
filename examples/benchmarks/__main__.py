"""Run the benchmark, print its tables and save its plot. The peers' runs are read from a file."""

import argparse
import re
from collections.abc import Iterator
from itertools import chain

from examples.benchmarks import (
    base_rates,
    bases,
    common,
    cost,
    coverage,
    every_row,
    experts,
    fairness,
    finishing,
    limits,
    needs,
    populations,
    rare,
    report,
    stages,
    store,
    tail,
    variants,
)
from examples.benchmarks.peers import peer_results
from examples.benchmarks.peers.search import search_all
from examples.benchmarks.quality import Runner, allowed, select
from examples.benchmarks.tasks import CASES, DRAWN, SET_ASIDE
from examples.benchmarks.verdicts import Runs

ON_TASKS = {
    "default": (Runner.default, report.against_peers),
    "drawn": (Runner.drawn, report.drawn),
    "short": (Runner.short, report.against_peers),
    "no-length": (Runner.no_length, report.no_length),
    "ablation": (Runner.ablation, report.variants),
    "units": (Runner.units, report.variants),
    "naming": (Runner.naming, report.variants),
    "restoration": (Runner.restoration, report.variants),
    "stages": (stages.run, stages.show),
}
PARTS = ON_TASKS | {
    "bases": (lambda runner: bases.compare(runner.quick), report.bases),
    "fairness": (lambda runner: fairness.compare(runner.quick), report.fairness),
    "cost": (lambda runner: cost.measure(runner.quick), report.cost),
}
PARTS |= {
    name: (lambda runner, part=part: part(runner.quick), report.figures)
    for name, part in {
        "rates": needs.reach,
        "threshold": needs.against_a_threshold,
        "fairret": needs.against_fairret,
        "rare": rare.precision_floors,
        "rare-others": rare.other_rates,
        "auc": needs.auc_gap,
        "experts": experts.compare,
        "tail": tail.compare,
        "every-row": every_row.compare,
        "coverage": coverage.simulate,
        "limits": limits.simulate,
        "populations": populations.simulate,
        "calibration": finishing.calibration,
        "landing": finishing.landing,
        "scaling": finishing.scaling,
    }.items()
}
# The parts whose every run is of the default optimizer, and so counts towards its warnings.
UNALTERED = ("default", "drawn", "short", "no-length", "units", "naming")
WITH_SET_ASIDE = ("default", "drawn")


def _tasks(text: str) -> list[str]:
    span = re.fullmatch(r"(\d+)-(\d+)", text)
    names = [str(n) for n in range(int(span[1]), int(span[2]) + 1)] if span else [text]
    if not names or not all(select(CASES, [name]) for name in names):
        raise argparse.ArgumentTypeError(f"{text!r} is not a task, a case or a range of tasks")
    return names


def _arguments() -> argparse.Namespace:
    parser = common.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--tasks", nargs="+", type=_tasks, default=[], help="such as 3 11a 14-22")
    parser.add_argument("--jobs", type=int, default=1, help="processes for the runs on the tasks")
    parser.add_argument(
        "--set-aside", action="store_true", help="include the cases that are set aside"
    )
    parser.add_argument(
        "--missing", action="store_true", help="with --search-peers, skip the recorded cases"
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--recorded", action="store_true", help="show the last full run instead")
    mode.add_argument(
        "--search-peers",
        action="store_true",
        help="tune the peers instead; runs already in OUT/peer-runs are not repeated",
    )
    mode.add_argument(
        "--search-rates", action="store_true", help="find the drawn variants' base rates instead"
    )
    args = parser.parse_args()
    if args.jobs < 1:
        parser.error(f"--jobs must be at least 1, got {args.jobs}")
    if args.quick and args.search_peers:
        parser.error("--search-peers has no quick mode; choose some --tasks")
    if args.search_rates and (args.quick or args.tasks):
        parser.error("--search-rates takes neither --quick nor --tasks")
    if args.missing and not args.search_peers:
        parser.error("--missing needs --search-peers")
    args.tasks = [name for names in args.tasks for name in names]
    if args.tasks and set(args.tasks) <= SET_ASIDE and not args.set_aside:
        parser.error("these tasks are set aside; --set-aside includes them")
    return args


def _wanted(runs: Runs, args: argparse.Namespace) -> Runs:
    keys = select(runs, args.tasks or list(runs))
    return {key: runs[key] for key in allowed(keys, args.set_aside)}


def _to_search(args: argparse.Namespace) -> Iterator[str]:
    """Lazy, since how many draws are needed depends on the outcome of those before."""
    wanted = allowed(select(CASES, args.tasks or list(CASES)), args.set_aside)
    fixed = (key for key in CASES if key not in DRAWN)
    for key in chain(fixed, variants.in_turn(False), variants.in_turn(True)):
        if key in wanted and not (args.missing and peer_results(key)):
            yield key


def main() -> None:
    args = _arguments()
    if args.search_rates:
        base_rates.search_all()
        return
    if args.search_peers:
        search_all(_to_search(args), args.out / "peer-runs")
        return
    runner, unaltered = Runner(args.quick, args.tasks, args.jobs, args.set_aside), []
    for part in args.parts:
        run, show = PARTS[part]
        print(f"\n## {part}\n", flush=True)
        results = store.load(part) if args.recorded else run(runner)
        if results and part in ON_TASKS:
            results = {name: _wanted(runs, args) for name, runs in results.items()}
        if not results or not all(results.values()):
            print("Nothing recorded." if args.recorded else "None of these tasks is in this part.")
            continue
        if not (args.recorded or args.quick):
            # A run that leaves cases out must not erase their record.
            some = part in ON_TASKS and (args.tasks or part in WITH_SET_ASIDE)
            store.save(part, store.merged(store.load(part), results) if some else results)
        print(show(results), flush=True)
        if part in UNALTERED:
            unaltered += results.values()
        if part == "default":
            common.save(report.plot(results), args.out / "benchmark.png")
        if part == "stages":
            common.save(stages.plot(), args.out / "run.png")
    if unaltered:
        counted = ", ".join(part for part in args.parts if part in UNALTERED)
        print(f"\n## warnings, over {counted}\n\n{report.warnings(unaltered)}")


if __name__ == "__main__":
    main()
