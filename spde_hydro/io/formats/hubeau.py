"""France's Hub'Eau: elaborated observations, in which days, months and extremes may share one table."""

from dataclasses import replace

from spde_hydro.errors import InputError, listed
from spde_hydro.io.formats.base import Format
from spde_hydro.io.opening.tables import Batch, Stated, Table
from spde_hydro.io.text.arrays import looked_up

_MEAN_FLOWS = ("qmnj", "qmj", "qmm")
"""The codes of daily mean flows, in two spellings, and of monthly ones. The first that is present is read."""


class HubEau(Format):
    """A table of `obs_elab`, in L/s. Only its finest mean flows are kept."""

    publisher = "Hub'Eau"
    takes = Table

    def read(self, table: Table) -> Table | None:
        """Keep the rows of daily mean flows, or else of monthly ones; None without Hub'Eau's columns.

        If any row names a station, the stations are the gauges, and rows without one are dropped. Otherwise
        the sites are the gauges.
        """
        date = table.find(["dateobselab"])
        value = table.find(["resultatobselab"])
        quantity = table.find(["grandeurhydroelab"])
        station = table.find(["codestation"])
        if date is None or value is None:
            return None
        stated = Stated(date=date, value=value, unit="L/s")
        if quantity is None:
            return replace(table, stated=stated)

        quantities = table.distinct(quantity)
        present = [text.casefold() for text in quantities]
        wanted = next((name for name in _MEAN_FLOWS if name in present), None)
        if wanted is None:
            raise InputError(
                f"{table.name} has only {listed(quantities)}: download the mean flows, QmnJ or QmM"
            )
        # A site may have several stations, and rows of its own that have none.
        site = table.find(["codesite"])
        is_by_station = station is not None and any(table.distinct(station))
        unused = [quantity, site] if is_by_station else [quantity, station]

        def mean_flows(rows: Batch) -> Batch:
            rows = rows.where(looked_up(rows.texts(quantity), lambda text: text.casefold() == wanted, bool))
            if station is not None and is_by_station:
                rows = rows.where(looked_up(rows.texts(station), lambda text: text != "", bool))
            columns = {name: cells for name, cells in rows.columns.items() if name not in unused}
            return Batch(rows.lines, columns)

        return replace(table.reshaped(mean_flows), stated=stated)
