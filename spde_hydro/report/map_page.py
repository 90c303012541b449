"""The report of a map."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.matching import same_catchments
from spde_hydro.io.plans import Plan, alike
from spde_hydro.models.base import Fit
from spde_hydro.models.prediction import Prediction, drained_areas
from spde_hydro.models.spde.fit import SpdeFit
from spde_hydro.report.charts import checks_chart, records_chart
from spde_hydro.report.page import write_page
from spde_hydro.report.shapes import MOST_SHAPES, classes, grid_cell, paths, river_targets, thinned
from spde_hydro.report.tile_maps import tile_maps
from spde_hydro.text import counted
from spde_hydro.validation.scores import score_table, typical_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HELD = 0.85
_YEARLY_VALUES = 1_000_000
"""With more, the page leaves the years to annual.csv."""
_EXACT_POWERS = np.array([float(10**power) for power in range(23)])
"""The powers of ten that a float holds exactly."""
_LAYERS = {
    "sd": ("Uncertainty", "Standard deviation of the estimate"),
    "local_mean": ("Each unit alone", "What each unit's own land yields"),
}


def write_map_page(
    path: Path,
    fit: Fit,
    prediction: Prediction,
    *,
    checks: pd.DataFrame | None,
    tiles: pd.DataFrame | None,
    rivers: GeoDataFrame | None,
    settings: Mapping[str, str],
    notes: Sequence[str],
    plans: Sequence[Plan],
    banner: str = "",
) -> None:
    """`checks` are the gauges' records predicted from other gauges. `tiles` is None for a single one."""
    gauges, table = fit.gauges, fit.gauge_table()
    unit, (drawn, annual) = gauges.unit, _map(prediction, rivers, table)
    scores = None if checks is None else score_table(checks, gauges.ids[:0]).iloc[0]
    write_page(
        path,
        "map.html",
        banner=banner,
        unit=unit,
        period=gauges.period,
        subject=gauges.subject,
        contributions=fit.contributions().to_dict("records"),
        method=fit.model.name,
        n_gauges=counted(len(gauges.recorded), "gauge"),
        n_targets=counted(len(prediction.targets), "catchment"),
        concerns=fit.concerns() + _concerns(prediction, scores, notes),
        **({} if checks is None else typical_error(checks)),
        is_thinned=len(prediction.targets) > MOST_SHAPES,
        is_network=prediction.targets.network is not None,
        median=np.median(prediction.period.mean),
        map=drawn,
        annual=annual,
        scores=scores,
        check_figure=None if checks is None else checks_chart(checks, unit),
        record_figure=records_chart(fit) if len(gauges.years) > 1 else None,
        variogram_figure=_variogram_figure(fit),
        findings=fit.findings(),
        tile_figure=_tile_figure(fit, tiles),
        judges=bool(table["effect"].any()),
        suspects=table[table["suspect"]].sort_values("effect", key=abs, ascending=False).to_dict("records"),
        parameters=fit.parameters().reset_index().to_dict("records"),
        settings=settings,
        notes=notes,
        plans=alike(plans, by_name=True),
    )


def _tile_figure(fit: Fit, tiles: pd.DataFrame | None) -> str | None:
    if tiles is None:
        return None
    assert isinstance(fit, SpdeFit)
    return tile_maps(fit.gauges, fit.gauge_tiles(), tiles)


def _variogram_figure(fit: Fit) -> "Figure | None":
    """Only Top-kriging has one, so other methods load neither it nor Matplotlib's figures."""
    if fit.model.name != "topkriging" or len(fit.gauges.recorded) < 4:
        return None
    from spde_hydro.report.variograms import plot_variogram

    return plot_variogram(fit)


def _concerns(prediction: Prediction, scores: pd.Series | None, notes: Sequence[str]) -> list[str]:
    """Those of the map, beyond the fit's."""
    found = []
    if scores is not None and scores["coverage"] < _HELD:
        found.append("The intervals are too narrow: they missed many of the hidden gauges' values.")
    if scores is not None and scores["nse"] < 0:
        found.append("The map predicts hidden gauges no better than their overall mean does.")
    if prediction.outside_range is not None and (count := int(prediction.outside_range.sum())):
        found.append(
            f"For {counted(count, 'catchment')} a covariate is beyond the gauges' range, which is a guess."
        )
    if others := [note for note in notes if "suspect" not in note and "outside_range" not in note]:
        found.append(
            f"Reading and fitting gave {counted(len(others), 'other note')}: see “Notes on the data” below."
        )
    return found


def _years(prediction: Prediction, order: Ints) -> tuple[dict[str, Any], str]:
    """Each year's mean and interval, as unit.js reads them."""
    years = prediction.gauges.years
    if not 1 < len(years) <= _YEARLY_VALUES / len(prediction.targets):
        return {"years": []}, ""
    annual = prediction.estimates.take(slice(None)).annual
    values = np.nan_to_num(
        np.stack([annual.mean[order], annual.lower[order, :, 0], annual.upper[order, :, 0]], -1)
    )
    largest = np.array(_rounded(1.001 * abs(values).max(axis=(1, 2)) + 1e-30), float)
    shares = (32767 * values / largest[:, None, None]).round().astype("<i2")
    return {"years": years.tolist(), "largest": largest.tolist()}, base64.b64encode(shares.tobytes()).decode()


def _rounded(values: Floats) -> list[float | None]:
    """To five significant digits, with None for what is not finite."""
    values = np.asarray(values, dtype=float)
    with np.errstate(all="ignore"):
        decimals = 4 - np.floor(np.log10(abs(values)))
        decimals[values == 0] = 0
        has_exact_scale = abs(decimals) < len(_EXACT_POWERS)
        scale = _EXACT_POWERS[np.where(has_exact_scale, abs(decimals), 0).astype(int)]
        shifted = np.where(decimals >= 0, values * scale, values / scale)
        digits = np.rint(shifted)
        rounded = np.where(decimals >= 0, digits / scale, digits * scale).tolist()
        # Shifting may have moved a value that is nearly halfway between two results to the other side.
        is_exact = has_exact_scale & (abs(shifted - digits) < 0.4999)
    for row in np.flatnonzero(~is_exact):
        rounded[row] = float(f"{values[row]:.5g}") if np.isfinite(values[row]) else None
    return rounded


def _map(
    prediction: Prediction, rivers: GeoDataFrame | None, table: pd.DataFrame
) -> tuple[dict[str, Any], str]:
    """What the script draws, and the years. Large polygons come first, so that those inside them show."""
    targets, gauges, period = prediction.targets, prediction.gauges, prediction.period_table()
    order, bounds = np.argsort(-targets.areas, kind="stable"), shapely.total_bounds(targets.polygons)
    shapes = targets.polygons[order]
    if len(shapes) > MOST_SHAPES:
        (order, shapes), rivers = thinned(targets.polygons, drained_areas(targets)), None
    period, cell = period.iloc[order], grid_cell(bounds)
    subject = gauges.subject[:1].upper() + gauges.subject[1:]
    titles = {"mean": (subject, subject + f", mean of {gauges.period}" * (len(gauges.years) > 1)), **_LAYERS}
    layers = []
    for column in (column for column in titles if column in period):
        breaks, colours = classes(period[column].to_numpy(), column)
        layers.append(
            {
                "column": column,
                "title": titles[column][0],
                "legend": titles[column][1],
                "breaks": breaks.tolist(),
                "colours": colours,
            }
        )
    columns = {name: _rounded(period[name].to_numpy()) for name in period.select_dtypes(float)}
    lines, rows = np.empty(0, dtype=object), np.empty(0, dtype=int)
    if rivers is not None:
        lines, rows = river_targets(rivers.to_crs(targets.crs).geometry.to_numpy(), shapes)
    spots = (gauges.catchments.centroids - bounds[[0, 3]]) * [1, -1] / cell
    (years, annual), own = _years(prediction, order), same_catchments(targets, gauges.catchments)[order]
    shape_of = {row: k for k, row in enumerate(own.tolist()) if row >= 0 and targets.network is None}
    return years | {
        "unit": gauges.unit,
        "level": round(100 * prediction.level, 6),
        "size": ((bounds[2:] - bounds[:2]) / cell).tolist(),
        "metres": cell,
        "ids": period["id"].tolist(),
        "shapes": paths(shapes, bounds),
        "values": columns | {"area": _rounded(drained_areas(targets)[order] / 1e6)},
        "layers": layers,
        "rivers": paths(lines, bounds) if len(lines) else [],
        "riverTargets": rows.tolist(),
        "gauges": [
            {
                "id": row.id,
                "x": round(x),
                "y": round(y),
                "observed": row.observed,
                "years": row.n_years,
                "suspect": row.suspect,
                "shape": shape_of.get(row.Index, -1),
            }
            for row, (x, y) in zip(table.itertuples(), spots, strict=True)
            if row.n_years
        ],
    }, annual
