"""Map a simulated river network, check the map against the truth, and draw the manual's first figure."""

import spde_hydro as sh

made = sh.simulate_rivers(70)
fit = sh.Adaptive().fit(sh.read_gauges(made.catchments, made.records))
print(fit.gauge_table().query("suspect"))

annual = fit.predict_annual(made.units)
covered = made.truth["runoff_mm"].between(annual["lower"], annual["upper"]).mean()
print(f"The 95% intervals cover {covered:.0%} of the true values.")

figure = sh.plot_map(fit.predict(made.units))
for ax in figure.axes[:2]:
    made.rivers.plot(ax=ax, color="#22303c", linewidth=0.4)
figure.suptitle("Simulated data", fontsize=9)
figure.savefig("demo.png", dpi=90)
