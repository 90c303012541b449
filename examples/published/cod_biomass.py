"""The biomass of Pacific cod in each survey, from a field that is AR(1) in time.

Run it in a folder with cod.csv and cod_grid.csv, whose cells have 4 km². No figure is published for it.
"""

import numpy as np
import pandas as pd

import spde_hydro as sh

d, grid = pd.read_csv("cod.csv"), pd.read_csv("cod_grid.csv")
mesh = sh.Mesh.around(grid[["X", "Y"]], max_edge=20)
matern = sh.Matern(mesh, range=sh.PCRange(5, 0.05), sigma=sh.PCSigma(10, 0.05))
field = sh.Field(matern, mesh.point_projector(d[["X", "Y"]]), replicate=d.year, correlation=sh.Normal(0, 1))
fixed = sh.FixedEffects(np.vander(np.log(d.depth), 3))
posterior = sh.LatentModel([fixed, field], sh.Tweedie()).fit(d.density, integration="mode")

cells, tonnes = mesh.point_projector(grid[["X", "Y"]]), {}
for year in np.unique(d.year):
    rows = [np.vander(np.log(grid.depth), 3), (cells, np.full(len(grid), year))]
    tonnes[year] = total = posterior.total(4 / 1000, rows)
    print(f"{year}: {total.mean:,.0f} t ({total.lower:,.0f} to {total.upper:,.0f})")
