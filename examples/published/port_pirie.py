"""The highest sea level of each year at Port Pirie (Coles, 2001), and the level of once in 100 years.

Run it in a folder with port_pirie.csv: sea_level_m.
"""

import pandas as pd

import spde_hydro as sh

d = pd.read_csv("port_pirie.csv")
posterior = sh.LatentModel([sh.FixedEffects({"location": 1})], sh.GEV()).fit(d.sea_level_m)
print(posterior.summary())
level = posterior.return_level(100, [{"location": 1}])
print(f"Once in 100 years: {level.quantile(0.5)[0]:.2f} m ({level.lower[0]:.2f} to {level.upper[0]:.2f})")
