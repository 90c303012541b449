"""Records in random layouts read back the same, and damaged files give a result or an InputError."""

import gzip
from contextlib import suppress

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from hypothesis import given
from hypothesis import strategies as st

import spde_hydro as sh
from spde_hydro.io.folds import read_folds
from spde_hydro.io.opening.spelling import Spelling

SHAPES = gpd.GeoDataFrame(
    {"id": ["G1", "G2"]}, geometry=shapely.box([5e5, 51e4], 65e5, [51e4, 53e4], 651e4), crs=25833
)
# From m³/s, km² and the step's days.
UNITS = {
    "m3/s": lambda q, km2, days: q,
    "ft³/s": lambda q, km2, days: q / 0.3048**3,
    "l/s/ha": lambda q, km2, days: 10 * q / km2,
    "1000 m3/day": lambda q, km2, days: 86.4 * q,
    "mm/d": lambda q, km2, days: 86.4 * q / km2,
    "mm": lambda q, km2, days: 86.4 * q / km2 * days,
    "hm3": lambda q, km2, days: 0.0864 * q * days,
}


@given(
    seed=st.integers(0, 1000),
    start=st.sampled_from([1, 4, 10]),
    step=st.sampled_from(["8h", "D", "MS", "12MS"]),
    unit=st.sampled_from(list(UNITS)),
    layout=st.sampled_from(["long", "unit column", "wide", "folder"]),
    calendar=st.sampled_from(["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "parts", "water years", "UTC"]),
    dialect=st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
)
def test_any_layout_unit_and_calendar_gives_the_same_years(
    tmp_path_factory, seed, start, step, unit, layout, calendar, dialect
):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("records")
    edges = pd.date_range(f"{1990 + seed % 20}-{start}", f"{1993 + seed % 20}-{start}", freq=step)
    times, days = edges[:-1], np.diff(edges.to_numpy()) / np.timedelta64(1, "D")
    years, km2, flow = (
        times.year + (times.month >= start) * (start > 1),
        np.array([[100], [200]]),
        rng.uniform(1, 3, (2, len(times))),
    )
    expected = pd.DataFrame((86.4 * flow / km2 * days).T).groupby(years).sum()
    if calendar in ("parts", "water years"):
        named = (
            {"water_year": years}
            if (calendar == "water years" and start > 1) or step == "12MS"
            else {"year": times.year}
        )
        named |= {"month": times.month, "day": times.day, "hour": times.hour}
        when = dict(list(named.items())[: 4 - ["8h", "D", "MS", "12MS"].index(step)])
    else:
        when = {
            "time": (times - pd.Timedelta("3h")).strftime("%Y-%m-%dT%H:%MZ")
            if calendar == "UTC"
            else times.strftime(calendar)
        }
    values = dict(zip(SHAPES["id"], UNITS[unit](flow, km2, days), strict=True))
    name = {"unit column": "value"}.get(layout, f"flow ({unit})")
    tables = {own: pd.DataFrame(when | {name: column}) for own, column in values.items()}
    if layout == "wide":
        tables = {"q": pd.DataFrame(when | {f"{own} [{unit}]": column for own, column in values.items()})}
    elif layout != "folder":
        extra = {"unit": unit} if name == "value" else {}
        tables = {
            "q": pd.concat(table.assign(station=own, **extra) for own, table in tables.items()).sample(
                frac=1, random_state=seed
            )
        }
    for own, table in tables.items():
        table.to_csv(folder / f"{own}.csv", sep=dialect[0], decimal=dialect[1], index=False)
    gauges = sh.read_gauges(
        SHAPES, folder, year_start=start, timezone="Etc/GMT-3" if calendar == "UTC" else None
    )
    assert list(gauges.years) == list(expected.index)
    np.testing.assert_allclose(gauges.observed, expected.T, rtol=1e-9)


RECORDS = pd.DataFrame(
    {"id": ["G1", "G2"] * 3, "year": np.repeat([2001, 2002, 2003], 2), "runoff_mm": np.arange(6) + 400.5}
)
MONTHS = pd.date_range("2001", periods=12, freq="MS")
TEXTS = {
    "runoff": RECORDS.to_csv(index=False),
    "runoff dates": "# Flow\ntime;parameter;value;unit\n"
    + "".join(f"{t:%d.%m.%Y %H:%M};Q;1,5;m3/s\n" for t in MONTHS),
    "runoff yearbook": "id,water_year,Oct,Nov,Dec,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep (mm)\nG1,2001"
    + ",1.5" * 12,
    "runoff parts": "id,year,month,day,hour,q (l/s/km2)\n"
    + "".join(f"G1,01,{k},1,0,2\n" for k in range(1, 13)),
    "runoff usgs": "agency_cd\tsite_no\tdatetime\t1_00060\ttz_cd\n5s\t5s\t20d\t9n\t6s\n"
    + "".join(f"USGS\tG1\t{t:%Y-%m-%d %H:%M}\t40\tEST\n" for t in MONTHS),
    "covariates": "id,height,rock\nG1,500,chalk\nG2,700.5,chalk\n",
    "covariates yearly": RECORDS.rename(columns={"runoff_mm": "rain"}).to_csv(index=False),
    "transfers": "from,to_x,to_y,discharge,unit,year\nG1,515000,6505000,40,L/s,2001\nG2,,,0.1,m3/s,\n",
    "folds": "id,fold,known_year\nG1,1,2001\nG2,2,2002\n",
    "outlets": "id,x,y,area_km2\nA,505000,6505000,100\n",
}
PIECES = [
    b"",
    b",",
    b";",
    b"\n",
    b'"',
    b"\t",
    b"-",
    b"/",
    b".",
    b"0",
    b"99999",
    b"NA",
    b"\xff",
    b"\0",
    b" ",
    b"(",
    b"e9",
    b":",
]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    RECORDS.to_excel(folder / "runoff.xlsx", index=False)
    RECORDS.to_parquet(folder / "runoff.parquet")
    SHAPES.to_file(folder / "catchments.geojson")
    SHAPES.to_parquet(folder / "catchments.parquet")
    place = 25833, rasterio.Affine(1e4, 0, 5e5, 0, -1e4, 651e4)
    with rasterio.open(folder / "covariates.tif", "w", "GTiff", 3, 1, 1, *place, "float32") as raster:
        raster.write(np.array([[[1, 2, 3]]]))
    texts = {f"{name}.csv": text.encode() for name, text in TEXTS.items()}
    return (
        texts
        | {path.name: path.read_bytes() for path in folder.iterdir()}
        | {"runoff.gz": gzip.compress(texts["runoff.csv"], mtime=0)}
    )


def read(role, path):
    if role == "folds":
        return read_folds(path, Spelling(), sh.read_gauges(SHAPES, RECORDS).catchments)
    if role == "outlets":
        return sh.delineate(SHAPES.assign(next_down=["G2", "0"]), path)
    return sh.read_gauges(**{"catchments": SHAPES, "runoff": RECORDS} | {role: path})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 6))])
def test_a_mutated_file_gives_a_result_or_a_refusal(samples, tmp_path, seed):
    rng = np.random.default_rng(seed)
    for name, content in sorted(samples.items()):
        for _ in range(15):
            mutated = content
            for _ in range(rng.integers(1, 4)):
                at, piece = rng.integers(len(mutated) + 1), PIECES[rng.integers(len(PIECES))]
                mutated = (
                    mutated[:at]
                    + piece
                    + mutated[at + rng.choice([0, 1, len(piece), 8, 10**6], p=[0.3, 0.3, 0.25, 0.1, 0.05]) :]
                )
            (path := tmp_path / name.replace(" ", "_").replace("runoff_", "G1.")).write_bytes(mutated)
            with suppress(sh.InputError):
                read(name.split(".")[0].split()[0], path)
