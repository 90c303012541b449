"""The report of a map."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from spde_hydro.arrays import Floats
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.catchments.statistics import title
from spde_hydro.models.base import Fit
from spde_hydro.models.prediction import Prediction, drained_areas
from spde_hydro.models.topkriging.fit import TopKrigingFit
from spde_hydro.report.figures import plot_records, plot_validation
from spde_hydro.report.page import write_page
from spde_hydro.report.shapes import MOST_SHAPES, classes, grid_cell, paths, river_targets, thinned
from spde_hydro.report.variograms import plot_variogram
from spde_hydro.validation.scores import score_table


def period_text(gauges: Gauges) -> str:
    first, last = gauges.years[[0, -1]]
    return "" if not gauges.has_years else str(first) if first == last else f"{first}–{last}"


def subject(gauges: Gauges) -> str:
    return title(gauges.statistic, gauges.return_period)


def write_map_page(
    path: Path,
    fit: Fit,
    prediction: Prediction,
    *,
    checks: pd.DataFrame | None,
    rivers: GeoDataFrame | None,
    settings: Mapping[str, str],
    notes: Sequence[str],
    banner: str = "",
) -> None:
    """`checks` are the gauges' records predicted from other gauges."""
    gauges, table = fit.gauges, fit.gauge_table()
    unit = gauges.unit
    write_page(
        path,
        "map.html",
        banner=banner,
        unit=unit,
        period=period_text(gauges),
        subject=subject(gauges),
        contributions=fit.contributions().to_dict("records"),
        method=fit.model.name,
        n_gauges=len(gauges.recorded),
        n_values=int(gauges.known.sum()),
        n_targets=len(prediction.targets),
        is_thinned=len(prediction.targets) > MOST_SHAPES,
        is_network=prediction.targets.network is not None,
        median=np.median(prediction.estimate.period.mean),
        median_sd=np.median(prediction.estimate.period.sd),
        map=_map(prediction, rivers, table),
        scores=None if checks is None else score_table(checks, gauges.ids[:0]).iloc[0],
        check_figure=None if checks is None else plot_validation(checks, unit=unit),
        record_figure=plot_records(fit) if len(gauges.years) > 1 else None,
        variogram_figure=plot_variogram(fit)
        if isinstance(fit, TopKrigingFit) and len(gauges.recorded) > 3
        else None,
        judges=bool(table["effect"].any()),
        suspects=table[table["suspect"]].sort_values("effect", key=abs, ascending=False).to_dict("records"),
        parameters=fit.parameters().reset_index().to_dict("records"),
        settings=settings,
        notes=notes,
    )


def _rounded(values: Floats) -> list[float | None]:
    return [float(f"{value:.4g}") if np.isfinite(value) else None for value in values]


def _map(prediction: Prediction, rivers: GeoDataFrame | None, table: pd.DataFrame) -> dict[str, Any]:
    """What the page's script draws. Large polygons come first, so that those inside them show."""
    targets, gauges, period = prediction.targets, prediction.gauges, prediction.period_table()
    order, bounds = np.argsort(-targets.areas, kind="stable"), shapely.total_bounds(targets.polygons)
    shapes = targets.polygons[order]
    if len(shapes) > MOST_SHAPES:
        (order, shapes), rivers = thinned(targets.polygons, drained_areas(targets)), None
    period, cell = period.iloc[order], grid_cell(bounds)
    titles = {"mean": subject(gauges).capitalize(), "sd": "Uncertainty (sd)", "local_mean": "Each unit alone"}
    layers = []
    for column in (column for column in titles if column in period):
        breaks, colours = classes(period[column].to_numpy(), column)
        layers.append(
            {"column": column, "title": titles[column], "breaks": breaks.tolist(), "colours": colours}
        )
    columns = {name: _rounded(period[name].to_numpy()) for name in period.select_dtypes(float)}
    lines, rows = np.empty(0, dtype=object), np.empty(0, dtype=int)
    if rivers is not None:
        lines, rows = river_targets(rivers.to_crs(targets.crs).geometry.to_numpy(), shapes)
    spots = (gauges.catchments.centroids - bounds[[0, 3]]) * [1, -1] / cell
    return {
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
            }
            for row, (x, y) in zip(table.itertuples(), spots, strict=True)
            if row.n_years
        ],
    }
