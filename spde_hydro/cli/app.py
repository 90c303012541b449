"""The commands, gathered into one program."""

import gc
import io
import signal
import sys
from importlib import import_module

import typer

from spde_hydro.cli.groups import expand_option_groups

app = typer.Typer(
    help="Runoff maps with honest uncertainty, from catchment polygons and gauge records.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.callback()(lambda: None)  # so that Typer always asks for a command's name
for name in ("demo", "map", "validate", "predict", "site", "check", "records", "series", "delineate"):
    app.command(name)(expand_option_groups(import_module(f"spde_hydro.cli.{name}").command))


def _exit_on_signal(number: int, _frame: object) -> None:
    """Handle a signal by raising `SystemExit`, so that unfinished files are removed on the way out.

    Python passes `_frame` to every handler of signals. 128 + `number` is the shell's usual exit code.
    """
    sys.exit(128 + number)


def main() -> None:
    """Run the `spde-hydro` command, with its output, garbage collection and signal handling set up."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # piped tables are UTF-8, like the files
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    # The libraries' many lasting objects would be searched for cycles again and again, and once more at exit.
    # These thresholds, far above Python's own, make the searches rare.
    gc.set_threshold(200_000, 30, 100)
    signal.signal(signal.SIGTERM, _exit_on_signal)
    try:
        app(prog_name="spde-hydro")
    finally:
        gc.freeze()
