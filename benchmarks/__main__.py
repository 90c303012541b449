"""`python -m benchmarks [SUITE...] [OPTIONS]`: a table, results.json and scaling.png."""

import argparse
import json
import os
import platform
from contextlib import nullcontext
from importlib import import_module
from pathlib import Path

from benchmarks.against import measure_against, source_of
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
    parser.add_argument("--against", metavar="COMMIT", help="also time each case with this commit's package")
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"))
    given = parser.parse_args()
    unknown = set(given.suites) - set(SUITES)
    if unknown:
        parser.error(f"there is no suite {', '.join(unknown)}")
    given.out.mkdir(parents=True, exist_ok=True)
    machine = {"platform": platform.platform(), "cores": os.cpu_count(), "quick": given.quick}
    rows = []
    with source_of(given.against) if given.against else nullcontext() as other:
        for suite, case in chosen_cases(given):
            if not rows or rows[-1]["problem"] != case.problem:
                print(f"\n{case.problem}")
            row = measure(case) if other is None else measure_against(other, case)
            rows.append({"suite": suite} | row)
            print(line(row), flush=True)
            (given.out / "results.json").write_text(json.dumps(machine | {"results": rows}, indent=1))
    plot_scaling(rows, given.out / "scaling.png")


def chosen_cases(given):
    for suite in given.suites or SUITES:
        for case in import_module(f"benchmarks.{suite}").cases(given.quick):
            if given.only in f"{case.problem} {case.contestant}":
                yield suite, case


if __name__ == "__main__":
    main()
