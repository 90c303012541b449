"""The SVG charts, read back as XML, and the numbers that the page's script gets."""

from xml.etree import ElementTree

import numpy as np
import pytest

from spde_hydro.report.drawn_map import rounded
from spde_hydro.report.svg import INK, Axis, SvgAxes, picture


def _parsed(panel, marks):
    return ElementTree.fromstring(picture([panel.drawn(marks)], 1, {}).encode())


def _panel(x, y, title=""):
    return SvgAxes(title, Axis.around(x, "x"), Axis.around(y, "y"), 480, 380)


@pytest.mark.parametrize(
    "values",
    [[0, 0], [7, 7], [0.3, 0.1 + 0.2], [-3, 4500], [1e-5, 3e-5], [1e6, 1e6 + 1], [np.nan], [1, 2, np.inf]],
)
def test_an_axis_has_a_few_ticks_that_say_where_they_are(values):
    ticks = Axis.around(np.array(values, float), "").ticks()
    assert 2 <= len(ticks) <= 8
    assert [float(text.replace("−", "-")) for text in ticks] == pytest.approx(list(ticks.values()), rel=1e-12)


def test_years_are_not_split():
    assert list(Axis.around(np.array([2001, 2002]), "", whole=True).ticks()) == ["2001", "2002"]


def test_a_dot_stands_at_the_ticks_of_its_values():
    panel = _panel(np.array([0, 10]), np.array([100, 600]))
    image = _parsed(panel, [panel.dots(np.array([4, 5]), np.array([500, np.nan]), INK, 2)])
    (dot,) = image.findall(".//{*}circle")
    texts = {text.text: text for text in image.findall(".//{*}text")}
    assert dot.get("cx") == texts["4"].get("x")
    assert float(dot.get("cy")) == pytest.approx(float(texts["500"].get("y")), abs=5)
    assert float(texts["500"].get("y")) < float(texts["100"].get("y"))


def test_coinciding_dots_are_drawn_once_and_darker():
    values = np.array([0, 0, 1])
    panel = _panel(values, values)
    image = _parsed(panel, [panel.dots(values, values, INK, 2, opacity=0.5)])
    groups = image.findall(".//{*}g[@fill-opacity]")
    assert {group.get("fill-opacity"): len(group) for group in groups} == {"0.5": 1, "0.75": 1}


def test_any_id_can_be_a_title():
    image = _parsed(_panel(np.arange(2), np.arange(2), "<Rhône> & $x$\x01"), [])
    assert "<Rhône> & $x$ " in [text.text for text in image.findall(".//{*}text")]


def test_values_are_rounded_as_python_formats_them():
    random = np.random.default_rng(0)
    everyday = random.normal(size=50_000) * 10.0 ** random.integers(-30, 30, 50_000)
    halfway = (10 * random.integers(10_000, 100_000, 20_000) + 5) / 10.0 ** random.integers(0, 9, 20_000)
    powers = 10.0 ** np.arange(-25, 25)
    values = np.r_[everyday, halfway, powers, np.nextafter(powers, 0), 0, 5e-324, 1e308]
    assert rounded(values) == [float(f"{value:.5g}") for value in values]
    assert rounded(np.array([np.nan, np.inf, -np.inf])) == [None, None, None]
