"""Floats as text, against Arrow's and Python's own conversions."""

import numpy as np
import pyarrow as pa
import pytest

from spde_hydro.io.decimals import shortest_texts

_RANDOM = np.random.default_rng(0)
_POWERS = np.r_[2.0 ** np.arange(-1074, 1024), [float(f"1e{power}") for power in range(-323, 309)]]
_SAMPLES = {
    "any bits": _RANDOM.integers(0, 2**64, 200_000, dtype=np.uint64).view(float),
    "everyday": _RANDOM.normal(size=100_000) * 10.0 ** _RANDOM.integers(-9, 13, 100_000),
    "few digits": _RANDOM.integers(0, 10_000, 50_000) / 10.0 ** _RANDOM.integers(-9, 12, 50_000),
    "ties": _RANDOM.integers(0, 2**24, 100_000) / 2.0 ** _RANDOM.integers(0, 50, 100_000),
    "powers and their neighbours": np.r_[_POWERS, np.nextafter(_POWERS, 0), np.nextafter(_POWERS, np.inf)],
    "subnormal": np.arange(2000).view(float),
    "special": np.array([0.0, -0.0, np.inf, -np.inf, np.nan, -np.nan, np.finfo(float).max]),
    "longest": np.full(3, -1.2345678901234567e-6),
    "none": np.empty(0),
}


@pytest.mark.parametrize("name", _SAMPLES)
def test_floats_are_spelt_as_arrow_spells_them_and_read_back_exactly(name):
    values = _SAMPLES[name]
    texts = shortest_texts(values)
    texts.validate(full=True)
    expected = pa.array(values, from_pandas=True).cast(pa.string()).fill_null("")
    assert texts.to_pylist() == expected.to_pylist()
    np.testing.assert_array_equal([float(text or "nan") for text in texts.to_pylist()], values)
    assert values.flags.writeable
