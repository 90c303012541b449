import pytest

import spde_hydro as sh
from tests.daily_rivers import daily_rivers


@pytest.fixture(scope="package")
def made():
    return daily_rivers(24, 150, 2, seed=1)


@pytest.fixture(scope="package")
def hydrographs(made):
    return sh.read_hydrographs(made.catchments, made.records, covariates=["snow", "dummy"])


@pytest.fixture(scope="package")
def daily_fit(hydrographs):
    return sh.DailyFlows().fit(hydrographs)
