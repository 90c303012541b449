"""Sample against fitted space-time variograms."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from spde_hydro.models.spacetime.classes import by_class
from spde_hydro.models.spacetime.wls import VariogramFit
from spde_hydro.report.figures import new_figure

_CURVES = 5


def plot_space_time(samples: pd.DataFrame, fit: VariogramFit) -> Figure:
    """For each size class, the sample (dots) and the fit (lines): against lag, and against distance.

    Args:
        samples: From `sample_variograms`.
        fit: From `fit_variogram`.
    """
    classes = list(by_class(samples))
    figure, axes = new_figure(2, len(classes), (max(3.7 * len(classes), 6), 6.5))
    for k, (area, values, sample) in enumerate(classes):
        fitted = pd.DataFrame(fit.variogram(sample.pairs, sample.lags_hours), values.index, values.columns)
        for ax, dots, lines, x, label in (
            (axes[k], values, fitted, "Lag (h)", "{:.0f} km"),
            (axes[k + len(classes)], values.T, fitted.T, "Distance (km)", "{:g} h"),
        ):
            chosen = np.unique(np.linspace(0, len(dots) - 1, _CURVES).round().astype(int))
            apart = dots.columns > 0
            for row, colour in zip(
                chosen, colormaps["viridis"](np.linspace(0, 0.85, len(chosen))), strict=True
            ):
                ax.plot(dots.iloc[row, apart], "o", color=colour, markersize=3)
                ax.plot(lines.iloc[row, apart], color=colour, label=label.format(dots.index[row]))
            ax.set(xlabel=x, ylabel="" if k else "Semivariance (m³/s/km²)²")
            if apart.any():
                ax.set(
                    xscale="log" if dots.columns.max() > 20 * dots.columns[apart].min() else "linear",
                    yscale="log",
                )
            ax.legend(frameon=False, fontsize=7)
        axes[k].set_title(
            f"{area:,.0f} km²; response time {fit.variogram.response_hours(np.array(area)):.1f} h",
            fontsize=10,
        )
    return figure
