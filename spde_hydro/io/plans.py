"""The plan by which each input is read, as users see it in `check` and in the report."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from spde_hydro.errors import InputError, listed
from spde_hydro.io.text.names import word


class ReadingPlan(NamedTuple):
    file: str
    used: Mapping[str, Sequence[str]]
    """The columns, by what they give."""
    ignored: Sequence[str] = ()
    remarks: Sequence[str] = ()

    @classmethod
    def of(
        cls, file: str, columns: Iterable[Any], roles: Mapping[str, Any], remarks: Sequence[str] = ()
    ) -> "ReadingPlan":
        """Each of the `roles` has a column, a list of them, or None."""
        used = {}
        for role, given in roles.items():
            if isinstance(given, list | tuple):
                used[role] = list(given)
            elif given is not None:
                used[role] = [given]
        taken = {column for some in used.values() for column in some}
        ignored = [column for column in columns if column not in taken]
        return cls(file, {role: some for role, some in used.items() if some}, ignored, remarks)

    @property
    def lines(self) -> tuple[str, ...]:
        roles = [f"{role}: {listed(columns)}" for role, columns in self.used.items()]
        ignored = [f"ignored: {listed(self.ignored, 60)}"] if self.ignored else []
        return (*roles, *ignored, *self.remarks)


def alike(plans: Iterable[ReadingPlan], by_name: bool = False) -> list[tuple[str, tuple[str, ...]]]:
    """The files that share a plan, and its lines. `by_name` leaves out their folders."""
    files: dict[tuple[str, ...], dict[str, None]] = {}
    for plan in plans:
        files.setdefault(plan.lines, {})[Path(plan.file).name if by_name else plan.file] = None
    return [(listed(names, 3), lines) for lines, names in files.items()]


_listeners: ContextVar[tuple[list[ReadingPlan], ...]] = ContextVar("listeners", default=())
_wanted: ContextVar[str | None] = ContextVar("wanted", default=None)


def announce(plan: ReadingPlan) -> None:
    for plans in _listeners.get():
        plans.append(plan)


@contextmanager
def gathering_plans() -> Iterator[list[ReadingPlan]]:
    """Those of the inputs that are read within."""
    plans: list[ReadingPlan] = []
    token = _listeners.set((*_listeners.get(), plans))
    try:
        yield plans
    finally:
        _listeners.reset(token)


@contextmanager
def needing_id(name: str | None) -> Iterator[list[ReadingPlan]]:
    """Gather the plans, and refuse a column of ids that none of them has. Only the outermost use refuses."""
    is_outermost = _wanted.get() is None
    token = _wanted.set(name)
    try:
        with gathering_plans() as plans:
            yield plans
    finally:
        _wanted.reset(token)
    ids = {word(column) for plan in plans for column in plan.used.get("id", ())}
    if name and is_outermost and word(name) not in ids:
        columns = (
            column for plan in plans for some in (*plan.used.values(), plan.ignored) for column in some
        )
        raise InputError(
            f"no file has the column {name!r} of --id, only {listed(dict.fromkeys(columns), 30)}"
        )
