"""The layouts in which agencies publish discharge, recognised from their content."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import pandas as pd

from spde_hydro.catchments.names import word
from spde_hydro.errors import InputError
from spde_hydro.io.cells import Cells
from spde_hydro.io.tables import Spelling, Table, below_header

_TOP = 200


def recognise(cells: Cells, spelling: Spelling) -> Table:
    """An agency's file as a table of id, date and discharge; any other as it is."""
    top = [[word(cell) for cell in row] for row in cells.grid.head(_TOP).to_numpy()]
    for layout in _LAYOUTS:
        if (table := layout(cells, top, spelling)) is not None:
            return table
    return below_header(cells, spelling)


Top = list[list[str]]


def _series(
    cells: Cells, spelling: Spelling, ids: object, dates: pd.Series, values: pd.Series, unit: str
) -> Table:
    frame = pd.DataFrame(
        {"id": cells.path.stem if ids is None else ids, "date": dates, f"value ({unit})": values}
    )
    above = cells.grid.loc[: dates.index.min() - 1].head(_TOP).to_numpy() if len(dates) else ()
    return Table(str(cells.path), frame, spelling, "\n".join(map(" ".join, above)), cells.separator)


def _header(cells: Cells, top: Top, *names: str) -> pd.DataFrame | None:
    """The rows below the first that has these names, with the columns named by it."""
    row = next((k for k, words in enumerate(top) if set(names) <= set(words)), None)
    return None if row is None else cells.grid.iloc[row + 1 :].set_axis(top[row], axis=1)


def _field(cells: Cells, top: Top, *key: str) -> str | None:
    """The cell after those that spell the key."""
    rows = (k for k, words in enumerate(top) if tuple(words[: len(key)]) == key and len(words) > len(key))
    return next((cells.grid.iloc[k, len(key)] for k in rows), None)


def _stated(cells: Cells, pattern: str) -> str | None:
    text = "\n".join([cells.comments, *map(" ".join, cells.grid.head(60).to_numpy())])
    return found[1] if (found := re.search(pattern, text, re.IGNORECASE)) else None


def _pointed(spelling: Spelling, values: pd.Series) -> Spelling:
    """For an agency that never sets off thousands."""
    return replace(
        spelling, decimal=spelling.decimal or ("comma" if values.str.contains(",").any() else "point")
    )


def _usgs(cells: Cells, top: Top, spelling: Spelling) -> Table | None:
    if _header(cells, top, "agencycd", "siteno", "datetime") is None or "agencycd" not in (
        row[0] for row in top
    ):
        return None
    starts = [*cells.grid.index[cells.grid[0].map(word) == "agencycd"], cells.grid.index[-1] + 1]
    parts = []
    for start, stop in pairwise(starts):  # each site has a header of its own
        body = cells.grid.loc[start + 1 : stop - 1].set_axis(cells.grid.loc[start].str.casefold(), axis=1)
        body = body.loc[:, ~body.columns.duplicated()]
        if not {"datetime", "site_no"} <= set(body.columns):
            raise InputError(
                f"{cells.path}, line {start}: the header lacks site_no or datetime: download it again"
            )
        body = body[body["datetime"].str.contains(r"\d.*\D.*\d") & ~body.iloc[:, 0].str.startswith("#")]
        dates = body["datetime"] + (" " + body["tz_cd"] if "tz_cd" in body else "")
        parts += [
            pd.DataFrame(
                {"id": body["site_no"], "date": dates, "sensor": name, "discharge (ft3/s)": body[name]}
            )
            for name in body.columns
            if re.search("_00060(_00003)?$", name)
        ]
    if not parts:
        raise InputError(f"{cells.path} has no mean discharge: download USGS parameter 00060")
    return Table(str(cells.path), pd.concat(parts), spelling, separator=cells.separator)


def _camels_us(cells: Cells, top: Top, spelling: Spelling) -> Table | None:
    if not re.fullmatch(r"\d{7,15} \d{4} \d\d? \d\d? \d+( [a-z]*)?", " ".join(top[0])):
        return None
    grid = cells.grid
    return _series(
        cells, _pointed(spelling, grid[4]), grid[0], grid[1] + "-" + grid[2] + "-" + grid[3], grid[4], "ft3/s"
    )


def _ehyd(cells: Cells, top: Top, spelling: Spelling) -> Table | None:
    station, body = _field(cells, top, "hzbnummer"), _header(cells, top, "werte")
    if station is None or body is None:
        return None
    # The sign for "cubed" differs between code pages.
    unit = re.sub("^m./s$", "m3/s", _field(cells, top, "einheit") or "")
    return _series(
        cells, _pointed(spelling, body.iloc[:, 1]), station, body.iloc[:, 0], body.iloc[:, 1], unit
    )


def _nrfa(cells: Cells, top: Top, spelling: Spelling) -> Table | None:
    station, body = _field(cells, top, "station", "id"), _header(cells, top, "data", "last")
    if station is None or body is None:
        return None
    unit = _field(cells, top, "datatype", "units") or ""
    return _series(
        cells, _pointed(spelling, body.iloc[:, 1]), station, body.iloc[:, 0], body.iloc[:, 1], unit
    )


def _grdc(cells: Cells, top: Top, spelling: Spelling) -> Table | None:
    body = _header(cells, top, "yyyymmdd", "hhmm")
    if body is None or not {"value", "original"} & set(body.columns):
        return None
    values = body["value" if "value" in body else "original"]
    if "calculated" in body:
        values = body["calculated"].where(~body["calculated"].str.match(r"-999|$"), values)
    station = _stated(cells, r"GRDC-No\W+(\d+)")
    return _series(cells, _pointed(spelling, values), station, body["yyyymmdd"], values, "m3/s")


def _lamah(cells: Cells, top: Top, spelling: Spelling) -> Table | None:
    if (body := _header(cells, top, "yyyy", "mm", "dd", "qobs")) is None:
        return None
    body = body.loc[:, ~body.columns.duplicated()]  # hourly files have mm for minutes too
    dates = body["yyyy"] + "-" + body["mm"] + "-" + body["dd"]
    if "hh" in body:
        dates = dates + " " + body["hh"] + ":00"
    station = re.sub("^ID_", "", cells.path.stem)
    return _series(cells, _pointed(spelling, body["qobs"]), station, dates, body["qobs"], "m3/s")


def _canada(cells: Cells, top: Top, spelling: Spelling) -> Table | None:
    body = _header(cells, top, "id", "param", "date")
    if body is None or not {"flow", "value"} & set(body.columns):
        return None
    if (body := body[body["param"].isin(["1", "1.0"])]).empty:
        raise InputError(f"{cells.path} has only water levels (PARAM 2): download the flows")
    return _series(
        cells, spelling, body["id"], body["date"], body["flow" if "flow" in body else "value"], "m3/s"
    )


def _nve(cells: Cells, top: Top, spelling: Spelling) -> Table | None:
    if (body := _header(cells, top, "tidspunkt", "korrigert")) is None:
        return None
    flow = next((k for k, name in enumerate(body.columns) if name.startswith("vannf")), None)
    if flow is None:
        raise InputError(f"{cells.path} has no discharge: download the parameter Vannføring")
    unit = re.sub(r".*\(m./s\)$", "m3/s", cells.grid.iloc[len(cells.grid) - len(body) - 1, flow])
    body = body[
        body["tidspunkt"].str.contains(r"\d\D\d+\D\d.*:|^\d+[-./]\d+[-./]\d+$")
    ]  # other tables follow the series
    station, values = _stated(cells, r"[ ,;](\d+\.\d+\.\d+)[ ,;]"), body.iloc[:, flow]
    return _series(cells, _pointed(spelling, values), station, body["tidspunkt"], values, unit)


def _australia(cells: Cells, top: Top, spelling: Spelling) -> Table | None:
    if (body := _header(cells, top, "date", "flow", "bureauqcode")) is None:
        return None
    station = _stated(cells, r"\(([A-Z]{0,2}\d{6,7}[A-Z]?)\)")
    return _series(cells, spelling, station, body["date"], body["flow"], "ML/day")


_LAYOUTS: tuple[Callable[[Cells, Top, Spelling], Table | None], ...] = (
    _usgs, _camels_us, _ehyd, _nrfa, _grdc, _lamah, _canada, _nve, _australia,
)  # fmt: skip
