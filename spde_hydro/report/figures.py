"""The report's figures, for notebooks too. Each returns a Matplotlib figure."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spde_hydro.catchments.crs import working_crs
from spde_hydro.catchments.globe import projected
from spde_hydro.errors import InputError, check_kind, listed
from spde_hydro.models.base import Fit, check_fit
from spde_hydro.models.estimate import CHECKED, Ask
from spde_hydro.report.charts import example_rows, value_label
from spde_hydro.report.shapes import classes, river_targets
from spde_hydro.report.svg import BLUE, INK, ORANGE
from spde_hydro.validation.scores import covered


def new_figure(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """In the report's style."""
    figure = Figure(figsize=size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=9)
    return figure, axes


def literal(text: str) -> str:
    """For a label, in which Matplotlib would take what is between two dollar signs for a formula."""
    return text.replace("$", r"\$")


def plot_map(table: GeoDataFrame, *, rivers: GeoDataFrame | None = None, unit: str = "mm/yr") -> Figure:
    """Maps of the mean and the standard deviation.

    Args:
        table: From `fit.predict`.
        rivers: Lines to colour in place of the polygons.
        unit: The values' unit, for the labels.

    Example:
        `plot_map(fit.predict(units)).savefig("map.png")`
    """
    check_kind(table, GeoDataFrame, "the table that fit.predict gives")
    figure, axes = new_figure(1, 2, (11, 4.6))
    if table.crs.is_geographic:
        plane = working_crs(table.geometry)
        table = table.set_geometry(projected(table.geometry, plane), crs=plane)
    shapes = table = table.iloc[np.argsort(-table.area.to_numpy(), kind="stable")]
    if rivers is not None:
        lines, rows = river_targets(rivers.to_crs(table.crs).geometry.to_numpy(), table.geometry.to_numpy())
        shapes = table.iloc[rows].set_geometry(lines, crs=table.crs)
    for ax, column, title in zip(axes, ("mean", "sd"), ("Runoff", "Standard deviation"), strict=True):
        breaks, colours = classes(table[column].to_numpy(), column)
        if rivers is not None:
            table.plot(ax=ax, color="#eef0f2")
        norm = BoundaryNorm(breaks, len(colours))
        width = 0 if rivers is None else 1.3
        shapes.plot(
            column, ax=ax, cmap=ListedColormap(colours), norm=norm, linewidth=width, antialiased=bool(width)
        )
        figure.colorbar(ax.collections[-1], ax=ax, shrink=0.75, label=literal(unit), format="%g")
        ax.set_title(title)
        ax.set_axis_off()
    return figure


def plot_validation(predictions: pd.DataFrame, *, unit: str = "mm/yr", level: float = 0.95) -> Figure:
    """Observed against predicted for each method, and how often the intervals hold.

    Args:
        predictions: From `validate` or `fit.leave_out`.
        unit: The values' unit, for the labels.
        level: Of their intervals.
    """
    methods = (
        list(predictions.groupby("method", sort=False)) if "method" in predictions else [("", predictions)]
    )
    columns = min(len(methods) + 1, 3)
    rows = -(-(len(methods) + 1) // columns)
    figure, axes = new_figure(rows, columns, (min(5 * columns, 11), (4.2 if columns < 3 else 3.5) * rows))
    ends = predictions[["observed", "mean"]].to_numpy()
    levels, calibration = np.sort([0, *CHECKED]), axes[len(methods)]
    calibration.plot([0, 100], [0, 100], color=INK, linewidth=0.8)
    for k, ((name, table), ax) in enumerate(zip(methods, axes, strict=False)):
        missed = ~table["observed"].between(table["lower"], table["upper"])
        ax.plot(*2 * [[ends.min(), ends.max()]], color=INK, linewidth=0.8)
        style = {"markersize": np.clip(150 / np.sqrt(len(table)), 2, 7), "alpha": 0.5, "markeredgewidth": 0}
        for part, colour, label in (
            (~missed, BLUE, f"inside the {100 * level:g}% interval"),
            (missed, ORANGE, "outside"),
        ):
            ax.plot(table["mean"][part], table["observed"][part], "o", color=colour, label=label, **style)
        ax.set(
            xlabel=f"Predicted ({literal(unit)})",
            ylabel=f"Observed ({literal(unit)})",
            title=name if len(methods) > 1 else "Observed against predicted",
        )
        shares = [100 * covered(table, own) for own in levels]
        calibration.plot(100 * levels, shares, label=name, linestyle="-" if k < 10 else ":", marker=".")
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=2,
        frameon=False,
        markerscale=7 / style["markersize"],
    )
    calibration.set(
        xlabel="The interval's stated probability (%)",
        ylabel="Observations inside it (%)",
        title="Do the intervals hold?",
    )
    if len(methods) > 1:
        calibration.legend(frameon=False, fontsize=7)
    for ax in axes[len(methods) + 1 :]:
        ax.set_axis_off()
    return figure


def plot_records(fit: Fit, ids: Sequence[str] | None = None) -> Figure:
    """Records, with the fit's estimates for all years.

    Args:
        fit: Of any method.
        ids: The gauges to show; by default six, from short records to long.
    """
    check_fit(fit)
    gauges = fit.gauges
    if ids is None:
        rows = example_rows(gauges)
    elif not len(ids) or ((rows := pd.Index(gauges.ids).get_indexer(list(map(str, ids)))) < 0).any():
        raise InputError(f"the ids must be those of gauges, such as {listed(gauges.ids, 4)}")
    annual = fit.estimate(gauges.catchments.take(rows), gauges.covariate_values[rows], Ask()).annual
    columns = min(3, len(rows))
    figure, axes = new_figure(-(-len(rows) // columns), columns, (11, 2.7 * -(-len(rows) // columns)))
    for k, (row, ax) in enumerate(zip(rows, axes, strict=False)):
        ends = annual.lower[k, :, 0], annual.upper[k, :, 0]
        ax.fill_between(gauges.years, *ends, color=BLUE, alpha=0.18, linewidth=0, label="95% interval")
        ax.plot(gauges.years, annual.mean[k], color=BLUE, linewidth=1.2, label="estimate")
        ax.plot(gauges.years, gauges.observed[row], "o", color=INK, markersize=3, label="record")
        ax.set_title(f"Gauge {gauges.ids[row]}", fontsize=10, parse_math=False)
        ax.set_ylabel(value_label(gauges) if k % columns == 0 else "", parse_math=False)
        ax.set_xlabel("Year" if k >= len(rows) - columns else "")
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    for ax in axes[len(rows) :]:
        ax.set_axis_off()
    return figure
