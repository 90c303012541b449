"""Small records, and ways to read them."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def days():
    """Three years at gauge a, each wetter than the last."""
    dates = pd.date_range("2001-01-01", "2003-12-31")
    flow = (3 + 2 * np.sin(np.arange(len(dates)) / 58)) * (dates.year - 2000)
    return pd.DataFrame({"date": dates, "id": "a", "discharge_m3s": np.round(flow, 3)})


@pytest.fixture
def yearly(days):
    return days.groupby(days["date"].dt.year)["discharge_m3s"].mean().to_numpy()


@pytest.fixture
def records(cli, tmp_path):
    """What `records` prints for a table, a text or a path, with its messages in `.attrs["said"]`."""

    def run(source, *options, name="x.csv"):
        path = source
        if isinstance(source, pd.DataFrame):
            source = source.to_csv(index=False)
        if isinstance(source, str):
            path = tmp_path / name
            path.write_bytes(source.encode())
        done = cli("records", path, *options)
        flows = pd.Series(dtype=float)
        if done.exit_code == 0:
            table = pd.read_csv(StringIO(done.stdout), dtype={"id": str})
            flows = table.set_index(["id", "year"])["discharge_m3s"]
        flows.attrs["said"] = done.stderr
        return flows

    return run
