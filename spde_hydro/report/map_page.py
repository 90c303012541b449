"""The report of a map."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from spde_hydro.arrays import Ints
from spde_hydro.io.plans import ReadingPlan, alike
from spde_hydro.models.base import Fit
from spde_hydro.models.prediction import Prediction
from spde_hydro.models.spde.fit import SpdeFit
from spde_hydro.report.charts import checks_chart, records_chart
from spde_hydro.report.drawn_map import DrawnMap, Layer, Packed, drawn_map
from spde_hydro.report.growth_curves import growth_curves
from spde_hydro.report.page import write_page
from spde_hydro.report.shapes import MOST_SHAPES
from spde_hydro.report.tile_maps import tile_maps
from spde_hydro.text import counted
from spde_hydro.validation.exceedances import return_period_scores, with_exceedances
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
    plans: Sequence[ReadingPlan],
    banner: str = "",
) -> None:
    """`checks` are the gauges' records predicted from other gauges. `tiles` is None for a single one."""
    gauges, table = fit.gauges, fit.gauge_table()
    unit = gauges.unit
    drawn, order = _map(prediction, rivers, table)
    years, annual = _years(prediction, order)
    growth, growth_text = growth_curves(fit, prediction.targets, order, prediction.level)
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
        map=drawn | years | {"growth": growth},
        growth=growth_text,
        doubtful=_doubtful(fit),
        exceedances=_exceedances(fit, checks),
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


def _map(prediction: Prediction, rivers: GeoDataFrame | None, table: pd.DataFrame) -> DrawnMap:
    gauges = prediction.gauges
    values = {
        name: column.to_numpy() for name, column in prediction.period_table().select_dtypes(float).items()
    }
    subject = gauges.subject[:1].upper() + gauges.subject[1:]
    legend = f"{subject}, mean of {gauges.period}" if len(gauges.years) > 1 else subject
    layers = {"mean": Layer(subject, legend)} | {name: _LAYERS[name] for name in _LAYERS if name in values}
    data, order = drawn_map(prediction.targets, values, layers, gauges.catchments, table, rivers)
    return DrawnMap(data | {"unit": gauges.unit, "level": round(100 * prediction.level, 6)}, order)


def _years(prediction: Prediction, order: Ints) -> tuple[dict[str, Any], str]:
    """Each year's mean and interval, as unit.js reads them."""
    years = prediction.gauges.years
    if not 1 < len(years) <= _YEARLY_VALUES / len(prediction.targets):
        return {"years": []}, ""
    annual = prediction.estimates.take(slice(None)).annual
    packed = Packed.of(np.stack([annual.mean, annual.lower[..., 0], annual.upper[..., 0]], axis=-1)[order])
    return {"years": years.tolist(), "largest": packed.largest}, packed.text


def _doubtful(fit: Fit) -> list[dict[str, Any]] | None:
    """The gauges that fail a check of the growth curves; None if there are no curves."""
    if fit.growth is None:
        return None
    checks = fit.growth.checks
    return checks[checks["misfit"] | (checks["trend"] != 0)].to_dict("records")


def _exceedances(fit: Fit, checks: pd.DataFrame | None) -> pd.Series | None:
    """How often the years of gauges that are left out pass their return level."""
    if fit.growth is None or checks is None:
        return None
    return return_period_scores(
        with_exceedances(checks.filter(["method", "id", "mean", "return_period"]), fit.gauges)
    ).iloc[0]
