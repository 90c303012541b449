"""What the package raises and warns, and how it names the culprits."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real


class InputError(ValueError):
    """Input that cannot be used. The message says what is wrong and what to do."""


class DataWarning(UserWarning):
    """Input that was repaired, dropped or looks wrong."""


class ConvergenceWarning(UserWarning):
    """An iteration stopped short of its tolerance."""


_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)
_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning with this message."""
    issue(category(message))


def issue(warning: Warning) -> None:
    """Issue a warning through Python's `warnings`, unless this thread is inside `collecting()`.

    Inside `collecting()`, the warning is only added to that block's list. Otherwise its text is also recorded
    for an enclosing `noting_warnings()` block.
    """
    collected = _collected.get()
    if collected is not None:
        collected.append(warning)
        return
    notes = _notes.get()
    if notes is not None and str(warning) not in notes:
        notes.append(str(warning))
    warnings.warn(warning, stacklevel=4)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Yield a list that gets the text of each new warning of the package, whatever Python's filters hide."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


@contextmanager
def collecting() -> Iterator[list[Warning]]:
    """Yield a list that gathers this thread's warnings, which are then not issued.

    A worker returns the list with its result, so that the caller's thread can issue them.
    """
    collected: list[Warning] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def listed(names: Iterable[object], most: int = 8) -> str:
    """The first few names, for a message."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not one of the choices, listing them."""
    options = list(choices)
    if value not in options:
        raise InputError(f"{name} must be one of {listed(options, 20)}, not {value!r}")


def check_count(count: int) -> None:
    """Refuse to make fewer than one draw."""
    if count < 1:
        raise InputError(f"count must be at least 1, not {count}")


def check_number(**values: object) -> None:
    """Refuse each value that is given but is not a single number."""
    for name, value in values.items():
        if value is not None and not isinstance(value, Real):
            raise InputError(f"{name} must be one number, not {value!r}")


def check_level(level: float) -> None:
    """Refuse what cannot be the probability of an interval."""
    check_number(level=level)
    if not 0 < level < 1:
        raise InputError(f"the level must be a share between 0 and 1, as in 0.8, not {level}")


def check_kind(value: object, kind: type, wanted: str) -> None:
    """Refuse a value that is not of this class. `wanted` describes the class in the message."""
    if not isinstance(value, kind):
        raise InputError(f"expected {wanted}, not {type(value).__name__}")


def check_positive(**values: float | None) -> None:
    """Refuse each value that is given but is not a finite number above zero."""
    for name, value in values.items():
        if value is not None and not 0 < value < float("inf"):
            raise InputError(f"{name} must be a positive number, not {value}")
