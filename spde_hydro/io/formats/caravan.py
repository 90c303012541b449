"""Caravan (Kratzert et al., 2023): a file for each gauge, with its weather, and `streamflow` in mm/day."""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import pyarrow as pa

from spde_hydro.io.formats.base import Format
from spde_hydro.io.opening.sources import read_table
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.opening.tables import Batch, Stated, Table
from spde_hydro.io.text.names import word

UNIT = "mm/day"
_WEATHER = {"totalprecipitationsum", "temperature2mmean", "potentialevaporationsum"}


def is_caravan(names: Iterable[object]) -> bool:
    """By the names of its columns or variables."""
    words = set(map(word, names))
    return "streamflow" in words and bool(words & _WEATHER)


def stated_area(file: str) -> float | None:
    """In km², from the attributes that lie beside `timeseries/csv/SOURCE/ID.csv` in Caravan's own folders."""
    path = Path(file).resolve()
    if len(path.parents) < 4:
        return None
    source = path.parent.name
    attributes = path.parents[3] / "attributes" / source / f"attributes_other_{source}.csv"
    if not attributes.is_file():
        return None
    return _areas(attributes, attributes.stat().st_mtime_ns).get(path.stem)


@lru_cache(maxsize=16)
def _areas(attributes: Path, _changed_at: int) -> dict[str, float]:
    table = read_table(attributes, Spelling())
    return dict(zip(table.texts(table.need("gauge_id")), table.numbers(table.need("area")), strict=True))


class Caravan(Format):
    publisher = "Caravan"
    takes = Table

    def read(self, table: Table) -> Table | None:
        if not is_caravan(table.columns) or word(self.value or "streamflow") != "streamflow":
            return None
        area = stated_area(table.name)

        def with_area(rows: Batch) -> Batch:
            return Batch(rows.lines, rows.columns | {"area_km2": pa.array(np.full(len(rows), area))})

        if area is not None:
            table = table.reshaped(with_area)
        return replace(table, stated=Stated(value=table.find(["streamflow"]), unit=UNIT))
