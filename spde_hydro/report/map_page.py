"""The report of a map."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from spde_hydro.io.plans import Plan, alike
from spde_hydro.models.base import Fit
from spde_hydro.models.prediction import Prediction
from spde_hydro.models.spde.fit import SpdeFit
from spde_hydro.report.charts import checks_chart, records_chart
from spde_hydro.report.drawn_map import Layer, Packed, drawn_map
from spde_hydro.report.page import write_page
from spde_hydro.report.shapes import MOST_SHAPES
from spde_hydro.report.tile_maps import tile_maps
from spde_hydro.text import counted
from spde_hydro.validation.scores import score_table, typical_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HELD = 0.85
_YEARLY_VALUES = 1_000_000
"""With more, the page leaves the years to annual.csv."""
_LAYERS = {
    "sd": Layer("Uncertainty", "Standard deviation of the estimate"),
    "local_mean": Layer("Each unit alone", "What each unit's own land yields"),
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


def _map(
    prediction: Prediction, rivers: GeoDataFrame | None, table: pd.DataFrame
) -> tuple[dict[str, Any], str]:
    """What the script draws, and each year's mean and interval as unit.js reads them."""
    gauges = prediction.gauges
    values = {
        name: column.to_numpy() for name, column in prediction.period_table().select_dtypes(float).items()
    }
    subject = gauges.subject[:1].upper() + gauges.subject[1:]
    legend = f"{subject}, mean of {gauges.period}" if len(gauges.years) > 1 else subject
    layers = {"mean": Layer(subject, legend)} | {name: _LAYERS[name] for name in _LAYERS if name in values}
    data, order = drawn_map(prediction.targets, values, layers, gauges.catchments, table, rivers)
    data |= {"unit": gauges.unit, "level": round(100 * prediction.level, 6), "years": []}
    if not 1 < len(gauges.years) <= _YEARLY_VALUES / len(prediction.targets):
        return data, ""
    annual = prediction.estimates.take(slice(None)).annual
    years = Packed.of(np.stack([annual.mean, annual.lower[..., 0], annual.upper[..., 0]], axis=-1)[order])
    return data | {"years": gauges.years.tolist(), "largest": years.largest}, years.text
