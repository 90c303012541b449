"""`spde-hydro check`."""

from spde_hydro.cli.groups import Inputs, Reading, Running
from spde_hydro.cli.session import session


def command(*, inputs: Inputs, reading: Reading, running: Running) -> None:
    """Say what is read, repaired and dropped, and which nested gauges contradict each other."""
    with session(running) as notes:
        import numpy as np

        from spde_hydro.catchments.consistency import contradictions
        from spde_hydro.catchments.nesting import containment
        from spde_hydro.errors import InputError

        for name, gauges in inputs.by_month(reading).items():
            if not len(gauges.recorded):
                raise InputError("no catchment has a value")
            shapes, values = gauges.catchments, gauges.observed[gauges.known]
            lengths, km2 = gauges.known.sum(axis=1)[gauges.recorded], shapes.areas / 1e6
            working = "" if shapes.crs == shapes.source.crs else " (worked in a local equal-area projection)"
            print(f"{name}\n" * bool(name), end="")
            print(
                f"Catchments: {len(shapes)}, of {km2.min():,.1f} to {km2.max():,.1f} km², "
                f"with {len(containment(shapes)[0])} nested pairs"
            )
            print(f"CRS: {shapes.source.crs.name}{working}")
            print(
                f"Values: {len(values)} at {len(lengths)} gauges, from {values.min():.4g} to "
                f"{values.max():.4g} {gauges.unit}; median {np.median(values):.4g}"
            )
            if gauges.has_years:
                print(
                    f"Years: {gauges.years[0]} to {gauges.years[-1]}; "
                    f"records have {lengths.min()} to {lengths.max()}"
                )
            for k, covariate in enumerate(gauges.covariates):
                column = gauges.covariate_values[..., k]
                print(f"Covariate {covariate.name}: from {column.min():.4g} to {column.max():.4g}")
            found = contradictions(gauges) if gauges.m3s_per_km2 is not None else []
            print("\n  ".join([f"Nested gauges that break the water balance: {len(found)}", *found]))
        others = [note for note in notes if not note.startswith("nested gauges break")]
        print("\n  ".join([f"Repaired, dropped or odd: {len(others)}", *others]))
