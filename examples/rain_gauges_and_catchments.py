"""Points and areas in one fit: rain gauges see a field at a place, and catchments see its mean."""

import numpy as np
import shapely
from scipy import sparse

import spde_hydro as sh

rng = np.random.default_rng(1)
rain_gauges = rng.uniform(0, 100, (25, 2))
catchments = shapely.buffer(shapely.points(rng.uniform(15, 85, (20, 2))), rng.uniform(5, 15, 20))

mesh = sh.Mesh.around([shapely.box(0, 0, 100, 100)], max_edge=6, extension=40)
A = sparse.vstack([mesh.point_projector(rain_gauges), mesh.areal_projector(catchments)])
is_catchment = np.repeat([0.0, 1.0], [25, 20])

# A catchment yields its rain less 450 mm of evaporation, and is measured twice as precisely.
truth = sh.Matern(mesh, range=40, sigma=200).draws(seed=2)[0]
scale = 1 - is_catchment / 2
observed = 1200 + A @ truth - 450 * is_catchment + 40 * scale * rng.standard_normal(45)

field = sh.Matern(mesh, range=sh.PCRange(10, 0.1), sigma=sh.PCSigma(500, 0.1))
components = [sh.FixedEffects(np.c_[np.ones(45), -is_catchment]), sh.Field(field, A)]
posterior = sh.LatentModel(components, sh.Gaussian(sh.PCSigma(100, 0.1), scale)).fit(observed)

fixed = posterior.effects("fixed")
print(f"Evaporation: {fixed.mean[1]:.0f} ± {fixed.sd[1]:.0f} mm (true: 450)")
place = mesh.point_projector([[50, 50]])
rain = posterior.predict([[[1, 0]], place])
print(f"Rain at the centre: {rain.mean[0]:.0f} ± {rain.sd[0]:.0f} mm (true: {1200 + (place @ truth)[0]:.0f})")
