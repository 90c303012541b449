"""The pages in headless Chromium. An appended script drives each one, and reports in its title."""

import html
import json
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import geopandas as gpd
import pandas as pd
import pytest

import spde_hydro as sh
from spde_hydro.report import drawn_map, map_page, shapes

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
NAMES = {"a": "<b>x</b>", "b": "=1+1", "c": "</script><script>document.title='run'</script>"}
needs_browser = pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")

HOVER = """
const canvas = document.getElementById("map"), box = canvas.getBoundingClientRect();
const at = (x, y) => ({ clientX: box.left + x * box.width, clientY: box.top + y * box.height });
const hover = (x, y) => {
    canvas.dispatchEvent(new PointerEvent("pointermove", at(x, y)));
    return document.getElementById("tip").textContent;
};
const pixels = () => canvas.toDataURL();
"""


def drive(page, script, *options):
    source = page.read_text(encoding="utf-8")
    assert not re.search(r"(src|href)=\"(?!data:)", source), "the page must work offline"
    watch = "<script>const errors = []; onerror = (message) => errors.push(message);</script>"
    report = "document.title = JSON.stringify({ errors, ...found })"
    end = f"<script>onload = async () => {{ const found = {{}}; {script}; {report} }}</script>"
    (driven := page.with_name("driven.html")).write_text(
        source.replace("<head>", "<head>" + watch) + end, encoding="utf-8"
    )
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-background-networking",
        "--window-size=1200,1200",
        "--virtual-time-budget=5000",
    ]
    flags += [
        f"--user-data-dir={page.parent / 'profile'}",
        *["--no-sandbox"] * (getattr(os, "geteuid", lambda: 1)() == 0),
    ]
    dom = subprocess.run(
        [BROWSER, *flags, *options, "--dump-dom", driven.as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    ).stdout
    found = json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))
    assert found.pop("errors") == []
    return found


@needs_browser
def test_the_map_zooms_and_shows_values(cli, files, tmp_path):
    options = "--targets", files / "units.gpkg", "--rivers", files / "rivers.gpkg", "--method", "topkriging"
    assert (
        cli("map", files / "catchments.gpkg", files / "runoff.csv", *options, "--out", tmp_path).exit_code
        == 0
    )
    found = drive(
        tmp_path / "report.html",
        HOVER
        + """
        document.getElementById("show-gauges").click();
        found.tip = hover(0.5, 0.5);
        const scale = canvas.dataset.scale, before = pixels();
        document.querySelectorAll("#layers button")[1].click();
        found.redrawn = pixels() !== before;
        canvas.dispatchEvent(new WheelEvent("wheel", { deltaY: -1, ...at(0.5, 0.5) }));
        await new Promise((done) => setTimeout(done, 500));
        found.zoom = canvas.dataset.scale / scale;
        found.zoomedTip = hover(0.5, 0.5);
        found.pictures = [...document.images].filter((image) => image.naturalWidth > 500).length
        """,
    )
    unit, value = re.match(r"(\d+)\n([\d,.]+) mm/yr", found["tip"]).groups()
    expected = pd.read_csv(tmp_path / "annual.csv").groupby("id")["mean"].mean()[int(unit)]
    assert float(value.replace(",", "")) == round(expected)
    assert found["redrawn"] and found["zoom"] == pytest.approx(1.25) and found["zoomedTip"] == found["tip"]
    assert found["pictures"] == 3


@needs_browser
def test_users_text_stays_text(cli, squares, square_records, tmp_path):
    squares.replace(NAMES).to_file(tmp_path / "c.gpkg")
    square_records.replace(NAMES).to_csv(tmp_path / "q.csv", index=False)
    inputs = tmp_path / "c.gpkg", tmp_path / "q.csv"
    assert cli("map", *inputs, "--method", "mean", "--out", tmp_path).exit_code == 0
    assert drive(tmp_path / "report.html", HOVER + "found.tip = hover(0.15, 0.8)")["tip"].startswith(
        "<b>x</b>\n"
    )
    assert "\n'=1+1," in (tmp_path / "gauges.csv").read_text()

    assert (
        cli("validate", *inputs, "--method", "mean,ordinary", "--folds", "loo", "--out", tmp_path).exit_code
        == 0
    )
    cells = drive(
        tmp_path / "report.html",
        "found.cells = [...document.querySelectorAll('td')].map((c) => c.textContent)",
    )["cells"]
    assert {"mean", "ordinary", *NAMES.values()} <= set(cells)


def test_figures_show_their_data(fit, rivers):
    table = fit.predict(rivers.units)
    assert sorted(sh.plot_map(table).axes[0].collections[0].get_array()) == sorted(table["mean"])
    inside = rivers.rivers.interpolate(0.4, normalized=True).within(table.union_all())
    assert len(sh.plot_map(table, rivers=rivers.rivers).axes[1].collections[-1].get_array()) == inside.sum()
    checks = fit.leave_out()
    assert sum(len(line.get_xdata()) for line in sh.plot_validation(checks).axes[0].lines[1:]) == len(checks)
    record = sh.plot_records(fit, ["G07"]).axes[0].lines[1].get_ydata()
    assert pd.Series(record).dropna().tolist() == pytest.approx(
        rivers.records.query("id == 'G07'")["runoff_mm"].tolist()
    )


@needs_browser
def test_too_many_units_are_drawn_as_squares(cli, files, tmp_path, monkeypatch):
    for module in (drawn_map, map_page, shapes):
        monkeypatch.setattr(module, "MOST_SHAPES", 100)
    inputs = files / "catchments.gpkg", files / "runoff.csv", "--targets", files / "units.gpkg"
    assert cli("map", *inputs, "--method", "mean", "--out", tmp_path).exit_code == 0
    script = 'found.count = JSON.parse(document.getElementById("data").textContent).ids.length;'
    found = drive(tmp_path / "report.html", HOVER + script + "found.tip = hover(0.5, 0.5)")
    assert 25 < found["count"] < 100 and found["tip"]


@pytest.fixture(scope="module")
def mapped(cli, files, tmp_path_factory):
    out, inputs = tmp_path_factory.mktemp("map"), (files / "catchments.gpkg", files / "runoff.csv")
    assert (
        cli(
            "map", *inputs, "--targets", files / "units.gpkg", "--set", "integration=mode", "--out", out
        ).exit_code
        == 0
    )
    return out


@needs_browser
def test_a_click_or_a_search_shows_a_unit(mapped):
    script = """
    const card = () => ["h3", "b", "td"]
        .map((tag) => [...document.querySelectorAll(`#unit ${tag}`)].map((e) => e.textContent));
    const search = (id) =>
        Object.assign(document.getElementById("search"), { value: id }).dispatchEvent(new Event("change"));
    search("123");
    found.searched = card();
    search("nowhere");
    found.missed = document.getElementById("unit").textContent;
    canvas.dispatchEvent(new MouseEvent("click", at(0.5, 0.5)));
    found.clicked = card();
    found.opening = document.querySelector(".opening").innerText
    """
    found = drive(mapped / "report.html", HOVER + script)
    title, facts, cells = found["searched"]
    period = gpd.read_file(mapped / "runoff.gpkg", layer="runoff").set_index("id").loc["123"]
    years = pd.read_csv(mapped / "annual.csv").query("id == 123")[["year", "mean", "lower", "upper"]]

    def numbers(texts):
        return [float(own.replace(",", "")) for text in texts for own in text.split(" to ")]

    assert (
        title == ["Catchment 123"] and found["clicked"] == found["searched"] and "nowhere" in found["missed"]
    )
    assert numbers(facts)[:4] == pytest.approx(
        period[["mean", "lower", "upper", "discharge_m3s"]].tolist(), rel=0.005
    )
    assert numbers(cells) == pytest.approx(years.to_numpy().ravel().tolist(), abs=0.6)
    checks = sh.load_fit(mapped / "fit.spde").leave_out()
    error = re.search(r"typical error is ([\d.]+) mm/yr, or [\d.]+%", found["opening"])[1]
    assert float(error) == pytest.approx(abs(checks["mean"] - checks["observed"]).median(), abs=0.5)
    assert (
        "400 catchments" in found["opening"]
        and "40 gauges" in found["opening"]
        and "suspect" in found["opening"]
    )


@needs_browser
def test_the_page_fits_a_phone(mapped):
    """In a frame, as a headless window cannot be that narrow."""
    script = """
    const frame = Object.assign(document.createElement("iframe"), { src: "report.html", width: 360 });
    await new Promise((done) => { frame.onload = done; document.body.append(frame); });
    const page = frame.contentDocument;
    Object.assign(page.getElementById("search"), { value: "123" }).dispatchEvent(new Event("change"));
    found.widths = [page.documentElement.scrollWidth,
        page.querySelector("#unit svg").getBoundingClientRect().right]
    """
    assert max(drive(mapped / "report.html", script, "--allow-file-access-from-files")["widths"]) <= 360


def test_the_geopackage_has_a_style_for_all_its_values(mapped):
    (style,) = gpd.read_file(mapped / "runoff.gpkg", layer="layer_styles").itertuples()
    renderer = ElementTree.fromstring(style.styleQML).find("renderer-v2")
    ranges, means = (
        renderer.findall("ranges/range"),
        gpd.read_file(mapped / "runoff.gpkg", layer="runoff")["mean"],
    )
    assert (style.f_table_name, style.f_geometry_column, style.useAsDefault) == ("runoff", "geom", True)
    assert float(ranges[0].get("lower")) <= means.min() and means.max() <= float(ranges[-1].get("upper"))
    assert renderer.get("attr") == "mean" and len(renderer.findall("symbols/symbol")) == len(ranges) > 4
