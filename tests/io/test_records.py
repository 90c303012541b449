import gzip
import zipfile
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spde_hydro as sh

DAYS = pd.date_range("2003-01-01", "2004-12-31")
FLOW = (1000 + 900 * np.sin(np.arange(len(DAYS)) / 40)).round(2)
MEANS = [FLOW[:365].mean(), FLOW[365:].mean()]


def records(cli, path, *options):
    result = cli("records", path, *options)
    assert result.exit_code == 0, result.stderr
    return pd.read_csv(StringIO(result.stdout), dtype={"id": str})


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    separator=st.sampled_from([",", ";", "\t", "|"]),
    number=st.sampled_from(["1234.5", "1234,5", "1,234.5", "1.234,5", "1 234,5"]),
    date=st.sampled_from(
        [
            "%Y-%m-%d",
            "%d.%m.%Y",
            "%m/%d/%Y",
            "%d/%m/%y",
            "%Y%m%d",
            "%d-%b-%Y",
            "%B %d, %Y",
            "%Y-%m-%dT09:00:00+01:00",
        ]
    ),
    title=st.sampled_from(["", "Abfluß, Tagesmittel\n\n", "# exported 2020-01-01\n", "Station:{0}Mühle\n"]),
    case=st.sampled_from([str, str.upper, str.lower]),
    newline=st.sampled_from(["\n", "\r\n", "\n\n"]),
)
def test_spellings_do_not_matter(
    cli, tmp_path_factory, encoding, separator, number, date, title, case, newline
):
    marks = str.maketrans({",": number[1:-5], ".": number[-2]})
    table = pd.DataFrame(
        {
            "Station": "007",
            "Date": DAYS.strftime(date),
            "Flow (m³/s)": [f"{q:,}".translate(marks) for q in FLOW],
        }
    )
    text = title.format(separator) + table.rename(columns=case).to_csv(
        sep=separator, index=False, lineterminator=newline
    )
    (path := tmp_path_factory.mktemp("spelling") / "q.csv").write_bytes(text.encode(encoding))
    found = records(cli, path)
    assert found["id"].tolist() == ["007"] * 2
    np.testing.assert_allclose(found["discharge_m3s"], MEANS)


@pytest.mark.parametrize(
    "layout",
    ["by gauge", "by year", "xlsx", "parquet", "gzip", "folder", "monthly", "months across", "hourly"],
)
def test_layouts(squares, square_records, tmp_path, layout):
    expected, unit = sh.read_gauges(squares, square_records).observed, None
    wide, path = square_records.pivot(index="year", columns="id", values="runoff_mm"), tmp_path / "q.csv"
    monthly = square_records.merge(pd.Series(range(1, 13), name="month"), how="cross").eval(
        "runoff_mm = runoff_mm / 12"
    )
    if layout in ("by gauge", "by year"):
        unit = "mm"
        (wide if layout == "by gauge" else wide.T).to_csv(path)
    elif layout == "xlsx":
        square_records.to_excel(path := tmp_path / "q.xlsx", index=False, startrow=2, startcol=1)
    elif layout == "parquet":
        square_records.to_parquet(path := tmp_path / "q.parquet")
    elif layout == "gzip":
        path.write_bytes(gzip.compress(square_records.to_csv().encode()))
    elif layout == "folder":
        for name in wide:
            wide[name].rename("runoff_mm").to_csv(tmp_path / f"gauge_{name}.csv")
        path = tmp_path
    elif layout == "monthly":
        path = monthly
    elif layout == "months across":
        across = monthly.pivot(index=["id", "year"], columns="month", values="runoff_mm")
        path, unit = across.set_axis(DAYS.strftime("%b").unique(), axis=1), "mm"
    else:
        hours = pd.date_range("2001", "2005-12-31 23:00", freq="6h")
        path, unit = wide.loc[hours.year].set_axis(hours).div(1460 + 4 * hours.is_leap_year, axis=0), "mm"
    np.testing.assert_allclose(sh.read_gauges(squares, path, unit=unit).observed, expected)


@pytest.mark.parametrize(
    ("unit", "value"),
    [("m3/s", 2), ("L/s", 2000), ("l/s/km²", 25), ("ft3/s", 70.6293334), ("ML/day", 172.8), ("mm", 788.4)],
)
def test_units_and_the_stated_area(squares, unit, value):
    table = pd.DataFrame({"id": ["a"], "year": [2001], "q": [value]})
    for gauges in (
        sh.read_gauges(squares.assign(area_km2=80), table, unit=unit),
        sh.read_gauges(squares.assign(area_km2=80), table.rename(columns={"q": f"Q [{unit}]"})),
    ):
        assert gauges.observed[0, 0] == pytest.approx(788.4)


def test_a_doubtful_area_is_reported_and_no_unit_is_guessed(squares):
    table = pd.DataFrame({"id": ["a"], "year": [2001], "q": [2]})
    with pytest.warns(sh.DataWarning, match=r"over 10% for a \(80.0 and 100 km²\)"):
        sh.read_gauges(squares.assign(area_km2=80), table, unit="m3/s")
    with pytest.raises(sh.InputError, match="does not state its unit"):
        sh.read_gauges(squares, table)


def test_hydrological_years_months_and_completeness(cli, tmp_path, squares):
    table = pd.DataFrame({"date": DAYS, "id": "a", "q_m3s": FLOW})
    table.to_csv(path := tmp_path / "q.csv", index=False)
    found = records(cli, path, "--year-start", 10)
    assert found["year"].tolist() == [2004] and found["discharge_m3s"][0] == pytest.approx(
        FLOW[273:639].mean()
    )
    february = sh.read_gauges(squares, table, month=2)
    assert february.unit == "mm/month" and february.observed[0, 1] == pytest.approx(
        FLOW[396:425].sum() * 0.864
    )
    table[19:].to_csv(path, index=False)
    assert [len(records(cli, path, "--completeness", share)) for share in (0.95, 0.94)] == [1, 2]


@pytest.mark.parametrize(
    ("text", "message", "option"),
    [
        (
            "date,q_m3s\n03/04/2010,1\n04/04/2010,2\n",
            "03/04/2010 the day may be first or second: give --date-order",
            ["--date-order", "dmy", "--completeness", 0.005],
        ),
        (
            "year\tq_m3s\n2001\t1,234\n2002\t987\n",
            "'1,234' the mark may be decimal or may set off thousands: give --decimal",
            ["--decimal", "point"],
        ),
        ("year,id,flow_m3s,other_flow_m3s\n2001,a,1,2\n", "say with --value", ["--value", "flow_m3s"]),
        ("date,q_m3s\n2010-02-28,1\n2010-02-30,2\n", "line 3: '2010-02-30' is not a year or date", None),
        ("year,q_m3s\n2001,1\n2002,2x\n", "line 3: '2x' is not a number", None),
        ("", "has no rows", None),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(cli, tmp_path, text, message, option):
    (path := tmp_path / "q.csv").write_text(text)
    result = cli("records", path)
    assert result.exit_code == 2 and message in result.stderr
    assert option is None or cli("records", path, *option).exit_code == 0


@pytest.mark.parametrize(
    ("head", "row"),
    [
        (
            "# GRDC STATION DATA FILE\n# GRDC-No.:  42\n# Catchment area (km²): "
            "9\n# DATA\nYYYY-MM-DD;hh:mm; Value",
            "{0:%Y-%m-%d};--:--; {1:10.3f}",
        ),
        (
            "# GRDC-No.: 42\nYYYY-MM-DD;hh:mm; Original; Calculated; Flag",
            "{0:%Y-%m-%d};--:--; {1:10.3f}; -999.000; -999",
        ),
        (
            "file,timestamp,2020-01-01T10:00:00\nstation,id,42\nstation,name,Ash at "
            "Mill\ndataType,units,m3/s\ndata,first,2003-01-01\ndata,last,2004-12-31",
            "{0:%Y-%m-%d},{1}",
        ),
        ("YYYY;MM;DD;qobs;ckhs;qceq", "{0.year};{0.month};{0.day};{1:.3f};1;0"),
    ],
    ids=["GRDC", "old GRDC", "NRFA", "LamaH"],
)
def test_agencies_layouts(cli, tmp_path, head, row):
    lines = [head, *map(row.format, DAYS, [-999, *FLOW[1:]])]
    (path := tmp_path / ("ID_42.csv" if "qobs" in head else "q.txt")).write_bytes(
        "\r\n".join(lines).encode("latin-1")
    )
    found = records(cli, path)
    assert set(found["id"]) == {"42"}
    np.testing.assert_allclose(found["discharge_m3s"], [FLOW[1:365].mean(), MEANS[1]])


def test_agencies_own_files(cli, real_data, tmp_path):
    for pattern in ("*.csv", "*.txt", "usgs_daily*"):
        for path in (real_data / "formats").glob(pattern):
            (tmp_path / path.name).symlink_to(path)
    found = records(cli, tmp_path).set_index(["id", "year"])["discharge_m3s"]
    expected = {
        ("03335000", 2014): 25.533083, ("03335000", 2019): 32.833810, ("01022500", 2001): 6.112327,
        ("62.5.0", 2019): 59.438826, ("207373", 2011): 1555.082144, ("04JD005", 2015): 21.055178,
        ("410730", 2010): 2.042480,
    }  # fmt: skip
    assert found[list(expected)].to_dict() == pytest.approx(expected, abs=1e-6)
    assert not {("03335000", 2015), ("03335000", 2020)} & set(found.index)


@pytest.mark.parametrize("name", ["c.gpkg", "c.shp", "c.zip", "c.geojson", "c.parquet"])
def test_polygon_formats(squares, square_records, tmp_path, name):
    if name == "c.parquet":
        squares.to_parquet(tmp_path / name)
    else:
        squares.to_file(tmp_path / name.replace("zip", "shp"))
    if name == "c.zip":
        parts = list(tmp_path.iterdir())
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            for part in parts:
                archive.write(part, f"folder/{part.name}")
    catchments = sh.read_gauges(tmp_path / name, square_records).catchments
    assert list(catchments.ids) == list("abcdef") and catchments.crs == 25833


def test_gaps_in_a_covariate_are_filled_and_reported(squares, square_records):
    rain = square_records.assign(rain=np.outer(np.arange(6) + 5, np.arange(5) + 100).ravel()).drop(
        columns="runoff_mm"
    )
    with pytest.warns(sh.DataWarning, match="rain have gaps at a: they are filled in from the other years"):
        without_record = sh.read_gauges(squares, square_records.drop(2), covariates=[rain.drop(2)])
    with pytest.warns(sh.DataWarning, match="rain have gaps at a"):
        gauges = sh.read_gauges(squares, square_records, covariates=[rain.drop(2)])
    assert gauges.covariate_values[0, 2, 0] == pytest.approx(510, rel=0.01)
    np.testing.assert_array_equal(without_record.covariate_values, gauges.covariate_values)


def test_a_year_that_a_covariate_lacks_everywhere_needs_to_have_no_record(squares, square_records):
    rain = square_records.rename(columns={"runoff_mm": "rain"}).query("year != 2003")
    with pytest.raises(sh.InputError, match="no value for a, b, c, d, e, f in 2003"):
        sh.read_gauges(squares, square_records, covariates=[rain])
    gauges = sh.read_gauges(squares, square_records.query("year != 2003"), covariates=[rain])
    # The same catchments as targets lack that year too.
    assert sh.Regression().fit(gauges).predict_annual(squares)["mean"].notna().all()
