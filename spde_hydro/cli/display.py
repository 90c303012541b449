"""Progress on stderr: a bar on a terminal, and a line for each stage elsewhere."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from spde_hydro.progress import listening


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show the progress of the enclosed work."""
    with _bar() if sys.stderr.isatty() else _lines():
        yield


@contextmanager
def _lines() -> Iterator[None]:
    seen: set[str] = set()

    def show(label: str, done: int, total: int | None) -> None:
        if label not in seen:
            seen.add(label)
            print(label, file=sys.stderr)

    with listening(show):
        yield


@contextmanager
def _bar() -> Iterator[None]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        tasks = {}

        def show(label: str, done: int, total: int | None) -> None:
            if label not in tasks:
                for old in list(tasks):
                    bar.remove_task(tasks.pop(old))
                tasks[label] = bar.add_task(label, total=total)
            bar.update(tasks[label], completed=done)

        with listening(show):
            yield
