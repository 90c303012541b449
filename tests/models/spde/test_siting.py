import numpy as np
import pandas as pd
import pytest

import spde_hydro as sh


@pytest.mark.slow
def test_picked_gauges_cut_the_real_error_more_than_random_ones():
    picked_errors, random_errors = [], []
    for seed in range(6):
        made, rng = sh.simulate_rivers(100, 500, 3, seed=seed), np.random.default_rng(seed)
        units = made.units[["id", "geometry"]]
        exact = made.catchments[["id", "unit"]].merge(made.truth.rename(columns={"id": "unit"}))
        records = exact[["id", "year"]].assign(runoff_mm=exact["runoff_mm"] * rng.normal(1, 0.02, len(exact)))
        shuffled = made.catchments.sample(frac=1, random_state=0)
        have, candidates = shuffled[:20], shuffled[20:]
        truth = made.truth.groupby("id")["local_mm"].mean().to_numpy()
        fit = sh.Adaptive(integration="mode").fit(sh.read_gauges(have, records))

        def error(new, truth=truth, fit=fit, have=have, records=records, units=units):
            again = fit.model.restore(sh.read_gauges(pd.concat([have, new]), records), fit.state)
            return np.mean((again.predict(units)["mean"] - truth) ** 2)

        picked = fit.site(candidates, 6, targets=units).head(6)["id"]
        picked_errors.append(error(candidates[candidates["id"].isin(picked)]))
        random_errors.append(np.mean([error(candidates.sample(6, random_state=k)) for k in range(4)]))
    assert np.sum(picked_errors) < 0.9 * np.sum(random_errors)


def test_the_promised_cut_is_the_cut_in_the_posterior(rivers):
    records = rivers.truth.rename(columns={"id": "unit"}).merge(rivers.catchments[["id", "unit"]])[
        ["id", "year", "runoff_mm"]
    ]
    model = sh.Adaptive(
        integration="mode", transform=False, gauge_effect=False, fixed={"noise_share": 1e-6, "noise_sd": 20}
    )
    gauges, targets = sh.read_gauges(rivers.catchments, records), rivers.units[["geometry"]][::5]
    hidden = (np.arange(len(gauges)) >= 25)[:, None]
    fit = model.fit(gauges.hide(hidden))
    ranking = fit.site(rivers.catchments[25:], 3, targets=targets)
    after = model.restore(gauges.hide(hidden & ~np.isin(gauges.ids, ranking["id"][:3])[:, None]), fit.state)
    cut = 1 - (after.predict(targets)["field_sd"] ** 2).sum() / (fit.predict(targets)["field_sd"] ** 2).sum()
    assert ranking["cumulative"][2] == pytest.approx(cut, rel=0.01)
    assert 0 < fit.site(rivers.catchments[25:], 3, targets=targets, record="year")["cumulative"][2] < cut
