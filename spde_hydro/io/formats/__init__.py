"""The second step of reading: a publisher's format is recognised by its signature.

Each module here has the `Format`s of one publisher. A new one needs no entry anywhere else.
"""

import pkgutil
from dataclasses import replace
from functools import cache
from importlib import import_module

from spde_hydro.errors import InputError
from spde_hydro.io.formats.base import Format
from spde_hydro.io.opening.cells import TextCells
from spde_hydro.io.opening.headers import below_header
from spde_hydro.io.opening.sources import Dataset, Opened
from spde_hydro.io.opening.tables import Table


def recognise(opened: Opened, value: str | None = None) -> Table:
    """Turn an opened file into a `Table`, using a publisher's format if one of them recognises the file.

    Text that no format recognises is read as an ordinary table below its header. `value` is the user's
    `--value`, by which some formats choose the variable.
    """
    table = _read_by_format(opened, value)
    if table is not None:
        return table
    if isinstance(opened, TextCells):  # its columns' names may still show a format
        return recognise(below_header(opened), value)
    if isinstance(opened, Dataset):
        raise InputError(f"{opened.name} has no variable that runs along a time: give series of flow")
    return opened


def _read_by_format(opened: Opened, value: str | None) -> Table | None:
    """The table as it is read by the first format that recognises it; None if no format does."""
    for format_class in _formats():
        if not isinstance(opened, format_class.takes):
            continue
        table = format_class(value).read(opened)
        if table is not None:
            return replace(table, stated=table.stated._replace(publisher=format_class.publisher))
    return None


@cache
def _formats() -> list[type[Format]]:
    """Import every module of this folder, and return the formats that they define."""
    for module in pkgutil.iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")
    return Format.__subclasses__()
