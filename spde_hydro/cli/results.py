"""The files of a map, as `map`, `predict` and `demo` write them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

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

_CELLS = "{} of each cell. The sd is for what a gauge of the cell would find, not the narrower field_sd."


def write_prediction(
    folder: Path,
    fit: Fit,
    prediction: Prediction,
    grid_km: float | None,
    covariates: Sequence[Covariate] = (),
) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    unit, name = fit.gauges.unit, fit.gauges.subject.capitalize()
    if grid_km is not None:
        grid = grid_around(fit, grid_km, prediction.targets, covariates or fit.gauges.covariates)
        bands = {"mean": grid.mean, "sd": grid.sd}
        write_raster(
            folder / "runoff.tif",
            bands,
            grid.west,
            grid.north,
            grid.cell,
            grid.crs,
            unit,
            _CELLS.format(name),
        )
    report("Writing the results")
    write_layer(prediction.period_table(), folder / "runoff.gpkg", unit=unit, about=name)
    write_style(folder / "runoff.gpkg", prediction.period.mean, unit)
    write_csv(prediction.annual_tables(), folder / "annual.csv")


def write_fit(folder: Path, fit: Fit, prediction: Prediction, seed: int, **page: Any) -> None:
    """The tables of the gauges and tiles, the stored fit and the report. `page` is for `write_map_page`."""
    write_csv(fit.gauge_table(), folder / "gauges.csv")
    tiles = None
    if isinstance(fit, SpdeFit) and fit.gauge_tiles().max() > 1:
        tiles = fit.tiles()
        write_csv(tiles, folder / "tiles.csv")
    save_fit(fit, folder / "fit.spde")
    write_map_page(
        folder / "report.html", fit, prediction, checks=quick_checks(fit, seed), tiles=tiles, **page
    )
