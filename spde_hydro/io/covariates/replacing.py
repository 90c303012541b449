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


def in_place_of(fitted: Sequence[Covariate], sources: Sequence[Sequence[Covariate]]) -> list[Covariate]:
    """Each source's covariates replace those of their names. `area` needs none, and the rest stay the fit's.

    Names that match none are taken in order, if there is one for each that is left. That is not done for a
    table of which other columns do match.
    """
    given = _by_attribute([covariate for source in sources for covariate in source])
    needed = _by_attribute([covariate for covariate in fitted if not isinstance(covariate, AreaCovariate)])
    if any(isinstance(covariate, AreaCovariate) for covariate in fitted):
        given = {name: some for name, some in given.items() if not isinstance(some[0], AreaCovariate)}

    pairs = _paired_by_name(list(needed), list(given))
    unmatched = []
    for source in sources:
        names = [name for name in _by_attribute(source) if name in given]
        if set(names).isdisjoint(pairs.values()):
            unmatched += names
    left = [name for name in needed if name not in pairs]
    if len(unmatched) > len(left):  # one may stand for the area
        left = [name for name in _by_attribute(fitted) if name not in pairs]

    if unmatched and len(unmatched) == len(left):
        pairs |= zip(left, unmatched, strict=True)
        warn(f"by their order, {listed(unmatched)} are taken for the fit's covariates {listed(left)}")
    elif given and not pairs:
        raise InputError(
            "give one --covariate for each of the fit's, by name or in this order: "
            f"{listed(needed, 30) or 'none'}"
        )
    elif unmatched:
        warn(f"the fit has no covariates {listed(unmatched)}, so they are not used")
    return [
        _replaced(old, given[pairs[attribute_of(old)]]) if attribute_of(old) in pairs else old
        for old in fitted
    ]


def _paired_by_name(needed: Sequence[str], given: Sequence[str]) -> dict[str, str]:
    """Those that are spelt alike come first, and then those in another case or spelling."""
    pairs = {name: name for name in needed if name in given}
    for name in needed:
        free = [other for other in given if other not in pairs.values()]
        alike = column_named(free, name)
        if name not in pairs and alike is not None:
            pairs[name] = alike
    return pairs


def _by_attribute(covariates: Sequence[Covariate]) -> dict[str, list[Covariate]]:
    attributes: dict[str, list[Covariate]] = {}
    for covariate in covariates:
        attributes.setdefault(attribute_of(covariate), []).append(covariate)
    return attributes


def _replaced(old: Covariate, new: Sequence[Covariate]) -> Covariate:
    """By one attribute's covariates. Targets need not have each of the fit's categories."""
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
    absent = TableCovariate(name, first.table.assign(value=0 * first.table["value"]))
    return next((covariate for covariate in new if covariate.name == name), absent)
