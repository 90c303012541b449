"""How each file was understood, for those who listen."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from spde_hydro.catchments.names import word
from spde_hydro.errors import InputError, listed


class Note(NamedTuple):
    file: str
    used: Mapping[str, Sequence[Any]]
    """The columns, by what they gave."""
    ignored: Sequence[Any]
    remarks: Sequence[str]


_listeners: ContextVar[tuple[list[Note], ...]] = ContextVar("listeners", default=())
_wanted: ContextVar[str | None] = ContextVar("wanted", default=None)


def note(file: str, columns: Any, used: Mapping[str, Any], *remarks: str) -> None:
    """`used` has a column, a list of them or None for each role."""
    roles = {
        role: own if isinstance(own, list) else [own] for role, own in used.items() if own not in (None, [])
    }
    taken = {column for own in roles.values() for column in own}
    for notes in _listeners.get():
        notes.append(Note(file, roles, [column for column in columns if column not in taken], remarks))


@contextmanager
def noting() -> Iterator[list[Note]]:
    notes: list[Note] = []
    token = _listeners.set((*_listeners.get(), notes))
    try:
        yield notes
    finally:
        _listeners.reset(token)


@contextmanager
def needing_id(name: str | None) -> Iterator[None]:
    """Refuse a column of ids that none of the files read within has. Only the outermost use counts."""
    is_outermost, token = _wanted.get() is None, _wanted.set(name)
    try:
        with noting() as notes:
            yield
    finally:
        _wanted.reset(token)
    if name and is_outermost and word(name) not in {word(c) for own in notes for c in own.used.get("id", ())}:
        columns = dict.fromkeys(
            c for own in notes for some in (*own.used.values(), own.ignored) for c in some
        )
        raise InputError(f"no file has the column {name!r} of --id, only {listed(columns, 30)}")
