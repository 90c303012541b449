"""The files of hydrographs, as `series` and `predict` write them."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.errors import check_choice, warn
from spde_hydro.io.series_netcdf import series_netcdf
from spde_hydro.io.writers import csv_in_parts, write_csv
from spde_hydro.limits import check_limit
from spde_hydro.models.series.flows import Stretch
from spde_hydro.report.series_page import Overview

FILE_NAMES = {"csv": "series.csv", "netcdf": "series.nc"}
_MANY_ROWS = 10_000_000


def check_format(format: str, target_count: int, step_count: int) -> None:
    """Refuse a CSV that would be too long, and warn of one that is unwieldy."""
    check_choice("the format", format, FILE_NAMES)
    rows = target_count * step_count
    if format == "csv":
        check_limit("series values", rows, "use --format netcdf")
        if rows > _MANY_ROWS:
            warn(f"series.csv will have {rows:,} rows: --format netcdf is far smaller and quicker")


def write_flows(
    folder: Path,
    stretches: Iterable[Stretch],
    targets: Catchments,
    times: pd.DatetimeIndex,
    level: float,
    format: str,
) -> Overview:
    """Write the hydrographs and their duration curves, and return the summary that a report shows.

    Each of the `stretches` has the ids and predicted flows of a few targets. They are written one by one, so
    that all need not be in memory at once.
    """
    overview = Overview(targets, times)
    path = folder / FILE_NAMES[format]
    with ExitStack() as files:
        add_curves = files.enter_context(csv_in_parts(folder / "duration.csv"))
        if format == "netcdf":
            add_arrays = files.enter_context(series_netcdf(path, targets, times, level))
        else:
            add_table = files.enter_context(csv_in_parts(path))
        for ids, flows in stretches:
            if format == "netcdf":
                add_arrays(flows.series)
            else:
                add_table(flows.series_table(ids, times))
            add_curves(flows.duration_table(ids))
            overview.add(flows)
    return overview


def write_variograms(folder: Path, gauges: Hydrographs, seed: int) -> None:
    """Write the sample variograms of up to three classes of size, and a picture of them with their fit."""
    from spde_hydro.models.spacetime.classes import fit_variogram, sample_variograms
    from spde_hydro.report.spacetime import plot_space_time  # Matplotlib is slow to load

    class_count = min(3, max(len(gauges.recorded) // 3, 1))
    samples = sample_variograms(gauges, class_count)
    write_csv(samples, folder / "variograms.csv")
    plot_space_time(samples, fit_variogram(samples, seed=seed)).savefig(folder / "variograms.png", dpi=130)
