"""What surrounds every command: progress and warnings on stderr, workers, and exit code 2 for bad input."""

import gc
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import typer

from spde_hydro.cli.groups import Running
from spde_hydro.errors import ConvergenceWarning, DataWarning, InputError


@contextmanager
def loading_libraries() -> Iterator[None]:
    """Switch off the garbage collector during a command's imports, to make them quicker.

    The objects that imports create live until the program ends, so they are then frozen: later collections
    skip them too.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def session(running: Running) -> Iterator[list[str]]:
    """Set up warnings, progress and workers for a command, and turn bad input into exit code 2.

    Yields a list to which the text of each distinct warning is appended as it occurs. Warnings are printed on
    stderr even with `--quiet`.
    """
    from spde_hydro.cli.display import announcing_compilation, showing_progress
    from spde_hydro.limits import refusing_what_does_not_fit
    from spde_hydro.parallel import single_threaded_blas, workers

    notes: list[str] = []

    def show(message: Warning | str, *_: object, **__: object) -> None:
        """Stand in for `warnings.showwarning`, whose other arguments only say where the warning arose."""
        if str(message) not in notes:
            notes.append(str(message))
            print(f"warning: {message}", file=sys.stderr)

    try:
        with refusing_what_does_not_fit(), warnings.catch_warnings(), ExitStack() as stack:
            for category in (DataWarning, ConvergenceWarning):
                warnings.simplefilter("always", category)
            warnings.showwarning = show
            if not running.quiet:
                stack.enter_context(showing_progress())
                stack.enter_context(announcing_compilation())
            stack.enter_context(workers(jobs=running.jobs, scheduler=running.scheduler))
            stack.enter_context(single_threaded_blas())
            yield notes
    except BrokenPipeError:
        raise
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(2) from None
