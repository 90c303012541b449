"""The report of a validation."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from spde_hydro.catchments.gauges import Gauges
from spde_hydro.io.plans import ReadingPlan, alike
from spde_hydro.report.figures import plot_validation
from spde_hydro.report.page import write_page
from spde_hydro.validation.run import Validation
from spde_hydro.validation.scores import typical_error

_WORST = 10


def write_validation_page(
    path: Path,
    gauges: Gauges,
    validation: Validation,
    *,
    settings: Mapping[str, str],
    notes: Sequence[str],
    plans: Sequence[ReadingPlan],
) -> None:
    """Write the report of a validation: all the methods' scores, and the best one's hardest gauges."""
    scores = validation.scores.sort_values("rmse", kind="stable")
    best = validation.predictions[validation.predictions["method"] == scores["method"].iloc[0]]
    by_gauge = best.groupby("id", as_index=False)[["observed", "mean", "sd"]].mean()
    errors = (by_gauge["mean"] - by_gauge["observed"]).abs()
    worst = by_gauge.loc[errors.nlargest(_WORST).index]
    write_page(
        path,
        "validation.html",
        banner="",
        unit=gauges.unit,
        subject=gauges.subject,
        period=gauges.period,
        scores=scores.to_dict("records"),
        figure=plot_validation(validation.predictions, unit=gauges.unit, level=validation.level),
        worst=worst.to_dict("records"),
        **typical_error(best),
        settings=settings,
        notes=notes,
        plans=alike(plans, by_name=True),
    )
