"""The charts in the report of a map, as SVG. `figures` draws the same with Matplotlib, for notebooks."""

import numpy as np
import pandas as pd

from spde_hydro.arrays import Ints
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.models.base import Fit
from spde_hydro.models.estimate import CHECKED, Ask
from spde_hydro.report.svg import BLUE, INK, ORANGE, WIDTH, Axis, Drawing, SvgAxes, dot_key, line_key, picture
from spde_hydro.validation.scores import covered

_PALE_BLUE = "#d7e5ef"
_CHECKS_HEIGHT = 380


def checks_chart(checks: pd.DataFrame, unit: str) -> str:
    """An SVG file of two charts: observed against predicted, and how often the intervals hold."""
    legend = {"inside the 95% interval": dot_key(BLUE), "outside": dot_key(ORANGE)}
    return picture([_scatter_panel(checks, unit), _coverage_panel(checks)], columns=2, legend=legend)


def _scatter_panel(checks: pd.DataFrame, unit: str) -> Drawing:
    """A dot for each held-out value against its prediction: blue if its interval holds it, else orange."""
    observed = checks["observed"].to_numpy()
    predicted = checks["mean"].to_numpy()
    inside = checks["observed"].between(checks["lower"], checks["upper"]).to_numpy()
    values = np.r_[observed, predicted]
    ends = np.array([np.nanmin(values), np.nanmax(values)])
    # The more dots there are, the smaller they are, from a radius of 4.5 pixels down to 1.5.
    radius = float(np.clip(100 / np.sqrt(len(checks)), 1.5, 4.5))
    scatter = SvgAxes(
        "Observed against predicted",
        Axis.around(values, f"Predicted ({unit})"),
        Axis.around(values, f"Observed ({unit})"),
        width=WIDTH / 2,
        height=_CHECKS_HEIGHT,
    )
    marks = [
        scatter.line(ends, ends, INK, width=1),
        scatter.dots(predicted[inside], observed[inside], BLUE, radius, opacity=0.5),
        scatter.dots(predicted[~inside], observed[~inside], ORANGE, radius, opacity=0.5),
    ]
    return scatter.drawn(marks)


def _coverage_panel(checks: pd.DataFrame) -> Drawing:
    """How often the intervals hold the held-out values, against how often they should."""
    levels = np.sort([0, *CHECKED])
    stated = 100 * levels
    held = 100 * np.array([covered(checks, level) for level in levels])
    percent = np.array([0.0, 100.0])
    calibration = SvgAxes(
        "Do the intervals hold?",
        Axis.around(percent, "The interval's stated probability (%)"),
        Axis.around(percent, "Observations inside it (%)"),
        width=WIDTH / 2,
        height=_CHECKS_HEIGHT,
    )
    marks = [
        calibration.line(percent, percent, INK, width=1),
        calibration.line(stated, held, BLUE, width=2),
        calibration.dots(stated, held, BLUE, radius=3),
    ]
    return calibration.drawn(marks)


def records_chart(fit: Fit) -> str:
    """An SVG file of some gauges' records, with the fit's estimates for all years."""
    gauges = fit.gauges
    years = gauges.years.astype(float)
    rows = example_rows(gauges)
    annual = fit.estimate(gauges.catchments.take(rows), gauges.covariate_values[rows], Ask()).annual
    columns = min(3, len(rows))
    panels = []
    for k, row in enumerate(rows):
        observed = gauges.observed[row]
        lower = annual.lower[k, :, 0]
        upper = annual.upper[k, :, 0]
        # Only the lowest panel of each column labels its x axis, and only the first of each row its y axis.
        x_label = "Year" if k >= len(rows) - columns else ""
        y_label = value_label(gauges) if k % columns == 0 else ""
        panel = SvgAxes(
            f"Gauge {gauges.ids[row]}",
            Axis.around(years, x_label, whole=True),
            Axis.around(np.r_[observed, annual.mean[k], lower, upper], y_label),
            width=WIDTH / columns,
            height=240,
        )
        marks = [
            panel.band(years, lower, upper, _PALE_BLUE),
            panel.line(years, annual.mean[k], BLUE, width=1.5),
            panel.dots(years, observed, INK, radius=2.3),
        ]
        panels.append(panel.drawn(marks))
    legend = {
        "95% interval": line_key(_PALE_BLUE, width=10),
        "estimate": line_key(BLUE, width=1.5),
        "record": dot_key(INK),
    }
    return picture(panels, columns, legend)


def example_rows(gauges: Gauges) -> Ints:
    """The rows of up to six example gauges, from the shortest record to the longest.

    The ranks are spaced quadratically, so that more of the examples are short records.
    """
    candidates = gauges.sample(40)
    by_length = candidates[np.argsort(gauges.known[candidates].sum(axis=1), kind="stable")]
    ranks = np.linspace(0, 1, 6) ** 2 * (len(by_length) - 1)
    return by_length[np.unique(ranks.round().astype(int))]


def value_label(gauges: Gauges) -> str:
    """The label for an axis of the gauges' values."""
    name = "Runoff" if gauges.statistic == "mean" else gauges.statistic
    return f"{name} ({gauges.unit})"
