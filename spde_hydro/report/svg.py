"""Small charts as SVG text, for pages. Matplotlib takes a second to load, lay out and draw the same."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from math import ceil, floor, log10

import numpy as np

from spde_hydro.arrays import Floats

INK = "#22303c"
BLUE = "#1f6fa8"
ORANGE = "#d1651b"
WIDTH = 960
"""The width of a picture. All lengths are in pixels."""

_TOP = 28
_RIGHT = 14
_BOTTOM = 44
"""The margins around a pair of axes. The left one depends on the ticks' labels."""
_DIGIT_WIDTH = 7.5
_LEGEND_HEIGHT = 28
_MOST_STEPS = 7
_SAME_PLACE = 1.5
"""The side of the squares within which dots are merged."""
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
"""Matches control characters such as NUL, surrogates, and the two non-characters that XML forbids."""


@dataclass(frozen=True)
class Axis:
    """A linear axis, with ticks at the multiples of `step`."""

    label: str
    low: float
    high: float
    step: float

    @classmethod
    def around(cls, values: Floats, label: str, *, whole: bool = False) -> "Axis":
        """An axis that spans the finite values with a margin, and has ticks at round numbers.

        With `whole`, the ticks are integers.
        """
        finite = values[np.isfinite(values)]
        if len(finite) == 0:
            finite = np.zeros(1)
        low = float(finite.min())
        high = float(finite.max())
        margin = 0.05 * (high - low)
        if margin <= 1e-9 * abs(high):  # the values are all the same, but for rounding
            margin = 0.05 * abs(high)
        if margin == 0:
            margin = 1.0
        least_step = (high - low + 2 * margin) / _MOST_STEPS
        if whole:
            least_step = max(least_step, 1)
        # The ticks' step is the smallest round number (1, 2 or 5 times a power of ten) from `least_step` up.
        power = 10.0 ** floor(log10(least_step))
        step = next(factor * power for factor in (1, 2, 5, 10, 20) if factor * power >= least_step)
        return cls(label, low - margin, high + margin, step)

    def ticks(self) -> dict[str, float]:
        """Each tick's text and value."""
        decimals = max(-floor(log10(self.step)), 0)
        multiples = range(ceil(self.low / self.step), floor(self.high / self.step) + 1)
        values = [multiple * self.step for multiple in multiples]
        return {f"{value:.{decimals}f}".replace("-", "−"): value for value in values}

    def share(self, values: Floats | float) -> Floats:
        """How far along the axis the values are, from 0 to 1."""
        return (np.asarray(values) - self.low) / (self.high - self.low)


@dataclass(frozen=True)
class Drawing:
    """SVG elements, and the room that they take."""

    elements: str
    width: float
    height: float


@dataclass(frozen=True)
class SvgAxes:
    """A pair of axes. Its methods turn data into SVG elements, and leave out points that are not finite."""

    title: str
    x: Axis
    y: Axis
    width: float
    height: float

    def line(self, x: Floats, y: Floats, colour: str, width: float) -> str:
        """A line through the points."""
        points = _points_attribute(self._pixels(x, y))
        return f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="{width}"/>'

    def band(self, x: Floats, lower: Floats, upper: Floats, colour: str) -> str:
        """The filled area between a lower and an upper curve."""
        outline = self._pixels(np.r_[x, x[::-1]], np.r_[lower, upper[::-1]])
        return f'<polygon points="{_points_attribute(outline)}" fill="{colour}"/>'

    def dots(self, x: Floats, y: Floats, colour: str, radius: float, opacity: float = 1) -> str:
        """A dot at each point. Those that nearly coincide become one darker dot, to keep the file small."""
        pixels = self._pixels(x, y)
        cells = np.floor(pixels / _SAME_PLACE).astype(int)
        cell_numbers = cells[:, 0] * ceil(self.height / _SAME_PLACE) + cells[:, 1]
        _, first_in_cell, counts = np.unique(cell_numbers, return_index=True, return_counts=True)
        opacities = np.round(1 - (1 - opacity) ** counts, 2)
        groups = []
        for shared_opacity in np.unique(opacities):
            centres = pixels[first_in_cell[opacities == shared_opacity]]
            groups.append(
                f'<g fill="{colour}" fill-opacity="{shared_opacity:g}">{circles(centres, radius)}</g>'
            )
        return "".join(groups)

    def drawn(self, marks: Sequence[str]) -> Drawing:
        """The whole panel: these marks, with the axes, their ticks and labels, and the title."""
        left = self._left()
        right = self.width - _RIGHT
        bottom = self.height - _BOTTOM
        # In an SVG path, M moves to a point, V and H draw vertically and horizontally to a coordinate, and v
        # and h draw by a length. Ticks are 4 pixels long, and the other offsets place the texts, in pixels.
        strokes = [f"M{left:g} {_TOP}V{bottom:g}H{right:g}"]
        texts = []
        for label, value in self.x.ticks().items():
            x = self._across(value)
            strokes.append(f"M{x:.1f} {bottom:g}v4")
            texts.append(text(label, x, bottom + 17, size=12))
        for label, value in self.y.ticks().items():
            y = self._down(value)
            strokes.append(f"M{left:g} {y:.1f}h-4")
            texts.append(text(label, left - 7, y + 4, size=12, anchor="end"))
        centre = (left + right) / 2
        texts.append(text(self.title, centre, _TOP - 9, size=14))
        texts.append(text(self.x.label, centre, bottom + 36))
        texts.append(f'<g transform="rotate(-90)">{text(self.y.label, -(_TOP + bottom) / 2, 14)}</g>')
        axes = f'<path d="{"".join(strokes)}" fill="none" stroke="{INK}"/>'
        return Drawing("".join([*marks, axes, *texts]), self.width, self.height)

    def _left(self) -> float:
        """The left margin in pixels, which holds the y label and the ticks' labels.

        It is the same for tick labels of up to four characters, so that panels line up.
        """
        longest = max(len(label) for label in self.y.ticks())
        return 28 + _DIGIT_WIDTH * max(longest, 4)

    def _across(self, x: Floats | float) -> Floats:
        """How many pixels from the panel's left edge these values of x are."""
        left = self._left()
        return left + self.x.share(x) * (self.width - _RIGHT - left)

    def _down(self, y: Floats | float) -> Floats:
        """How many pixels from the panel's top these values of y are."""
        return _TOP + (1 - self.y.share(y)) * (self.height - _TOP - _BOTTOM)

    def _pixels(self, x: Floats, y: Floats) -> Floats:
        """The pixels (points, 2) of the points that are finite."""
        finite = np.isfinite(x) & np.isfinite(y)
        return np.column_stack([self._across(x[finite]), self._down(y[finite])])


def circles(pixels: Floats, radius: float) -> str:
    """A circle at each of these pixels, in the colour of the group around them."""
    return "".join(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius:.2g}"/>' for x, y in pixels.tolist())


def dot_key(colour: str) -> str:
    """The mark that stands for dots in a legend."""
    return f'<circle cx="14" r="4" fill="{colour}"/>'


def line_key(colour: str, width: float) -> str:
    """The mark that stands for a line in a legend."""
    return f'<path d="M0 0h20" stroke="{colour}" stroke-width="{width}"/>'


def picture(panels: Sequence[Drawing], columns: int, legend: Mapping[str, str]) -> str:
    """An SVG file with a grid of equally sized panels, above a legend.

    `legend` maps each label to the SVG element that is drawn beside it.
    """
    elements = []
    bottom = 0.0
    for index, panel in enumerate(panels):
        row, column = divmod(index, columns)
        bottom = (row + 1) * panel.height
        place = f'x="{column * panel.width:g}" y="{row * panel.height:g}"'
        size = f'width="{panel.width:g}" height="{panel.height:g}"'
        elements.append(f"<svg {place} {size}>{panel.elements}</svg>")

    # A legend entry takes 50 pixels for its key and spacing, and about 6.5 for each character.
    widths = [50 + 6.5 * len(label) for label in legend]
    x = (WIDTH - sum(widths)) / 2
    for (label, key), width in zip(legend.items(), widths, strict=True):
        entry = key + text(label, 27, 4, anchor="start")
        elements.append(f'<g transform="translate({x:g} {bottom + _LEGEND_HEIGHT / 2:g})">{entry}</g>')
        x += width

    height = bottom + _LEGEND_HEIGHT
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height:g}" '
        f'viewBox="0 0 {WIDTH} {height:g}" fill="{INK}" stroke-linejoin="round" '
        'font-family="system-ui, Segoe UI, Helvetica, Arial, sans-serif">'
        f'<rect width="100%" height="100%" fill="#fff"/>{"".join(elements)}</svg>'
    )


def _points_attribute(pixels: Floats) -> str:
    """Format the pixels as the `points` attribute of an SVG polyline or polygon."""
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in pixels.tolist())


def text(words: str, x: Floats | float, y: Floats | float, size: int = 13, anchor: str = "middle") -> str:
    """A text element. The words are escaped, and characters that XML cannot hold become spaces."""
    safe = escape(_NOT_IN_XML.sub(" ", words))
    return f'<text x="{x:.1f}" y="{y:.1f}" font-size="{size}" text-anchor="{anchor}">{safe}</text>'
