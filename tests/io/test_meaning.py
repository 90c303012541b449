"""Times, ids and what was measured: each is understood, or named."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import shapely

import spde_hydro as sh
from spde_hydro.io.catchments import read_targets

DAYS = pd.date_range("2002-10-01", "2004-12-31")
FLOW = pd.Series((3 + 2 * np.sin(np.arange(len(DAYS)) / 58)) * (DAYS.year - 2001), DAYS).round(3)
DAILY = pd.DataFrame({"date": DAYS, "id": "a", "q_m3s": FLOW.to_numpy()})
MONTHLY = DAILY.groupby(["id", pd.Grouper(key="date", freq="MS")], as_index=False).mean()
MM = 0.864 * np.array([FLOW["2003"].sum(), FLOW["2004"].sum()])
WATER_MM = 0.864 * np.array([FLOW[:"2003-09"].sum(), FLOW["2003-10":"2004-09"].sum()])
pytestmark = pytest.mark.filterwarnings(
    "error::spde_hydro.errors.DataWarning", "ignore:left out", "ignore:catchments .* have no values"
)


@pytest.fixture
def read(squares, tmp_path):
    """Gauge a's years, through a file."""

    def read(table, title="", **options):
        (tmp_path / "a.csv").write_text(title + table.to_csv(index=False))
        return sh.read_gauges(squares, tmp_path / "a.csv", **options).observed[0]

    return read


def parts(table):
    at = table["date"].dt
    return table.drop(columns="date").assign(year=at.year, month=at.month, day=at.day)


@pytest.mark.parametrize("form", ["long", "days", "labels", "across"])
def test_the_months_of_water_years(read, form):
    rows = parts(DAILY) if form == "days" else parts(MONTHLY).drop(columns="day")
    rows["water_year"] = end = rows.pop("year") + (rows["month"] > 9)
    if form == "labels":
        rows = rows.drop(columns="water_year").assign(year=[f"{year - 1}/{year % 100:02}" for year in end])
    if form == "across":
        rows = rows.pivot(index=["id", "water_year"], columns="month", values="q_m3s").reset_index()
    np.testing.assert_allclose(read(rows, year_start=10, unit="m3/s"), WATER_MM)
    with pytest.raises(sh.InputError, match="--year-start"):
        read(rows.sample(frac=1, random_state=0), unit="m3/s")


def test_years_that_run_from_october_are_not_calendar_years(read):
    rows = parts(MONTHLY).drop(columns="day").eval("year = year + (month > 9)")
    with pytest.raises(sh.InputError, match="--year-start 10"):
        read(rows)
    with pytest.warns(sh.DataWarning, match="run from month 10"):
        np.testing.assert_allclose(read(rows, year_start=10), WATER_MM)


def test_irregular_steps_count_by_their_duration(read):
    hours = np.cumsum(np.random.default_rng(0).choice([0.25, 1, 6], 4000, p=[0.6, 0.1, 0.3]))
    times = pd.Timestamp("2002-12-30") + pd.to_timedelta(np.r_[hours, hours[-1] + 6 * np.arange(1, 200)], "h")
    gaps = np.diff(times.to_numpy()) / np.timedelta64(1, "h")
    flow = np.where(np.r_[gaps, 6] + np.r_[6, gaps] < 1, 20.0, 2.0)
    fine = np.interp(
        pd.date_range("2003", "2004", freq="5min").as_unit("s").asi8, times.as_unit("s").asi8, flow
    )
    assert read(pd.DataFrame({"time": times, "q_m3s": flow})) == pytest.approx(
        315.36 * fine.mean(), rel=0.002
    )


def test_totals_hold_nothing_of_a_short_gap(read):
    hours = pd.date_range("2003", "2003-12-31 23:00", freq="h")
    rows = pd.DataFrame({"id": "a", "date": hours[np.arange(len(hours)) % 240 > 6], "runoff_mm": 0.1})
    np.testing.assert_allclose(read(rows), 876)


@pytest.mark.parametrize("name", ["day", "doy"])
def test_the_numbered_days_of_water_years(read, name):
    year = DAYS.year + (DAYS.month > 9)
    number = DAYS.day_of_year if name == "doy" else DAILY.groupby(year).cumcount() + 1
    rows = DAILY.drop(columns="date").assign(water_year=year, **{name: number})
    np.testing.assert_allclose(read(rows, year_start=10), WATER_MM)


def test_seasons_are_not_months_in_silence(read):
    with pytest.warns(sh.DataWarning, match="every 3 months"):
        read(MONTHLY[::3].rename(columns={"date": "start_date"}), completeness=0.3)


def test_ten_day_means(read):
    starts = DAYS - pd.to_timedelta(np.where(DAYS.day == 31, 10, (DAYS.day - 1) % 10), "D")
    np.testing.assert_allclose(
        read(FLOW.groupby(starts).mean().rename_axis("date").reset_index(name="q_m3s")), MM, rtol=0.002
    )


def test_24_00_ends_its_step(read):
    ends = (MONTHLY["date"] + pd.offsets.MonthEnd()).dt.strftime("%d.%m.%Y 24:00")
    np.testing.assert_allclose(read(MONTHLY.assign(date=ends)), MM)
    hourly = parts(DAILY).merge(pd.DataFrame({"hour": [6, 12, 18, 24]}), how="cross")
    np.testing.assert_allclose(read(hourly.assign(runoff_mm=0.216 * hourly.pop("q_m3s"))), MM)


@pytest.mark.parametrize(
    ("table", "zone"), [(MONTHLY, "Europe/Oslo"), (DAILY, "Asia/Kolkata"), (MONTHLY, "Pacific/Auckland")]
)
def test_local_midnight_in_utc(read, table, zone):
    table = table.assign(date=table["date"].dt.tz_localize(zone).dt.tz_convert("UTC"))
    np.testing.assert_allclose(read(table, timezone=zone), MM)
    with pytest.warns(sh.DataWarning, match=r"midnight.*--timezone"):
        np.testing.assert_allclose(read(table), MM)


def test_two_digit_years(squares, read):
    dates = pd.date_range("1910", "1960", freq="MS", inclusive="left")
    table = pd.DataFrame({"date": dates.strftime("%d.%m.%y"), "id": "a", "q_m3s": 1})
    with warnings.catch_warnings(action="ignore"):
        years = sh.read_gauges(squares, table).years
    assert (np.diff(years) == 1).all() and len(years) == 50 and years[0] % 100 == 10
    np.testing.assert_allclose(read(parts(DAILY).eval("year = year - 2000"), years=(2003, 2004)), MM)
    np.testing.assert_allclose(read(DAILY.assign(date=DAYS.strftime("%y-%m-%d")), years=(2003, 2004)), MM)


@pytest.mark.parametrize("form", ["names", "roman", "title", "days across", "day of year"])
def test_yearbook_tables(read, form):
    rows, title = parts(DAILY).query("year > 2002"), ""
    table = rows.pivot(index=["year", "day"], columns="month", values="q_m3s")
    names = (
        "I II III IV V VI VII VIII IX X XI XII"
        if form == "roman"
        else "Jan Feb Mär Apr Mai Juni Juli Aug Sep Okt Nov Dez"
    )
    table = table.set_axis(names.split(), axis=1).astype(object).fillna("-").reset_index()
    if form == "roman":
        table["year"] = table["year"].where(table["day"] == 1)
    elif form == "title":
        table, title = table[:31].drop(columns="year"), "Daily flows 2003\n"
    elif form == "days across":
        table = (
            rows.pivot(index=["year", "month"], columns="day", values="q_m3s")
            .add_prefix("FLOW")
            .reset_index()
        )
    elif form == "day of year":
        table = rows[["year", "q_m3s"]].assign(doy=rows.groupby("year").cumcount() + 1)
    np.testing.assert_allclose(read(table, title, unit="m3/s"), MM[: 1 if title else 2])


def test_with_no_complete_year_it_says_what_to_do(read):
    with pytest.raises(sh.InputError, match=r"fullest has 25%. Lower --completeness, or .*--month 6,7,8"):
        read(DAILY[DAYS.month.isin([6, 7, 8])])


def test_tidyhydat(read):
    rows = pd.DataFrame(
        {"STATION_NUMBER": "a", "Date": DAYS, "Parameter": "Flow", "Value": FLOW, "Symbol": "B"}
    )
    np.testing.assert_allclose(read(pd.concat([rows, rows.assign(Parameter="Level", Value=1.5)])), MM)
    with pytest.raises(sh.InputError, match="holds water levels"):
        read(rows.assign(Parameter="Level"))
    annual = pd.DataFrame(
        {
            "STATION_NUMBER": "a",
            "Parameter": "Flow",
            "Year": [2003, 2003, 2004, 2004],
            "Sum_stat": ["MEAN", "MAX"] * 2,
        }
    ).assign(Value=[1, 10, 2, 20], Date=["NA", "2003-12-30", "NA", "2004-01-05"])
    np.testing.assert_allclose(read(annual), [315.36, 632.448])
    np.testing.assert_allclose(read(annual, statistic="max"), [8.64, 17.28])


def test_usgs_water_data(read):
    rows = pd.DataFrame({"time": DAYS, "value": FLOW / 0.3048**3, "unit_of_measure": "ft^3/s"}).assign(
        monitoring_location_id="USGS-a",
        parameter_code="00060",
        statistic_id="00003",
        approval_status="Approved",
    )
    rows["time_series_id"] = np.where(DAYS.year < 2004, "one", "two")
    others = [
        rows.assign(statistic_id="00001", value=99),
        rows.assign(parameter_code="00065", unit_of_measure="ft", value=3),
        rows.assign(monitoring_location_id="USGS-b", value=5),
    ]
    table = pd.concat([*others, rows], ignore_index=True)
    np.testing.assert_allclose(read(table.assign(id=[f"uuid{k}" for k in table.index])), MM)
    spare = pd.concat([rows.assign(time_series_id="spare", value=2 * rows["value"]), rows])
    with pytest.raises(sh.InputError, match=r"sensors spare, one, two .* --value"):
        read(spare)
    np.testing.assert_allclose(read(spare, value="spare"), 2 * MM)


def test_a_column_of_any_name_may_say_what_was_measured(read):
    rows = DAILY.rename(columns={"q_m3s": "Wert"})
    mixed = pd.concat(
        [rows.assign(Art="Abfluss", Dim="m³/s"), rows.assign(Art="Wasserstand", Dim="cm", Wert=80)]
    )
    np.testing.assert_allclose(read(mixed), MM)


def test_what_is_not_runoff_is_named(read):
    with pytest.raises(sh.InputError, match=r"water levels \(stage_m\)"):
        read(DAILY.rename(columns={"q_m3s": "stage_m"}).drop(columns="id"), unit="m3/s")
    with pytest.warns(sh.DataWarning, match=r"precipitation \(rain_mm\)"):
        read(DAILY.rename(columns={"q_m3s": "rain_mm"}))
    with pytest.warns(sh.DataWarning, match=r"precipitation \(its title"):
        read(DAILY.rename(columns={"q_m3s": "value (mm)"}), "Daily rainfall\n")
    with pytest.warns(sh.DataWarning, match=r"one gauge.* --id Bach"):
        read(DAILY.drop(columns="id").assign(Bach=np.where(DAYS.year < 2004, "Ach", "Inn")))


def test_a_gauge_may_be_called_after_the_weather(squares):
    names = ["Rainy River", "Snow Creek", "Drainage 3", "h", "p", "Stageville"]
    table = pd.DataFrame({"year": [2001]} | dict.fromkeys(names, 500))
    assert (sh.read_gauges(squares.assign(id=names), table, unit="mm").observed == 500).all()


@pytest.mark.parametrize(
    "names",
    [["Flagstaff", "Source du Lez", "Aare (Bern)"], *([f"G{k + 1}" for k in range(n)] for n in (28, 31))],
)
def test_columns_of_gauges_are_no_remarks_and_no_days(squares, names):
    left = 5e5 + 1e4 * np.arange(len(names))
    boxes = type(squares)({"id": names}, geometry=shapely.box(left, 66e5, left + 1e4, 661e4), crs=squares.crs)
    rows = pd.DataFrame({"year": 2001, "month": range(1, 13)} | {f"{name} [m3/s]": 0.5 for name in names})
    np.testing.assert_allclose(sh.read_gauges(boxes, rows).observed, 157.68)


def test_two_columns_of_ids_that_disagree(squares, square_records):
    shapes, rows = squares.assign(gauge_id=list("fedcba")), square_records.rename(columns={"id": "gauge_id"})
    with pytest.raises(sh.InputError, match="--id gauge_id"):
        sh.read_gauges(shapes, rows)
    assert list(sh.read_gauges(shapes, rows, id="gauge_id").ids) == list("fedcba")


def test_keys_are_ids(squares, square_records, tmp_path):
    numbered = squares.assign(id=np.arange(60, 0, -10))
    records = square_records.assign(
        id=square_records["id"].map(dict(zip("abcdef", numbered["id"], strict=True)))
    )
    numbered.to_file(tmp_path / "c.gpkg", FID="id")
    collection = json.loads(numbered.set_index("id").to_crs(4326).to_json())
    for feature in collection["features"]:
        feature["id"] = int(feature["id"])
    (tmp_path / "c.geojson").write_text(json.dumps(collection))
    for name in ("c.gpkg", "c.geojson"):
        gauges = sh.read_gauges(tmp_path / name, records)
        assert gauges.observed[list(gauges.ids).index("60"), 0] == pytest.approx(records["runoff_mm"][0])


def test_row_numbers_are_never_taken_in_silence(squares, square_records):
    gauged = sh.read_gauges(squares, square_records).catchments
    twice = squares[["geometry"]].assign(gauge_id=list("aabcde"))
    with pytest.raises(sh.InputError, match="a more than once in its column gauge_id"):
        sh.read_gauges(twice, square_records)
    for frame, message in [
        (twice, "more than once"),
        (squares.rename(columns={"id": "EZG"}), "if EZG has them"),
    ]:
        with pytest.warns(sh.DataWarning, match=message):
            read_targets(frame, gauged, None, None)


def test_the_id_need_fit_only_one_file(cli, squares, square_records, tmp_path):
    expected = sh.read_gauges(squares, square_records).observed
    for given in [
        (squares.rename(columns={"id": "key"}), square_records),
        (squares, square_records.rename(columns={"id": "key"})),
    ]:
        np.testing.assert_array_equal(sh.read_gauges(*given, id="key").observed, expected)
    with pytest.raises(sh.InputError, match="no file has the column 'kye'"):
        sh.read_gauges(squares, square_records, id="kye")
    squares.to_file(c := tmp_path / "c.gpkg")
    squares.rename(columns={"id": "key"}).to_file(t := tmp_path / "t.gpkg")
    square_records.to_csv(q := tmp_path / "q.csv")
    assert (
        cli("map", c, q, "--targets", t, "--id", "key", "--method", "mean", "--out", tmp_path / "o").exit_code
        == 0
    )


def test_degrees_are_never_metres(squares, square_records):
    mislabelled = squares.to_crs(4326).set_crs(25833, allow_override=True)
    with pytest.raises(sh.InputError, match=r"look like degrees.*--crs"):
        sh.read_gauges(mislabelled, square_records)
    assert sh.read_gauges(mislabelled, square_records, crs=4326).catchments.areas == pytest.approx(
        1e8, rel=0.002
    )


def test_a_reach_without_land_keeps_its_flow(squares, square_records):
    units = squares.assign(next_down=[*"bcdef", "0"])
    units.loc[0, "geometry"], units.loc[3, "geometry"] = None, shapely.Polygon()
    with pytest.warns(sh.DataWarning, match="a, d have no polygon"):
        found = sh.RegionalMean().fit(sh.read_gauges(squares, square_records)).predict(units)["discharge_m3s"]
    np.testing.assert_allclose(found / found[1], [0, 1, 2, 2, 3, 4], atol=1e-6)


@pytest.mark.parametrize(
    ("setting", "kind"),
    [
        ("transform=flase", "true or false"),
        ("refinement=true", "a number"),
        ("fixed.power=hlaf", "numbers by name"),
        ("max_edge_km=5,5", "a number or none"),
    ],
)
def test_a_setting_takes_only_its_own_type(cli, tmp_path, setting, kind):
    assert f"must be {kind}" in cli("map", "c.gpkg", "q.csv", "--set", setting, "--out", tmp_path).stderr


def test_na_is_not_a_fold(cli, squares, square_records, tmp_path):
    squares.to_file(c := tmp_path / "c.gpkg")
    square_records.to_csv(q := tmp_path / "q.csv")
    (folds := tmp_path / "f.csv").write_text("id,fold\na,1\nb,1.0\nc,2\nd,2\ne,NA\nf,\n")
    done = cli("validate", c, q, "--folds", folds, "--method", "mean", "--out", tmp_path / "o")
    found = pd.read_csv(tmp_path / "o/predictions.csv").groupby("id")["mean"].mean()
    assert (
        "e, f have no fold" in done.stderr and list(found.index) == list("abcd") and found["a"] == found["b"]
    )


def test_check_shows_how_each_file_is_understood(cli, squares, tmp_path):
    squares.assign(name="x").to_file(tmp_path / "c.gpkg")
    DAILY.assign(flag="A").to_csv(tmp_path / "q.csv", index=False)
    lines = [
        " ".join(line.split())
        for line in cli("check", tmp_path / "c.gpkg", tmp_path / "q.csv").stdout.splitlines()
    ]
    expected = [
        "id: id",
        "ignored: name",
        "time: date",
        "values: q_m3s",
        "ignored: flag",
        "unit m3/s, time step a day",
    ]
    assert {*expected, f"a 2 years, 2003 to 2004, mean {MM.mean():,.0f} mm/yr", "b no values"} <= set(lines)


def test_real_records_get_no_doubts_about_their_reading(real_data):
    for region, name in [
        ("switzerland", "daily.parquet"),
        ("switzerland", "monthly.csv"),
        ("australia", "runoff.csv"),
    ]:
        with warnings.catch_warnings(record=True, action="always") as warned:
            sh.read_gauges(real_data / region / "catchments.gpkg", real_data / region / name)
        known = ("left out", "nested gauges", "the stated area", "catchments", "these gauges")
        assert [str(own.message) for own in warned if not str(own.message).startswith(known)] == []
