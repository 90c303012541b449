"""The plan by which each input is read, as users see it in `check` and in the report."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from spde_hydro.errors import InputError, listed
from spde_hydro.io.text.names import word


class ReadingPlan(NamedTuple):
    """What each column of one file is used for."""

    file: str
    used: Mapping[str, Sequence[Hashable]]
    """The columns, by what they give."""
    ignored: Sequence[Hashable] = ()
    remarks: Sequence[str] = ()

    @classmethod
    def of(
        cls, file: str, columns: Iterable[Hashable], roles: Mapping[str, object], remarks: Sequence[str] = ()
    ) -> "ReadingPlan":
        """The plan that ignores all columns without a role. A role has a column, a list of them, or None."""
        used: dict[str, list[Hashable]] = {}
        for role, given in roles.items():
            if isinstance(given, list | tuple):
                if given:
                    used[role] = list(given)
            elif given is not None:
                used[role] = [given]
        with_role = set(chain(*used.values()))
        ignored = [column for column in columns if column not in with_role]
        return cls(file, used, ignored, remarks)

    @property
    def columns(self) -> list[Hashable]:
        return [*chain(*self.used.values()), *self.ignored]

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
    """Hand a plan to all who are `gathering_plans`."""
    for plans in _listeners.get():
        plans.append(plan)


@contextmanager
def gathering_plans() -> Iterator[list[ReadingPlan]]:
    """Yield a list that gets the plan of each input that is read within."""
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
        columns = dict.fromkeys(column for plan in plans for column in plan.columns)
        raise InputError(f"no file has the column {name!r} of --id, only {listed(columns, 30)}")
