"""The same cases on the package as another commit has it, to show what a change has cost or gained."""

import io
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

from benchmarks.commands import ROOT, command
from benchmarks.harness import in_own_process, measure


@contextmanager
def source_of(commit):
    """A folder with that commit's package."""
    archive = subprocess.run(["git", "archive", commit, "spde_hydro"], capture_output=True, cwd=ROOT)
    if archive.returncode:
        sys.exit(f"cannot get commit {commit}: {archive.stderr.decode().strip()}")
    with tempfile.TemporaryDirectory() as name:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(name, filter="data")
        with _first_on_the_path(name):
            in_own_process(_compile_kernels)
        in_own_process(_compile_kernels)
        yield Path(name)


def measure_against(source, case):
    """The case's row, with the other package's times beside it. The other runs first."""
    try:
        with _first_on_the_path(source):
            other = measure(case)
    except (ImportError, AttributeError, TypeError) as error:
        other = {"skipped": str(error)}  # the case uses what that commit does not have
    row = measure(case)
    if "skipped" in row or "skipped" in other:
        return row
    return row | {"other": other, "times_as_long": row["wall_s"] / other["wall_s"]}


@contextmanager
def _first_on_the_path(source):
    """The processes that are started within inherit the path."""
    sys.path.insert(0, str(source))
    try:
        yield
    finally:
        sys.path.remove(str(source))


def _compile_kernels():
    with tempfile.TemporaryDirectory() as folder:
        command("demo", "--out", folder)
