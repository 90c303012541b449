"""Germination on 21 plates (Crowder, 1978): a logistic regression with an effect for each plate.

Run it in a folder with seeds.csv: germinated, seeds, variety, extract.
"""

import pandas as pd

import spde_hydro as sh

d = pd.read_csv("seeds.csv")
fixed = sh.FixedEffects(
    {"intercept": 1, "variety": d.variety, "extract": d.extract, "both": d.variety * d.extract}
)
plates = sh.IID(d.index, sigma=sh.Uniform(0, 10), name="plate")
posterior = sh.LatentModel([fixed, plates], sh.Binomial(d.seeds)).fit(d.germinated, integration="grid")
print(posterior.summary())
