"""Small maps, as SVG, of how a fit's parameters and its intervals' cover vary from tile to tile."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.models.spde.space.projection import Projection, middle, on_sphere
from spde_hydro.report.svg import WIDTH, Drawing, circles, picture, text
from spde_hydro.text import number

_COLUMNS = 3
_WIDTH, _HEIGHT = WIDTH / _COLUMNS, 270
_MARGIN = 14
_TOP, _BOTTOM = 36, 48
"""The room in a panel for its title, and for its key."""
_MOST_DOTS = 1500
_CLASSES = 7
_SWATCH = 24
_COVERAGE_ENDS = (88.0, 102.0)
"""They put the stated 95% in the middle class."""


def tile_maps(gauges: Gauges, tile_of_gauge: Ints, tiles: pd.DataFrame) -> str:
    """An SVG file of small maps, one for each of several columns in the table of `tiles`.

    Each recorded gauge is a dot, coloured by the value of the tile that it is in. Many gauges are thinned.
    """
    table = tiles.set_index("tile").loc[tile_of_gauge]
    shown = slice(None, None, len(table) // _MOST_DOTS + 1)
    pixels = _pixels(gauges, table["region"].to_numpy())[shown]
    table = table[shown]
    table = table.assign(coverage=100 * table["coverage"], effect_weight=100 * table["effect_weight"])
    subject = "climate" if "climate_sd" in table else "year"
    titles = {
        "coverage": "Held by the 95% interval (%)",
        "sd": f"Uncertainty without a gauge ({gauges.unit})",
        "effect_weight": "Weight of the gauge effects (%)",
        f"{subject}_sd": f"Variation from place to place ({gauges.unit})",
        f"{subject}_range": "Its range (km)",
        f"{subject}_nugget": f"Purely local variation ({gauges.unit})",
    }
    panels = [_panel(title, pixels, table[column]) for column, title in titles.items() if column in table]
    return picture(panels, _COLUMNS, legend={})


def _pixels(gauges: Gauges, regions: Ints) -> Floats:
    """Where each recorded gauge is drawn in a panel, given the number of its region.

    Regions far apart stand side by side, each in its own projection and at its own scale.
    """
    crs = gauges.catchments.crs
    centroids = gauges.catchments.centroids[gauges.recorded]
    pixels = np.empty(centroids.shape)
    numbers = np.unique(regions)
    room = np.array([(_WIDTH - _MARGIN) / len(numbers) - _MARGIN, _HEIGHT - _TOP - _BOTTOM])
    for k, region in enumerate(numbers):
        inside = centroids[regions == region]
        projection = Projection(crs, middle(on_sphere(crs, inside)))
        xy = projection.points(inside) * [1, -1]  # on a page, y runs downward
        xy -= (xy.min(axis=0) + xy.max(axis=0)) / 2
        scale = (room / np.ptp(xy, axis=0).clip(1)).min()
        corner = np.array([_MARGIN + k * (room[0] + _MARGIN), _TOP])
        pixels[regions == region] = corner + room / 2 + scale * xy
    return pixels


def _panel(title: str, pixels: Floats, values: pd.Series) -> Drawing:
    """One small map: a dot for each gauge in the colour of its value, above a key of those colours."""
    if values.name == "coverage":
        low, high = _COVERAGE_ENDS
        colour_map = colormaps["Spectral"]
        low_label = f"≤ {low + (high - low) / _CLASSES:.0f}"
        high_label = "100"
    else:
        low, high = values.min(), values.max()
        colour_map = colormaps["viridis_r"]
        low_label = number(low, 2)
        high_label = number(high, 2)
    colours = [to_hex(colour) for colour in colour_map(np.linspace(0.05, 0.95, _CLASSES))]
    span = 1 if high == low else high - low
    classes = np.floor(_CLASSES * (values.to_numpy() - low) / span).clip(0, _CLASSES - 1)
    # The more dots there are, the smaller they are, from a radius of 4 pixels down to 2.
    radius = float(np.clip(70 / np.sqrt(len(pixels)), 2, 4))

    key_left = (_WIDTH - _CLASSES * _SWATCH) / 2
    key_top = _HEIGHT - _BOTTOM + 16
    elements = [text(title, _WIDTH / 2, 20)]
    for k, colour in enumerate(colours):
        dots = circles(pixels[classes == k], radius)
        elements.append(f'<g fill="{colour}" stroke="#0004" stroke-width=".5">{dots}</g>')
        left = key_left + k * _SWATCH
        elements.append(f'<rect x="{left:g}" y="{key_top}" width="{_SWATCH}" height="10" fill="{colour}"/>')
    elements.append(text(low_label, key_left - 6, key_top + 9, size=12, anchor="end"))
    elements.append(text(high_label, _WIDTH - key_left + 6, key_top + 9, size=12, anchor="start"))
    return Drawing("".join(elements), _WIDTH, _HEIGHT)
