"""Counts by district, whose risk is the mean of exp(field) over the district."""

import numpy as np
import shapely

import spde_hydro as sh

rng = np.random.default_rng(0)
country = shapely.box(0, 0, 100, 100)
cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(rng.uniform(0, 100, (60, 2)))))
districts, population = shapely.intersection(cells, country), rng.integers(2_000, 50_000, 60)

mesh = sh.Mesh.around([country], max_edge=7, extension=40)
nodes, weights = mesh.areal_quadrature(districts)
risk = 0.002 * weights @ np.exp(nodes @ sh.Matern(mesh, range=40, sigma=0.6).draws(seed=1)[0])
cases = rng.poisson(population * risk)

field = sh.Matern(mesh, range=sh.PCRange(10, 0.1), sigma=sh.PCSigma(1.5, 0.1))
components = [sh.FixedEffects(np.ones(nodes.shape[0])), sh.Field(field, nodes)]
posterior = sh.LatentModel(components, sh.Poisson(exposure=population), mean_of_exp=weights).fit(cases)

for name, estimate in (("Raw rates", cases / population), ("The model", np.exp(posterior.predictor.mean))):
    print(f"{name}: {np.mean(abs(estimate / risk - 1)):.0%} off the true risk")
high = (np.exp(posterior.draws(1000)) > 1.5 * cases.sum() / population.sum()).mean(axis=0) > 0.9
print("Districts that are probably 50% above the national rate:", *np.flatnonzero(high))
