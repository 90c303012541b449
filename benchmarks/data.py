"""The real rivers, which are not part of the project, and simulated ones."""

import os
from pathlib import Path

from benchmarks.harness import Skip

REAL_DATA = Path(
    os.environ.get("SPDE_HYDRO_DATA", Path(__file__).resolve().parents[2] / "shared" / "data")
).resolve()


def real(name):
    if not (REAL_DATA / name).exists():
        raise Skip(f"the real data ({name}) are not here")
    return REAL_DATA / name


def region(source):
    """Gauges and units: of `switzerland` in 2006-2015, or simulated for (gauges, units, years)."""
    import geopandas as gpd

    import spde_hydro as sh

    if source == "switzerland":
        folder = real(source)
        gauges = sh.read_gauges(folder / "catchments.gpkg", folder / "runoff.csv", years=(2006, 2015))
        return gauges.take(gauges.recorded), gpd.read_file(folder / "units.gpkg")
    made = sh.simulate_rivers(*source, seed=1)
    return sh.read_gauges(made.catchments, made.records), made.units


def written(made, folder):
    """A simulation as files; the arguments of `map` for them."""
    made.catchments.to_file(folder / "catchments.gpkg")
    made.units.to_file(folder / "units.gpkg")
    made.records.to_csv(folder / "runoff.csv", index=False)
    return folder / "catchments.gpkg", folder / "runoff.csv", "--targets", folder / "units.gpkg"
