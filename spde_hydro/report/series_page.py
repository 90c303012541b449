"""The report of hydrographs, and of their validation."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.gauges import row_means
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.io.plans import ReadingPlan, alike
from spde_hydro.models.prediction import drained_areas
from spde_hydro.models.series.base import TargetOutlets
from spde_hydro.models.series.flows import EXCEEDED, Flows, duration_curves
from spde_hydro.models.summary import Parameter
from spde_hydro.report.drawn_map import DrawnMap, Layer, Packed, drawn_map
from spde_hydro.report.page import ScriptData, write_page
from spde_hydro.report.shapes import MOST_SHAPES
from spde_hydro.report.svg import BLUE, INK, ORANGE, WIDTH, Axis, SvgAxes, line_key, picture
from spde_hydro.text import counted
from spde_hydro.validation.series_scores import COVERAGES, median_scores

_SHOWN_VALUES = 600_000
"""A page holds the hydrographs of so many targets times steps, and as many points of duration curves."""
_MM_A_DAY = 86.4
"""The depth that 1 m³/s/km² makes."""
_LAYERS = {
    "mean": Layer("Mean flow", "The mean flow, as a depth"),
    "high": Layer("High flow", "The flow that is exceeded 5% of the time"),
    "low": Layer("Low flow", "The flow that is exceeded 95% of the time"),
}
_COLOURS = (BLUE, ORANGE, "#7d8b97", INK)


class Overview:
    """Collects what the report needs from flows that are predicted a few targets at a time.

    It keeps every target's mean flow and duration curve, but whole hydrographs only for the rows in `shown`.
    The last axis of `curves` and `hydrographs` holds the mean, the lower bound and the upper bound.
    """

    def __init__(self, targets: Catchments, times: pd.DatetimeIndex) -> None:
        """Choose the targets whose hydrographs are `shown`, and make room for what is kept."""
        self.targets = targets
        count = min(max(_SHOWN_VALUES // len(times), 1), len(targets))
        large_to_small = np.argsort(-drained_areas(targets), kind="stable")
        # Most of a network's units are tiny, so the ranks that are chosen are densest among the large ones.
        skipped = (len(targets) - count) * np.linspace(0, 1, count) ** 3
        self.shown = np.sort(large_to_small[np.arange(count) + skipped.astype(int)])
        self.means = np.empty(len(targets))
        self.curves = np.empty((len(targets), len(EXCEEDED), 3), dtype=np.float32)
        self.hydrographs = np.empty((count, len(times), 3))
        self._added = 0

    def add(self, flows: Flows) -> None:
        """Take in the flows of the targets that follow those added so far."""
        rows = np.arange(len(flows.sd)) + self._added
        self._added += len(rows)
        self.means[rows] = flows.series.mean.mean(axis=1)
        self.curves[rows] = np.stack(flows.duration, axis=-1)
        is_shown = np.isin(rows, self.shown)
        shown = np.stack([values[is_shown] for values in flows.series], axis=-1)
        self.hydrographs[np.searchsorted(self.shown, rows[is_shown])] = shown


def write_series_page(
    path: Path,
    hydrographs: Hydrographs,
    overview: Overview,
    *,
    method: str,
    reason: str,
    level: float,
    scores: pd.DataFrame,
    is_validation: bool,
    parameters: Sequence[Parameter],
    settings: Mapping[str, str],
    notes: Sequence[str],
    plans: Sequence[ReadingPlan],
) -> None:
    """Write the report of predicted hydrographs, as one HTML file.

    `scores` are as in scores.csv. In a validation the targets are gauges, whose records are drawn too.
    """
    targets = overview.targets
    drawn = _drawn_flows(hydrographs, overview, has_records=is_validation)
    of_method = scores[scores["method"] == method]
    write_page(
        path,
        "series.html",
        banner="",
        subject="mean flow",
        period=f"{hydrographs.times[0]:%Y-%m-%d} to {hydrographs.times[-1]:%Y-%m-%d}",
        method=method,
        reason=reason,
        is_validation=is_validation,
        is_network=targets.network is not None,
        is_thinned=len(targets) > MOST_SHAPES,
        n_gauges=counted(len(hydrographs.recorded), "gauge"),
        n_targets=counted(len(targets), "catchment"),
        n_scored=counted(len(of_method), "gauge"),
        map=drawn.data | {"level": round(100 * level, 6)},
        series=drawn.packed_hydrographs,
        curves=drawn.packed_curves,
        scores=_summary(scores).to_dict("records"),
        score_figure=_score_chart(scores),
        parameters=parameters,
        settings=settings,
        notes=notes,
        plans=alike(plans, by_name=True),
    )


def _summary(scores: pd.DataFrame) -> pd.DataFrame:
    """A row for each method: the mean over the gauges of each coverage, and the median of other scores."""
    coverages = scores.groupby("method", sort=False)[list(COVERAGES)].mean()
    return median_scores(scores).drop(columns=list(COVERAGES)).join(coverages, on="method")


def _map(hydrographs: Hydrographs, overview: Overview) -> DrawnMap:
    """The map of the targets' mean, high and low flows as depths, with the gauges' means."""
    targets = overview.targets
    discharge_per_depth = TargetOutlets.of(targets, hydrographs).areas_km2 / _MM_A_DAY
    # The high flow is exceeded 5% of the time, and the low flow 95% of the time.
    high, low = overview.curves[:, np.searchsorted(EXCEEDED, [5, 95]), 0].T
    values = {
        "mean": overview.means / discharge_per_depth,
        "high": high / discharge_per_depth,
        "low": low / discharge_per_depth,
        "discharge_m3s": overview.means,
        "discharge_per_depth": discharge_per_depth,
    }
    gauge_table = pd.DataFrame(
        {
            "id": hydrographs.ids,
            "n_years": hydrographs.known.sum(axis=1),
            "observed": _MM_A_DAY * row_means(hydrographs.specific),
            "suspect": False,
        }
    )
    return drawn_map(targets, values, _LAYERS, hydrographs.catchments, gauge_table)


class _DrawnFlows(NamedTuple):
    """What the scripts draw: the map's `data`, the hydrographs, and the roots of the duration curves."""

    data: ScriptData
    packed_hydrographs: str
    packed_curves: str


def _drawn_flows(hydrographs: Hydrographs, overview: Overview, has_records: bool) -> _DrawnFlows:
    """Build the map's data, and pack the hydrographs and duration curves of the targets that it draws.

    With `has_records` the targets are gauges, and each one's record is packed as a fourth column. The
    duration curves are left out if they are too many.
    """
    data, order = _map(hydrographs, overview)

    series: Floats = overview.hydrographs
    curves: Floats = overview.curves.astype(float)
    if has_records:
        records = hydrographs.discharge_m3s[pd.Index(hydrographs.ids).get_indexer(overview.targets.ids)]
        series = np.dstack([series, records[overview.shown]])
        curves = np.dstack([curves, duration_curves(records)])
    # This is -1 for a target that was dropped when the map was thinned.
    drawn_index = pd.Index(order).get_indexer(overview.shown)
    packed_series = Packed.of(series[drawn_index >= 0])
    packed_curves = Packed(largest=[], text="")
    if len(order) * len(EXCEEDED) <= _SHOWN_VALUES:
        # Square roots are packed, so that 16 bits still resolve the low flows.
        packed_curves = Packed.of(np.sqrt(curves[order]))
    data |= {
        "unit": "mm/day",
        "start": hydrographs.times[0].timestamp() * 1000,
        "stepMs": hydrographs.step_hours * 3.6e6,
        "steps": len(hydrographs.times),
        "exceeded": EXCEEDED.tolist(),
        "hasRecords": has_records,
        "withHydrograph": drawn_index[drawn_index >= 0].tolist(),
        "largestFlow": packed_series.largest,
        "largestCurve": packed_curves.largest,
    }
    return _DrawnFlows(data, packed_series.text, packed_curves.text)


def _score_chart(scores: pd.DataFrame) -> str:
    """An SVG chart of each method's efficiencies in ascending order. Those below zero are drawn at zero."""
    titles = {"nse": "Nash-Sutcliffe efficiency", "log_nse": "The same for the logarithms"}
    colours = dict(zip(scores["method"].unique(), _COLOURS, strict=False))
    panels = []
    for column, title in titles.items():
        x_axis = Axis.around(np.array([0.0, 100.0]), "Gauges that score less (%)")
        y_axis = Axis.around(np.array([0.0, 1.0]), "")
        panel = SvgAxes(title, x_axis, y_axis, width=WIDTH / 2, height=300)
        marks = []
        for method, colour in colours.items():
            ascending = np.sort(scores.loc[scores["method"] == method, column].dropna().clip(lower=0))
            percentiles = 100 * (np.arange(len(ascending)) + 0.5) / max(len(ascending), 1)
            marks.append(panel.line(percentiles, ascending, colour, 2))
        panels.append(panel.drawn(marks))
    return picture(panels, 2, {method: line_key(colour, 2) for method, colour in colours.items()})
