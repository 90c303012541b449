"""The files of a map, as `map`, `predict` and `demo` write them."""

from collections.abc import Sequence
from pathlib import Path

from geopandas import GeoDataFrame

from spde_hydro.catchments.covariates import Covariate
from spde_hydro.io.writers import write_csv, write_layer, write_raster
from spde_hydro.models.base import Fit
from spde_hydro.models.grid import grid_around
from spde_hydro.models.prediction import Prediction
from spde_hydro.models.spde.fit import SpdeFit
from spde_hydro.models.store import save_fit
from spde_hydro.progress import report
from spde_hydro.report.map_page import write_map_page
from spde_hydro.report.style import write_style
from spde_hydro.validation.run import quick_checks
from spde_hydro.workflows.provenance import Provenance

_CELLS = "{} of each cell. The sd is for what a gauge of the cell would find, not the narrower field_sd."


def write_prediction(
    folder: Path,
    fit: Fit,
    prediction: Prediction,
    grid_km: float | None,
    covariates: Sequence[Covariate] = (),
) -> None:
    """Write a prediction's runoff.gpkg and annual.csv, and also runoff.tif if `grid_km` gives a cell size.

    If `covariates` are given, the raster is predicted with those in place of the fit's own.
    """
    folder.mkdir(parents=True, exist_ok=True)
    unit = fit.gauges.unit
    subject = fit.gauges.subject.capitalize()
    if grid_km is not None:
        grid = grid_around(fit, grid_km, prediction.targets, covariates or fit.gauges.covariates)
        bands = {"mean": grid.mean, "sd": grid.sd}
        about = _CELLS.format(subject)
        write_raster(folder / "runoff.tif", bands, grid.west, grid.north, grid.cell, grid.crs, unit, about)
    report("Writing the results")
    write_layer(prediction.period_table(), folder / "runoff.gpkg", unit=unit, about=subject)
    write_style(folder / "runoff.gpkg", prediction.period.mean, unit)
    write_csv(prediction.annual_tables(), folder / "annual.csv")


def write_fit(
    folder: Path,
    fit: Fit,
    prediction: Prediction,
    provenance: Provenance,
    seed: int,
    rivers: GeoDataFrame | None = None,
    banner: str = "",
) -> None:
    """Write the tables of the gauges and of any tiles, the stored fit, and the report."""
    write_csv(fit.gauge_table(), folder / "gauges.csv")
    checks = quick_checks(fit, seed)
    tiles = None
    if isinstance(fit, SpdeFit) and fit.gauge_tiles().max() > 1:
        tiles = fit.tile_table(checks)
        write_csv(tiles, folder / "tiles.csv")
    save_fit(fit, folder / "fit.spde")
    write_map_page(
        folder / "report.html",
        fit,
        prediction,
        checks=checks,
        tiles=tiles,
        rivers=rivers,
        banner=banner,
        **provenance._asdict(),
    )
