"""Diagnostics of Top-kriging's variogram."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from spde_hydro.errors import InputError
from spde_hydro.models.base import Fit
from spde_hydro.models.topkriging.fit import TopKrigingFit
from spde_hydro.report.figures import literal, new_figure
from spde_hydro.report.svg import BLUE, INK


def plot_variogram(fit: Fit, *, cloud: bool = False) -> Figure:
    """Sample and fitted semivariances: against distance by catchment size, and against each other.

    Args:
        fit: Of `TopKriging`.
        cloud: Shows each pair of gauges, not bins of them.
    """
    if not isinstance(fit, TopKrigingFit):
        raise InputError(f"only a Top-kriging fit has a variogram to plot, not one of {fit.model.name}")
    table = fit.sample_variogram(cloud=cloud).query("observed > 0 and distance_km > 0")
    unit = f"({literal(fit.gauges.unit)})²"
    figure, (by_distance, against) = new_figure(1, 2, (11, 4.2))
    distances = np.geomspace(table["distance_km"].min(), table["distance_km"].max(), 100)
    by_distance.plot(distances, fit.point_variogram(distances), color=INK, label="points, without the nugget")
    size = np.floor(np.log10(table["smaller_km2"] * table["larger_km2"]) / 2)
    for decade, part in table.groupby(size):
        columns = (
            part[["distance_km", "observed", "modelled"]]
            .mul(part["pairs"], axis=0)
            .assign(pairs=part["pairs"])
        )
        sums = columns.groupby(pd.cut(np.log(part["distance_km"]), 8), observed=True).sum()
        means = sums.div(sums["pairs"], axis=0)
        (line,) = by_distance.plot(
            means["distance_km"], means["modelled"], label=f"{10**decade:g} to {10 * 10**decade:g} km²"
        )
        by_distance.plot(means["distance_km"], means["observed"], "o", color=line.get_color())
    by_distance.set(
        xscale="log", yscale="log", xlabel="Distance between centroids (km)", ylabel=f"Semivariance {unit}"
    )
    by_distance.set_title("Sample (dots) and fit (lines)")
    by_distance.legend(frameon=False, fontsize=8)
    sizes = 4 + 60 * table["pairs"] / table["pairs"].max() * (not cloud)
    against.scatter(table["modelled"], table["observed"], sizes, BLUE, alpha=0.4, linewidths=0)
    against.plot(*2 * [[table["modelled"].min(), table["modelled"].max()]], color=INK, linewidth=0.8)
    against.set(xscale="log", yscale="log", xlabel=f"Fitted {unit}", ylabel="Sample")
    against.set_title("Each pair" if cloud else "Each bin")
    return figure
