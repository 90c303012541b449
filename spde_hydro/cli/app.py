"""The commands, gathered into one program."""

import gc
import io
import signal
import sys
from importlib import import_module

import typer

from spde_hydro.cli.groups import flattened

app = typer.Typer(
    help="Runoff maps with honest uncertainty, from catchment polygons and gauge records.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.callback()(lambda: None)  # so that Typer always asks for a command's name
for name in ("demo", "map", "validate", "predict", "site", "check", "records", "series", "delineate"):
    app.command(name)(flattened(import_module(f"spde_hydro.cli.{name}").command))


def _exit_on_signal(number: int, _frame: object) -> None:
    """Leave by an exception, so that unfinished files are cleared."""
    sys.exit(128 + number)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # piped tables are UTF-8, like the files
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    # The libraries' many lasting objects would be searched for cycles again and again, and once more at exit.
    gc.set_threshold(200_000, 30, 100)
    signal.signal(signal.SIGTERM, _exit_on_signal)
    try:
        app(prog_name="spde-hydro")
    finally:
        gc.freeze()
