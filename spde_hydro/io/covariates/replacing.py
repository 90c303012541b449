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
    """The fit's covariates, with those that the `sources` give in place of the ones of the same names.

    `area` needs no source. Names that match none are taken in order, if there is one for each that is left.
    That is not done for a table of which other columns do match.
    """
    offered = [covariate for source in sources for covariate in source]
    given = _by_attribute(offered)
    if any(isinstance(covariate, AreaCovariate) for covariate in fitted):
        given = {name: levels for name, levels in given.items() if not isinstance(levels[0], AreaCovariate)}
    needed = _by_attribute([covariate for covariate in fitted if not isinstance(covariate, AreaCovariate)])

    given_names = _paired_by_name(list(needed), list(given))
    unmatched = []
    for source in sources:
        names = [name for name in _by_attribute(source) if name in given]
        if set(names).isdisjoint(given_names.values()):
            unmatched += names
    left = [name for name in needed if name not in given_names]
    if len(unmatched) > len(left):  # one may stand for the area
        left = [name for name in _by_attribute(fitted) if name not in given_names]

    if unmatched and len(unmatched) == len(left):
        given_names.update(zip(left, unmatched, strict=True))
        warn(f"by their order, {listed(unmatched)} are taken for the fit's covariates {listed(left)}")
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


def _paired_by_name(needed: Sequence[str], given: Sequence[str]) -> dict[str, str]:
    """The given name for each needed one that has a match: an exact one, or else in another spelling."""
    pairs = {name: name for name in needed if name in given}
    for name in needed:
        free = [other for other in given if other not in pairs.values()]
        alike = column_named(free, name)
        if name not in pairs and alike is not None:
            pairs[name] = alike
    return pairs


def _by_attribute(covariates: Sequence[Covariate]) -> dict[str, list[Covariate]]:
    """Group the covariates by their attribute, so that the categories of one stay together."""
    attributes: dict[str, list[Covariate]] = {}
    for covariate in covariates:
        attributes.setdefault(attribute_of(covariate), []).append(covariate)
    return attributes


def _replacement(old: Covariate, new: Sequence[Covariate]) -> Covariate:
    """What stands for the `old` covariate, among the `new` covariates of one attribute."""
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
