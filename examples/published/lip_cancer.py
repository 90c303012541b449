"""Lip cancer in 56 Scottish districts (Clayton and Kaldor, 1987): the classic disease map, as BUGS fits it.

Run it in a folder with lip_cancer.csv: district, cases, expected, outdoor_percent, neighbours.
"""

import pandas as pd

import spde_hydro as sh

d = pd.read_csv("lip_cancer.csv", keep_default_na=False)
graph = {k: [int(other) for other in text.split()] for k, text in zip(d.district, d.neighbours, strict=True)}
districts = sh.Besag(graph, sigma=sh.GammaPrecision(0.5, 0.0005), scale=False, islands="zero")
fixed = sh.FixedEffects({"intercept": 1, "outdoor": d.outdoor_percent / 10})
posterior = sh.LatentModel([fixed, districts], sh.Poisson(d.expected)).fit(d.cases)
print(posterior.summary())
print(
    "Probably over twice the expected rate:",
    *d.district[posterior.predict(response=True).exceedance(2) > 0.9],
)
