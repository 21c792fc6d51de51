"""Run the benchmark, print its tables and save its plot. The peers' runs are read from a file."""

import json
from pathlib import Path

from examples import common
from examples.benchmarks import cost, fairness, report
from examples.benchmarks.quality import Runner

RESULTS = Path(__file__).parent / "results"
PARTS = {
    "default": (Runner.default, report.against_peers),
    "ablation": (Runner.ablation, report.variants),
    "units": (Runner.units, report.variants),
    "bases": (Runner.bases, report.variants),
    "restoration": (Runner.restoration, report.variants),
    "fairness": (lambda runner: fairness.compare(runner.quick), report.fairness),
    "cost": (lambda runner: cost.measure(runner.quick), report.cost),
}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--recorded", action="store_true", help="show the last full run instead")
    args = parser.parse_args()
    for part in args.parts:
        run, show = PARTS[part]
        path = RESULTS / f"{part}.json"
        print(f"\n## {part}\n", flush=True)
        if args.recorded:
            results = json.loads(path.read_text(encoding="utf-8"))
        else:
            results = run(Runner(args.quick))
        if not (args.recorded or args.quick):
            text = json.dumps(results, indent=1, ensure_ascii=False)
            path.write_text(text + "\n", encoding="utf-8")
        print(show(results), flush=True)
        if part == "default":
            common.save(report.plot(results), args.out / "benchmark.png")


if __name__ == "__main__":
    main()
