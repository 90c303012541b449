"""The report's figures, for notebooks too. Each returns a Matplotlib figure."""

from collections.abc import Sequence
from math import ceil

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spde_hydro.arrays import Ints
from spde_hydro.catchments.crs import working_crs
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.catchments.globe import projected
from spde_hydro.errors import InputError, check_kind, listed
from spde_hydro.models.base import Fit, check_fit
from spde_hydro.models.estimate import CHECKED, Ask
from spde_hydro.report.charts import example_rows, value_label
from spde_hydro.report.shapes import classes, river_targets
from spde_hydro.report.svg import BLUE, INK, ORANGE
from spde_hydro.validation.scores import covered


def new_figure(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """A figure of this size in inches in the report's style, and its axes row by row."""
    figure = Figure(figsize=size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=9)
    return figure, axes


def escape_dollars(text: str) -> str:
    """Escape a label's dollar signs, between which Matplotlib would see a formula."""
    return text.replace("$", r"\$")


def plot_map(table: GeoDataFrame, *, rivers: GeoDataFrame | None = None, unit: str = "mm/yr") -> Figure:
    """Maps of the mean and the standard deviation.

    Args:
        table: The table that `fit.predict` returns.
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
    # The large catchments are drawn first, so that those inside them show.
    table = table.iloc[np.argsort(-table.area.to_numpy(), kind="stable")]
    shapes = table
    if rivers is not None:
        lines, rows = river_targets(rivers.to_crs(table.crs).geometry.to_numpy(), table.geometry.to_numpy())
        shapes = table.iloc[rows].set_geometry(lines, crs=table.crs)
    for ax, column, title in zip(axes, ("mean", "sd"), ("Runoff", "Standard deviation"), strict=True):
        breaks, colours = classes(table[column].to_numpy(), column)
        colouring = {"cmap": ListedColormap(colours), "norm": BoundaryNorm(breaks, len(colours))}
        if rivers is None:
            shapes.plot(column, ax=ax, linewidth=0, antialiased=False, **colouring)
        else:
            table.plot(ax=ax, color="#eef0f2")
            shapes.plot(column, ax=ax, linewidth=1.3, antialiased=True, **colouring)
        figure.colorbar(ax.collections[-1], ax=ax, shrink=0.75, label=escape_dollars(unit), format="%g")
        ax.set_title(title)
        ax.set_axis_off()
    return figure


def plot_validation(predictions: pd.DataFrame, *, unit: str = "mm/yr", level: float = 0.95) -> Figure:
    """Observed against predicted for each method, and how often the intervals hold.

    Args:
        predictions: The predictions of hidden values, from `validate` or `fit.leave_out`.
        unit: The values' unit, for the labels.
        level: The probability of the predictions' intervals.
    """
    by_method = {"": predictions}
    if "method" in predictions:
        by_method = dict(list(predictions.groupby("method", sort=False)))
    panel_count = len(by_method) + 1
    columns = min(panel_count, 3)
    rows = ceil(panel_count / columns)
    row_height = 4.2 if columns < 3 else 3.5
    figure, axes = new_figure(rows, columns, (min(5 * columns, 11), row_height * rows))

    values = predictions[["observed", "mean"]].to_numpy()
    diagonal = [values.min(), values.max()]
    for (name, table), ax in zip(by_method.items(), axes, strict=False):
        # The more dots there are, the smaller they are.
        dot_size = np.clip(150 / np.sqrt(len(table)), 2, 7)
        ax.plot(diagonal, diagonal, color=INK, linewidth=0.8)
        _draw_observed_against_predicted(ax, table, level, dot_size)
        ax.set(
            xlabel=f"Predicted ({escape_dollars(unit)})",
            ylabel=f"Observed ({escape_dollars(unit)})",
            title=name if len(by_method) > 1 else "Observed against predicted",
        )
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=2, frameon=False, markerscale=7 / dot_size
    )
    _draw_coverage(axes[len(by_method)], by_method)
    for ax in axes[panel_count:]:
        ax.set_axis_off()
    return figure


def _draw_observed_against_predicted(ax: Axes, table: pd.DataFrame, level: float, dot_size: float) -> None:
    """Draw a dot for each value: blue if its interval holds it, and else orange."""

    def draw_dots(rows: pd.DataFrame, colour: str, label: str) -> None:
        x, y = rows["mean"], rows["observed"]
        ax.plot(x, y, "o", color=colour, label=label, markersize=dot_size, alpha=0.5, markeredgewidth=0)

    is_inside = table["observed"].between(table["lower"], table["upper"])
    draw_dots(table[is_inside], BLUE, f"inside the {100 * level:g}% interval")
    draw_dots(table[~is_inside], ORANGE, "outside")


def _draw_coverage(ax: Axes, by_method: dict[str, pd.DataFrame]) -> None:
    """Draw, for each method, how often its intervals hold against how often they should."""
    levels = np.sort([0, *CHECKED])
    ax.plot([0, 100], [0, 100], color=INK, linewidth=0.8)
    for k, (name, table) in enumerate(by_method.items()):
        percent_inside = [100 * covered(table, level) for level in levels]
        line_style = "-" if k < 10 else ":"  # Matplotlib's colours repeat after ten
        ax.plot(100 * levels, percent_inside, label=name, linestyle=line_style, marker=".")
    ax.set(
        xlabel="The interval's stated probability (%)",
        ylabel="Observations inside it (%)",
        title="Do the intervals hold?",
    )
    if len(by_method) > 1:
        ax.legend(frameon=False, fontsize=7)


def plot_records(fit: Fit, ids: Sequence[str] | None = None) -> Figure:
    """Records, with the fit's estimates for all years.

    Args:
        fit: A fit of any method.
        ids: The gauges to show; by default six, from short records to long.
    """
    check_fit(fit)
    gauges = fit.gauges
    rows = example_rows(gauges) if ids is None else _rows_with_ids(gauges, ids)
    annual = fit.estimate(gauges.catchments.take(rows), gauges.covariate_values[rows], Ask()).annual
    columns = min(3, len(rows))
    panel_rows = ceil(len(rows) / columns)
    figure, axes = new_figure(panel_rows, columns, (11, 2.7 * panel_rows))
    for k, (row, ax) in enumerate(zip(rows, axes, strict=False)):
        lower, upper = annual.lower[k, :, 0], annual.upper[k, :, 0]
        ax.fill_between(gauges.years, lower, upper, color=BLUE, alpha=0.18, linewidth=0, label="95% interval")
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


def _rows_with_ids(gauges: Gauges, ids: Sequence[str]) -> Ints:
    """The rows of the gauges with these ids. There must be some, and each must be a gauge's."""
    rows = pd.Index(gauges.ids).get_indexer([str(gauge_id) for gauge_id in ids])
    if len(rows) == 0 or (rows < 0).any():
        raise InputError(f"the ids must be those of gauges, such as {listed(gauges.ids, 4)}")
    return rows
