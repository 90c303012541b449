"""Sample against fitted space-time variograms."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spde_hydro.models.spacetime.classes import by_class
from spde_hydro.models.spacetime.wls import VariogramFit
from spde_hydro.report.figures import new_figure

_CURVES = 5


def plot_space_time(samples: pd.DataFrame, fit: VariogramFit) -> Figure:
    """For each size class, the sample (dots) and the fit (lines): against lag, and against distance.

    Args:
        samples: The table that `sample_variograms` returns.
        fit: The fit that `fit_variogram` returns.
    """
    classes = list(by_class(samples))
    figure, axes = new_figure(2, len(classes), (max(3.7 * len(classes), 6), 6.5))
    for k, (area_km2, observed, sample) in enumerate(classes):
        modelled = fit.variogram(sample.pairs, sample.lags_hours)
        fitted = pd.DataFrame(modelled, observed.index, observed.columns)
        by_lag = axes[k]
        by_distance = axes[k + len(classes)]
        _draw_curves(by_lag, observed, fitted, label_format="{:.0f} km")
        _draw_curves(by_distance, observed.T, fitted.T, label_format="{:g} h")

        y_label = "Semivariance (m³/s/km²)²" if k == 0 else ""
        by_lag.set(xlabel="Lag (h)", ylabel=y_label)
        by_distance.set(xlabel="Distance (km)", ylabel=y_label)
        response_hours = fit.variogram.response_hours(np.array(area_km2))
        by_lag.set_title(f"{area_km2:,.0f} km²; response time {response_hours:.1f} h", fontsize=10)
    return figure


def _draw_curves(ax: Axes, observed: pd.DataFrame, fitted: pd.DataFrame, label_format: str) -> None:
    """Draw a few rows of the two tables against their columns: the sample as dots, and the fit as lines."""
    rows = np.unique(np.linspace(0, len(observed) - 1, _CURVES).round().astype(int))
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(rows)))
    is_positive = observed.columns > 0
    for row, colour in zip(rows, colours, strict=True):
        ax.plot(observed.iloc[row, is_positive], "o", color=colour, markersize=3)
        ax.plot(fitted.iloc[row, is_positive], color=colour, label=label_format.format(observed.index[row]))
    if is_positive.any():
        # The x axis is logarithmic if its positive values span more than a factor of 20.
        is_wide = observed.columns.max() > 20 * observed.columns[is_positive].min()
        ax.set(xscale="log" if is_wide else "linear", yscale="log")
    ax.legend(frameon=False, fontsize=7)
