"""`records --statistic q95` on a nation's days, beside pyarrow alone."""

import tempfile
from contextlib import contextmanager
from pathlib import Path

from benchmarks.commands import command
from benchmarks.harness import Case, Stopwatch, in_own_process, peak_bytes

_Q95 = "--statistic", "q95"


def _write(folder, gauges, years, form):
    """Lognormal flows with a season. `form` is `one CSV`, `one CSV by date` or `a file for each gauge`."""
    import numpy as np
    import pyarrow as pa
    from pyarrow import csv
    from scipy.signal import lfilter

    rng = np.random.default_rng(0)
    dates = np.arange(np.datetime64(f"{2021 - years}-01-01"), np.datetime64("2021-01-01"))
    season = 0.6 * np.sin(2 * np.pi * np.arange(len(dates)) / 365.25)
    options = csv.WriteOptions(quoting_style="none")

    def record(gauge):
        wiggles = lfilter([0.2], [1, -0.95], rng.standard_normal(len(dates)))
        flow = np.exp(rng.normal(1.5, 1) + season + wiggles).round(3)
        return pa.table({"date": dates, "id": pa.repeat(f"G{gauge:04}", len(dates)), "discharge_m3s": flow})

    if form == "a file for each gauge":
        for gauge in range(gauges):
            csv.write_csv(record(gauge).drop_columns("id"), folder / f"G{gauge:04}.csv", options)
        return folder
    tables = map(record, range(gauges))
    if form == "one CSV by date":
        tables = [pa.concat_tables(tables).sort_by("date")]
    with csv.CSVWriter(folder / "days.csv", record(0).schema, write_options=options) as writer:
        for table in tables:
            writer.write_table(table)
    return folder / "days.csv"


@contextmanager
def _records(*size):
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name) / "records").mkdir()
        yield in_own_process(_write, folder, *size)


def _timed(*arguments):
    """The times and the peak memory of one command."""
    watch = Stopwatch()
    with watch:
        command(*arguments)
    return watch.laps[0], peak_bytes()


def records(watch, size, rounds):
    with _records(*size) as path:
        runs = [in_own_process(_timed, "records", path, *_Q95) for _ in range(rounds)]
    watch.laps += [lap for lap, _ in runs]
    return {"command_peak_gb": max(peak for _, peak in runs) / 1e9}


def pyarrow_alone(watch, size):
    """It reads the file and takes each year's approximate quantile, and checks nothing."""
    import pyarrow.compute as pc
    from pyarrow import csv

    def run():
        table = csv.read_csv(path)
        table = table.append_column("year", pc.year(table["date"]))
        table.group_by(["id", "year"]).aggregate([("discharge_m3s", "tdigest", pc.TDigestOptions(0.05))])

    with _records(*size) as path:
        watch.repeat(run, most=3)


def cases(quick):
    gauges, years = (5, 3) if quick else (500, 40)
    for count in (gauges,) if quick else (gauges, 10 * gauges):
        problem = f"Reading {count:,} gauges, {years} years of days"
        is_small = count == gauges
        for form in ("one CSV", "a file for each gauge"):
            rounds = 3 if is_small and not quick else 1
            yield Case(problem, form, records, {"size": (count, years, form), "rounds": rounds})
        if is_small:
            yield Case(
                problem, "one CSV by date", records, {"size": (count, years, "one CSV by date"), "rounds": 1}
            )
            yield Case(problem, "pyarrow alone", pyarrow_alone, {"size": (count, years, "one CSV")})
