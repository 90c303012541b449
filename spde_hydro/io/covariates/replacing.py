"""Other sources for a fit's covariates, at prediction."""

from collections.abc import Sequence

from spde_hydro.catchments.covariates import (
    AreaCovariate,
    Covariate,
    TableCovariate,
    attribute_of,
    is_category,
)
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.covariates.columns import ColumnCovariate
from spde_hydro.io.text.names import column_named


def replace_covariates(
    fitted: Sequence[Covariate], sources: Sequence[Sequence[Covariate]]
) -> list[Covariate]:
    """Return the `fitted` covariates, with each replaced by the new one that the user gives for it.

    `sources` has the covariates that were read from each `--covariate`. New and fitted covariates are first
    paired by name. Then come the new ones from sources in which no name matched: if there are exactly as many
    of them as of unpaired fitted ones, they are paired in order, with a warning.

    A fitted covariate without a replacement is kept. The catchment's area needs none, as the polygons give
    it.
    """
    offered = [covariate for source in sources for covariate in source]
    given = _by_attribute(offered)
    if any(isinstance(covariate, AreaCovariate) for covariate in fitted):
        given = {name: levels for name, levels in given.items() if not isinstance(levels[0], AreaCovariate)}
    needed = _by_attribute([covariate for covariate in fitted if not isinstance(covariate, AreaCovariate)])

    given_names = _pair_by_name(list(needed), list(given))
    unmatched = []
    for source in sources:
        names = [name for name in _by_attribute(source) if name in given]
        if set(names).isdisjoint(given_names.values()):
            unmatched += names
    unpaired = [name for name in needed if name not in given_names]
    if len(unmatched) > len(unpaired):  # then the user may be replacing the area too
        unpaired = [name for name in _by_attribute(fitted) if name not in given_names]

    if unmatched and len(unmatched) == len(unpaired):
        given_names.update(zip(unpaired, unmatched, strict=True))
        warn(f"by their order, {listed(unmatched)} are taken for the fit's covariates {listed(unpaired)}")
    elif given and not given_names:
        raise InputError(
            "give one --covariate for each of the fit's, by name or in this order: "
            f"{listed(needed, 30) or 'none'}"
        )
    elif unmatched:
        warn(f"the fit has no covariates {listed(unmatched)}, so they are not used")

    covariates = []
    for covariate in fitted:
        given_name = given_names.get(attribute_of(covariate))
        if given_name is None:
            covariates.append(covariate)
        else:
            covariates.append(_replacement(covariate, given[given_name]))
    return covariates


def _pair_by_name(needed: Sequence[str], given: Sequence[str]) -> dict[str, str]:
    """Map each `needed` name to the `given` name that matches it, leaving out those without a match.

    Exact matches are paired first. The rest may then match in another case or with other punctuation.
    """
    pairs = {name: name for name in needed if name in given}
    for name in needed:
        free = [other for other in given if other not in pairs.values()]
        alike = column_named(free, name)
        if name not in pairs and alike is not None:
            pairs[name] = alike
    return pairs


def _by_attribute(covariates: Sequence[Covariate]) -> dict[str, list[Covariate]]:
    """Group covariates by the column that they come from: `rock=granite` and `rock=chalk` under `rock`."""
    attributes: dict[str, list[Covariate]] = {}
    for covariate in covariates:
        attributes.setdefault(attribute_of(covariate), []).append(covariate)
    return attributes


def _replacement(old: Covariate, new: Sequence[Covariate]) -> Covariate:
    """Return the covariate that replaces the fit's `old` one.

    `new` are all the covariates from one new column: a single one for numbers, or an indicator for each
    category. If `old` is an indicator, such as `rock=granite`, the result indicates the same category.
    """
    first = new[0]
    if is_category(old) != is_category(first):
        kinds = "categories, and not numbers" if is_category(old) else "numbers, and not categories"
        raise InputError(
            f"{attribute_of(first)} cannot stand for the fit's {attribute_of(old)}, which has {kinds}"
        )
    if not is_category(old):
        return first
    name = f"{attribute_of(first)}={old.name.partition('=')[2]}"
    if not isinstance(first, TableCovariate):
        return ColumnCovariate(name)
    for covariate in new:
        if covariate.name == name:
            return covariate
    # No target has this category. Missing values stay missing.
    return TableCovariate(name, first.table.assign(value=0 * first.table["value"]))
