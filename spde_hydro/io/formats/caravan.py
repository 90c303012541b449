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
from spde_hydro.io.text.names import name_key

UNIT = "mm/day"
_WEATHER = {"totalprecipitationsum", "temperature2mmean", "potentialevaporationsum"}


def is_caravan(names: Iterable[object]) -> bool:
    """Whether these names of columns or variables are those of a Caravan file."""
    words = set(map(name_key, names))
    return "streamflow" in words and bool(words & _WEATHER)


def stated_area(file: str) -> float | None:
    """Look up a gauge's area in km² in Caravan's table of attributes; None if it is not found.

    `file` is the gauge's series, ROOT/timeseries/csv/SOURCE/ID.csv. The attributes are then in
    ROOT/attributes/SOURCE/attributes_other_SOURCE.csv.
    """
    path = Path(file).resolve()
    if len(path.parents) < 4:
        return None
    source = path.parent.name
    attributes = path.parents[3] / "attributes" / source / f"attributes_other_{source}.csv"
    if not attributes.is_file():
        return None
    return _read_areas(attributes, attributes.stat().st_mtime_ns).get(path.stem)


@lru_cache(maxsize=16)
def _read_areas(attributes: Path, _changed_at: int) -> dict[str, float]:
    """The area of each gauge in a file of attributes. `_changed_at` makes the cache miss after a change."""
    table = read_table(attributes, Spelling())
    return dict(zip(table.texts(table.need("gauge_id")), table.numbers(table.need("area")), strict=True))


class Caravan(Format):
    """One gauge's table, to which its area is added if it lies in Caravan's own folders."""

    publisher = "Caravan"
    takes = Table

    def read(self, table: Table) -> Table | None:
        """Mark `streamflow` as the values, in mm/day, and add the gauge's area if it can be found.

        Returns None if the columns are not Caravan's, or if the user's `--value` asks for another column.
        """
        if not is_caravan(table.columns):
            return None
        if self.value and name_key(self.value) != "streamflow":
            return None
        area = stated_area(table.name)

        def with_area(rows: Batch) -> Batch:
            return Batch(rows.lines, rows.columns | {"area_km2": pa.array(np.full(len(rows), area))})

        if area is not None:
            table = table.reshaped(with_area)
        return replace(table, stated=Stated(value=table.find(["streamflow"]), unit=UNIT))
