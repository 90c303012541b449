"""The checks that are too long for the test suite: those that it marks `slow`."""

import subprocess
import sys

from benchmarks.commands import ROOT
from benchmarks.harness import Case


def slow_tests(watch):
    with watch:
        subprocess.run([sys.executable, "-m", "pytest", "-q", "-n", "2", "-m", "slow"], cwd=ROOT, check=True)


def cases(quick):
    if not quick:
        yield Case("Long checks", "pytest -m slow", slow_tests, needs=("pytest", "xdist"))
