"""Runs the code of a page of the manual, as a reader would."""

import re
import shlex
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import pytest
from typer.testing import CliRunner

from spde_hydro.cli.app import app

DOCS = Path(__file__).parents[1] / "docs"
_NUMBER = re.compile(r"(?<![\w.])[-+]?\d[\d,]*(?:\.\d+)?")


def blocks(text):
    return re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M)


def follow(text, names=None):
    """Each block of Python or commands in turn. A block of text must be what the one before it printed."""
    names, printed = {} if names is None else names, ""
    for kind, code in blocks(text):
        if kind == "text":
            compare(code, printed)
        elif kind == "python":
            with redirect_stdout(StringIO()) as output:
                exec(code, names)
            printed = output.getvalue()
        elif kind == "sh":
            done = CliRunner().invoke(app, shlex.split(code)[1:], catch_exceptions=False)
            assert done.exit_code == 0, done.output
            printed = done.output
    return names


def compare(shown, printed):
    """Lines may be left out. Numbers may differ by 3%, or by one in the last decimal that is shown."""

    def words(line):
        return _NUMBER.sub("#", line).split()

    rest = iter(printed.splitlines())
    for line in (line for line in shown.splitlines() if line.strip() != "..."):
        found = next((own for own in rest if words(own) == words(line)), None)
        assert found is not None, f"{line!r} is not in:\n{printed}"
        for want, got in zip(_NUMBER.findall(line), _NUMBER.findall(found), strict=True):
            last = 1.01 * 10.0 ** -len(want.partition(".")[2]) * ("." in want)
            assert float(got.replace(",", "")) == pytest.approx(
                float(want.replace(",", "")), rel=0.03, abs=last
            ), found
