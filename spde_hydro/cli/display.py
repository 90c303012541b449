"""Progress on stderr: a bar on a terminal, and a line for each stage elsewhere."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from spde_hydro.progress import listening


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show the progress of the enclosed work."""
    with _progress_bar() if sys.stderr.isatty() else _progress_lines():
        yield


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Print one notice on stderr if Numba has to compile any of this package's kernels in the block."""
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, started: event.Event) -> None:
            if not self.said and started.data["dispatcher"].py_func.__module__.startswith("spde_hydro"):
                self.said = True
                print("Compiling the numerical kernels; only the first run does this", file=sys.stderr)

        def on_end(self, ended: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield


@contextmanager
def _progress_lines() -> Iterator[None]:
    """Print each stage's label once, as it starts."""
    seen: set[str] = set()

    def show(label: str, done: int, total: int | None) -> None:
        """Print a new label. Every listener is passed `done` and `total`, but only a bar needs them."""
        if label not in seen:
            seen.add(label)
            print(label, file=sys.stderr)

    with listening(show):
        yield


@contextmanager
def _progress_bar() -> Iterator[None]:
    """Show one bar, for the stage that last reported."""
    from rich.console import Console
    from rich.progress import Progress, TaskID

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        tasks: dict[str, TaskID] = {}

        def show(label: str, done: int, total: int | None) -> None:
            if label not in tasks:
                for old in list(tasks):
                    bar.remove_task(tasks.pop(old))
                tasks[label] = bar.add_task(label, total=total)
            bar.update(tasks[label], completed=done)

        with listening(show):
            yield
