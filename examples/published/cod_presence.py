"""Where trawls caught Pacific cod (sdmTMB's README): a logistic regression on a parabola in depth.

Run it in a folder with cod.csv: present, depth_scaled.
"""

import numpy as np
import pandas as pd

import spde_hydro as sh

d = pd.read_csv("cod.csv")
q, r = np.linalg.qr(np.vander(d.depth_scaled, 3, increasing=True))
first, second = (q * np.sign(r.diagonal())).T[1:]  # as R's poly()
fixed = sh.FixedEffects({"intercept": 1, "first": first, "second": second})
posterior = sh.LatentModel([fixed], sh.Binomial()).fit(d.present)
print(posterior.summary())
