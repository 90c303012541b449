"""`python -m benchmarks [SUITE...] [--quick] [--out DIR]`: a table, results.json and scaling.png."""

import argparse
import json
import os
import platform
from importlib import import_module
from pathlib import Path

from benchmarks.harness import measure
from benchmarks.output import line, plot_scaling

SUITES = (
    "commands",
    "reading",
    "kernel",
    "catchments",
    "points",
    "engine",
    "methods",
    "scale",
    "mcmc",
    "scores",
    "attributes",
    "continents",
    "daily",
    "floods",
    "checks",
)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(SUITES)}; default: all")
    parser.add_argument("--quick", action="store_true", help="small problems, to check that all runs")
    parser.add_argument("--only", default="", metavar="TEXT", help="the cases with this in their name")
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"))
    given = parser.parse_args()
    if unknown := set(given.suites) - set(SUITES):
        parser.error(f"there is no suite {', '.join(unknown)}")
    given.out.mkdir(parents=True, exist_ok=True)
    machine, rows = {"platform": platform.platform(), "cores": os.cpu_count(), "quick": given.quick}, []
    for suite in given.suites or SUITES:
        for case in import_module(f"benchmarks.{suite}").cases(given.quick):
            if given.only in f"{case.problem} {case.contestant}":
                if not rows or rows[-1]["problem"] != case.problem:
                    print(f"\n{case.problem}")
                rows.append({"suite": suite} | measure(case))
                print(line(rows[-1]), flush=True)
                (given.out / "results.json").write_text(json.dumps(machine | {"results": rows}, indent=1))
    plot_scaling(rows, given.out / "scaling.png")


if __name__ == "__main__":
    main()
