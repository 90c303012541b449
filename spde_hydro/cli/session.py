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
    """Keep the garbage collector off a command's imports. What they make lasts, and need not be searched."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def session(running: Running) -> Iterator[list[str]]:
    """Run a command's body. Yields the warnings so far, a list that grows; they show even when quiet."""
    from spde_hydro.cli.display import announcing_compilation, showing_progress
    from spde_hydro.limits import refusing_what_does_not_fit
    from spde_hydro.parallel import single_threaded_blas, workers

    notes: list[str] = []

    def show(message: Warning | str, *_: object, **__: object) -> None:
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
