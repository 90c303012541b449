"""Diagnostics of Top-kriging's variogram."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spde_hydro.errors import InputError
from spde_hydro.models.base import Fit
from spde_hydro.models.topkriging.fit import TopKrigingFit
from spde_hydro.report.figures import escape_dollars, new_figure
from spde_hydro.report.svg import BLUE, INK

_DISTANCE_CLASSES = 8


def plot_variogram(fit: Fit, *, cloud: bool = False) -> Figure:
    """Sample and fitted semivariances: against distance by catchment size, and against each other.

    Args:
        fit: A fit of `TopKriging`.
        cloud: Shows each pair of gauges, not bins of them.
    """
    if not isinstance(fit, TopKrigingFit):
        raise InputError(f"only a Top-kriging fit has a variogram to plot, not one of {fit.model.name}")
    table = fit.sample_variogram(cloud=cloud).query("observed > 0 and distance_km > 0")
    unit = f"({escape_dollars(fit.gauges.unit)})²"
    figure, (left, right) = new_figure(1, 2, (11, 4.2))
    _draw_by_distance(left, fit, table, unit)
    _draw_sample_against_fit(right, table, unit, cloud)
    return figure


def _draw_by_distance(ax: Axes, fit: TopKrigingFit, table: pd.DataFrame, unit: str) -> None:
    """Draw the point variogram, and the sample and the fit for each decade of the pairs' mean area."""
    distances = np.geomspace(table["distance_km"].min(), table["distance_km"].max(), 100)
    ax.plot(distances, fit.point_variogram(distances), color=INK, label="points, without the nugget")
    # A pair's mean area is the geometric mean of its two areas.
    decades = np.floor(np.log10(table["smaller_km2"] * table["larger_km2"]) / 2)
    for decade, bins in table.groupby(decades):
        means = _means_by_distance(bins)
        label = f"{10**decade:g} to {10 * 10**decade:g} km²"
        (line,) = ax.plot(means["distance_km"], means["modelled"], label=label)
        ax.plot(means["distance_km"], means["observed"], "o", color=line.get_color())
    ax.set(
        xscale="log", yscale="log", xlabel="Distance between centroids (km)", ylabel=f"Semivariance {unit}"
    )
    ax.set_title("Sample (dots) and fit (lines)")
    ax.legend(frameon=False, fontsize=8)


def _means_by_distance(bins: pd.DataFrame) -> pd.DataFrame:
    """Average the bins in a few logarithmic classes of distance, weighted by their numbers of pairs."""
    weighted = bins[["distance_km", "observed", "modelled"]].mul(bins["pairs"], axis=0)
    distance_class = pd.cut(np.log(bins["distance_km"]), _DISTANCE_CLASSES)
    sums = weighted.assign(pairs=bins["pairs"]).groupby(distance_class, observed=True).sum()
    return sums.div(sums["pairs"], axis=0)


def _draw_sample_against_fit(ax: Axes, table: pd.DataFrame, unit: str, cloud: bool) -> None:
    """Draw a dot for each row of the table, and the diagonal. A bin of more pairs has a larger dot."""
    dot_sizes = np.full(len(table), 4.0) if cloud else 4 + 60 * table["pairs"] / table["pairs"].max()
    ax.scatter(table["modelled"], table["observed"], dot_sizes, BLUE, alpha=0.4, linewidths=0)
    ends = [table["modelled"].min(), table["modelled"].max()]
    ax.plot(ends, ends, color=INK, linewidth=0.8)
    ax.set(xscale="log", yscale="log", xlabel=f"Fitted {unit}", ylabel="Sample")
    ax.set_title("Each pair" if cloud else "Each bin")
