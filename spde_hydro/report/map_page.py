"""The report of a map."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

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
from spde_hydro.report.page import ScriptData, write_page
from spde_hydro.report.shapes import MOST_SHAPES
from spde_hydro.report.tile_maps import tile_maps
from spde_hydro.text import counted
from spde_hydro.validation.exceedances import return_period_scores, with_exceedances
from spde_hydro.validation.scores import score_table, typical_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_COVERAGE = 0.85
"""If the 95% intervals hold a smaller share of the hidden values, the page says so."""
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
    """Write the report of a fit and its prediction, as one HTML file.

    `checks` are the gauges' records as predicted from other gauges. `tiles` has a row for each tile of a
    tiled fit, and is None otherwise. `notes` are the warnings of the run, and `plans` say how each input file
    was read.
    """
    gauges = fit.gauges
    unit = gauges.unit
    gauge_table = fit.gauge_table()
    suspects = gauge_table[gauge_table["suspect"]].sort_values("effect", key=abs, ascending=False)
    drawn = _map(prediction, rivers, gauge_table)
    years = _drawn_years(prediction, drawn.order)
    curves = growth_curves(fit, prediction.targets, drawn.order, prediction.level)
    scores = None
    typical_errors = {}
    if checks is not None:
        scores = score_table(checks, nested_ids=np.empty(0, object)).iloc[0]
        typical_errors = typical_error(checks)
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
        **typical_errors,
        is_thinned=len(prediction.targets) > MOST_SHAPES,
        is_network=prediction.targets.network is not None,
        median=np.median(prediction.period.mean),
        map=drawn.data | years.data | {"growth": curves.data},
        growth=curves.packed_text,
        doubtful=_gauges_failing_growth_checks(fit),
        exceedances=_exceedances(fit, checks),
        annual=years.packed_text,
        scores=scores,
        check_figure=None if checks is None else checks_chart(checks, unit),
        record_figure=records_chart(fit) if len(gauges.years) > 1 else None,
        variogram_figure=_variogram_figure(fit),
        findings=fit.findings(),
        tile_figure=_tile_figure(fit, tiles),
        judges=bool(gauge_table["effect"].any()),
        suspects=suspects.to_dict("records"),
        parameters=fit.parameters().reset_index().to_dict("records"),
        settings=settings,
        notes=notes,
        plans=alike(plans, by_name=True),
    )


def _tile_figure(fit: Fit, tiles: pd.DataFrame | None) -> str | None:
    """The small maps of the tiles as SVG, or None for a fit without tiles."""
    if tiles is None:
        return None
    assert isinstance(fit, SpdeFit)
    return tile_maps(fit.gauges, fit.gauge_tiles(), tiles)


def _variogram_figure(fit: Fit) -> "Figure | None":
    """The figure of a Top-kriging fit's variogram, or None for other methods or under four gauges.

    The import is deferred, so that other methods do not load the plotting code.
    """
    if fit.model.name != "topkriging" or len(fit.gauges.recorded) < 4:
        return None
    from spde_hydro.report.variograms import plot_variogram

    return plot_variogram(fit)


def _concerns(prediction: Prediction, scores: pd.Series | None, notes: Sequence[str]) -> list[str]:
    """Sentences that warn of poor validation scores, of extrapolated covariates, and of other notes."""
    sentences = []
    if scores is not None and scores["coverage"] < _LEAST_COVERAGE:
        sentences.append("The intervals are too narrow: they missed many of the hidden gauges' values.")
    if scores is not None and scores["nse"] < 0:
        sentences.append("The map predicts hidden gauges no better than their overall mean does.")
    if prediction.outside_range is not None and prediction.outside_range.any():
        count = int(prediction.outside_range.sum())
        sentences.append(
            f"For {counted(count, 'catchment')} a covariate is beyond the gauges' range, which is a guess."
        )
    # Suspect gauges and covariates outside the gauges' range have sentences of their own.
    others = [note for note in notes if "suspect" not in note and "outside_range" not in note]
    if others:
        sentences.append(
            f"Reading and fitting gave {counted(len(others), 'other note')}: see “Notes on the data” below."
        )
    return sentences


def _map(prediction: Prediction, rivers: GeoDataFrame | None, gauge_table: pd.DataFrame) -> DrawnMap:
    """The map of the prediction, with a layer for its mean and for each of `_LAYERS` that it has."""
    gauges = prediction.gauges
    numbers = prediction.period_table().select_dtypes(float)
    values = {name: column.to_numpy() for name, column in numbers.items()}
    subject = gauges.subject[:1].upper() + gauges.subject[1:]
    legend = f"{subject}, mean of {gauges.period}" if len(gauges.years) > 1 else subject
    layers = {"mean": Layer(subject, legend)}
    layers |= {name: layer for name, layer in _LAYERS.items() if name in values}
    data, order = drawn_map(prediction.targets, values, layers, gauges.catchments, gauge_table, rivers)
    return DrawnMap(data | {"unit": gauges.unit, "level": round(100 * prediction.level, 6)}, order)


class _DrawnYears(NamedTuple):
    """What unit.js draws: the `data` about the years, and their packed means and intervals."""

    data: ScriptData
    packed_text: str


def _drawn_years(prediction: Prediction, order: Ints) -> _DrawnYears:
    """Pack each target's yearly means and intervals for the page's script, with the targets in `order`.

    The result is empty if there is only one year, or if there are too many values for a page.
    """
    years = prediction.gauges.years
    if len(years) <= 1 or len(years) * len(prediction.targets) > _YEARLY_VALUES:
        return _DrawnYears({"years": []}, "")
    annual = prediction.estimates.take(slice(None)).annual
    packed = Packed.of(np.stack([annual.mean, annual.lower[..., 0], annual.upper[..., 0]], axis=-1)[order])
    return _DrawnYears({"years": years.tolist(), "largest": packed.largest}, packed.text)


def _gauges_failing_growth_checks(fit: Fit) -> list[dict[str, object]] | None:
    """The gauges that do not fit the pooled growth curve or have a trend; None without growth curves."""
    if fit.growth is None:
        return None
    checks = fit.growth.checks
    return checks[checks["misfit"] | (checks["trend"] != 0)].to_dict("records")


def _exceedances(fit: Fit, checks: pd.DataFrame | None) -> pd.Series | None:
    """Score how often the gauges' yearly extremes exceed the return levels predicted without them."""
    if fit.growth is None or checks is None:
        return None
    return_levels = checks.filter(["method", "id", "mean", "return_period"])
    return return_period_scores(with_exceedances(return_levels, fit.gauges)).iloc[0]
