"""The density of Pacific cod (sdmTMB's README): Tweedie, with a smooth of depth and a spatial field.

Run it in a folder with cod.csv: X and Y in km, depth, density.
"""

import pandas as pd

import spde_hydro as sh

d = pd.read_csv("cod.csv")
mesh = sh.Mesh.around(d[["X", "Y"]], max_edge=15)
field = sh.Matern(mesh, range=sh.PCRange(5, 0.05), sigma=sh.PCSigma(10, 0.05))
parts = [
    sh.FixedEffects({"intercept": 1}),
    sh.Smooth(d.depth),
    sh.Field(field, mesh.point_projector(d[["X", "Y"]])),
]
posterior = sh.LatentModel(parts, sh.Tweedie()).fit(d.density)
print(posterior.summary())
