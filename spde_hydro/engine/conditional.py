"""A latent model with its data, to be solved at one set of hyperparameters after another."""

from collections import deque
from contextlib import suppress
from copy import copy
from dataclasses import replace
from operator import is_not
from typing import Any

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Floats, floats
from spde_hydro.engine.coefficients import flat_log_density, separation
from spde_hydro.engine.components.base import Effects
from spde_hydro.engine.curvature import Curvature
from spde_hydro.engine.gmrf import GMRF
from spde_hydro.engine.laplace import Laplace, LatentMode
from spde_hydro.engine.likelihoods.base import Derivatives, Parameters, family_of, require
from spde_hydro.engine.stack import Stack
from spde_hydro.errors import InputError, listed
from spde_hydro.inference.hyper import Values

_INFINITE = 1e12
_KEPT_NUMBERS = 5_000_000


class LatentConditional:
    """It keeps the symbolic analyses, and starts at the nearest known mode. One thread may use it.

    Its methods take the values of the parameters that are estimated.
    """

    def __init__(self, model: Any, y: Any, weights: Any, backend: str) -> None:
        self.family = family_of(model.likelihood)
        count = np.size(y) if model.mean_of_exp is None else np.shape(model.mean_of_exp)[-1]
        given = None, model.offset, model.mean_of_exp, count
        self.stack = Stack(model.components, backend)
        plain = self.stack.predictor(*given)
        self.y, self.weights = _data(y, weights, plain.count)

        is_observed = self.weights > 0 if plain.weights is None else self.weights @ plain.weights > 0
        components = [
            component._for_data(is_observed) if isinstance(component, Effects) else component
            for component in model.components
        ]
        self.model = model
        """With what its components take from the data, such as knots."""
        if any(map(is_not, components, model.components)):
            self.model = replace(model, components=components)
            self.stack = Stack(components, backend)
            plain = self.stack.predictor(*given)
        with np.errstate(all="ignore"):
            own, spread = self.family._unknowns(self.y), self.family._spread(self.y)
            self.guess = np.where(np.isnan(self.y), 0, self.family._start(self.y))
            """The predictor near which a search without a last mode starts."""
        self.spread = spread
        """How much the predictor may be expected to vary."""
        self._own = list(own)
        unknowns = self.stack.unknowns | {f"likelihood.{name}": unknown for name, unknown in own.items()}
        self.unknowns = {name: unknown.scaled(spread) for name, unknown in unknowns.items()}
        self._fixed = {name: unknown.value() for name, unknown in self.unknowns.items() if unknown.is_fixed}
        self._given, self._plain, self._curvature = given, plain, Curvature(self.stack.size, backend)
        self._last: tuple[Values, Laplace, LatentMode] | None = None
        self._known: deque[tuple[Floats, Floats]] = deque(
            maxlen=max(min(_KEPT_NUMBERS // self.stack.size, 100), 1)
        )
        """Recent values of the parameters, each with its mode."""

    def prepare(self, estimated: Values) -> None:
        """Refuse a model that is not proper, and choose its coordinates. Call it once, before all else."""
        values = self.values(estimated)
        for part in self.stack.parts:
            try:
                part.prior(values)
            except np.linalg.LinAlgError:
                raise InputError(
                    f"the precision of {part.name} is not positive definite: constrain each flat direction"
                ) from None
        design = self._plain.jacobian(np.zeros(self.stack.size))
        constraints = self.stack.constraints
        self.stack.whiten(design[~np.isnan(self.y)], values)
        self.predictor = self.stack.predictor(*self._given)

        precisions = np.concatenate([part.prior(values).precision.diagonal() for part in self.stack.parts])
        places = np.array(list(self.stack.coefficients), int)
        flat = places[precisions[places] == 0]
        sizes = self.family._row_sizes(self.weights)
        self.flat_log_density = flat_log_density(design[:, flat], sizes, constraints[:, flat], self.spread)
        """What the likelihood lacks of the density of the flat priors, which it takes as 1."""

    def without(self, row: int) -> "LatentConditional":
        """The same priors and coordinates with one row fewer. It takes over this one's factors."""
        self._last = None
        rest = copy(self)
        is_left_out = np.arange(len(self.y)) == row
        rest.y = np.where(is_left_out, np.nan, self.y)
        rest.weights = np.where(is_left_out, 0, self.weights)
        rest._known = copy(self._known)
        return rest

    def values(self, estimated: Values) -> Values:
        return self._fixed | estimated

    def parameters(self, estimated: Values) -> Parameters:
        """The likelihood's."""
        values = self.values(estimated)
        return {name: values[f"likelihood.{name}"] for name in self._own}

    def density(self, eta: Floats, parameters: Parameters) -> Derivatives:
        """Weighted, and zero in the rows that are not observed."""
        with np.errstate(all="ignore"):
            found = self.family.log_density(self.y, eta, parameters)
            value, first, second = (np.where(self.weights > 0, self.weights * part, 0) for part in found)
        return value, first, second

    def laplace(self, estimated: Values) -> Laplace:
        values, parameters = self.values(estimated), self.parameters(estimated)
        return Laplace(
            self.stack.prior(values),
            self.predictor.given(values),
            lambda eta: self.density(eta, parameters),
            self.family._is_quadratic and self.predictor.weights is None,
            self._curvature,
        )

    def mode(self, estimated: Values) -> tuple[Laplace, LatentMode]:
        if self._last is not None and self._last[0] == estimated:
            return self._last[1:]
        nearby = None if self._last is None else self._last[2].gmrf
        self._last = None
        laplace = self.laplace(estimated)
        place = np.array([estimated[name] for name in sorted(estimated)])
        mode = None
        if self._known:
            with suppress(np.linalg.LinAlgError):
                mode = laplace.mode(self._start(laplace, place, nearby))
        if mode is None or not mode.converged:
            mode = laplace.mode(laplace.start(self.guess))
        if mode.converged:
            self._known.append((place, mode.x))
        self._last = dict(estimated), laplace, mode
        return laplace, mode

    def _start(self, laplace: Laplace, place: Floats, nearby: GMRF | None) -> Floats:
        """The mode of the nearest known parameters, improved with the last factor if a new one is dear."""
        if laplace.quadratic:
            return self._known[-1][1]
        places = np.array([known for known, _ in self._known])
        distances = ((places - place) / (abs(places) + abs(place) + 1e-300)) ** 2
        start = self._known[int(distances.sum(axis=1).argmin())][1]
        if nearby is None or not nearby.is_large or self.predictor.weights is not None:
            return start
        return laplace.approached(start, nearby)

    def corrected(self, estimated: Values) -> LatentMode:
        laplace, mode = self.mode(estimated)
        found = laplace.corrected(mode)
        if found.gmrf is not mode.gmrf:  # the mode's factor is overwritten
            self._last = None
        return found

    def again(self, estimated: Values, mode: LatentMode) -> LatentMode:
        """A mode whose factor has been overwritten, with a new one."""
        if self._last is None or self._last[2].weights is not mode.weights:
            self._last, laplace = None, self.laplace(estimated)
            self._last = {"": np.nan}, laplace, mode._replace(gmrf=laplace.gmrf(mode.jacobian, mode.weights))
        return mode._replace(gmrf=self._last[2].gmrf)

    def changes(self, estimated: Values, moves: list[tuple[Values, Values]]) -> Floats:
        """How much the log-likelihood rises over each of some small moves around `estimated`."""
        laplace, mode = self.mode(estimated)
        while (found := laplace.changes(mode, (map(self.laplace, move) for move in moves))) is None:
            self._last = None
            laplace, mode = self.mode(estimated)
        return found

    def separated(self, estimated: Values) -> str | None:
        """A message, if coefficients with a flat prior fit some rows the better the further they go."""
        laplace, places = self.laplace(estimated), np.array(list(self.stack.coefficients), int)
        if not len(places):
            return None
        up, down = (
            abs(laplace.density(np.full(len(self.y), end))[0]) < 1e-6 for end in (_INFINITE, -_INFINITE)
        )
        seen, prior = self.weights > 0, laplace.prior
        design = laplace.predictor.jacobian(np.zeros(self.stack.size))[seen][:, places]
        ridge = prior.precision[places][:, places]
        held = sparse.vstack([ridge / (abs(ridge).max() or 1), prior.constraints[:, places]])
        if (direction := separation(design, (1.0 * up - down)[seen], held)) is None:
            return None
        sizes = np.sqrt(((own := self._plain.rows[:, places]) * own).sum(axis=0))
        shares = sizes * abs(self.stack.change[places][:, places] @ direction)
        names = np.array(list(self.stack.coefficients.values()))[shares > 1e-6 * shares.max()]
        return (
            f"complete separation: some rows are fitted ever better as {listed(names)} run off to infinity, "
            "so their estimates mean nothing. Merge groups that have only one outcome, "
            "or give FixedEffects an sd"
        )


def _data(y: Any, weights: Any, rows: int) -> tuple[Floats, Floats]:
    """A row that is not observed has NaN, and the weight 0."""
    try:
        values = floats(y)
    except (TypeError, ValueError) as error:
        raise InputError(f"y must be numbers: {error}") from None
    if values.shape != (rows,):
        raise InputError(
            f"y must have a value or NaN for each of the {rows} rows, not the shape {values.shape}"
        )
    require(values, np.isfinite(values), "a finite y, or NaN")
    if (weights := floats(1 if weights is None else weights)).shape not in ((), (rows,)):
        raise InputError(
            f"weights must have a number for each of the {rows} rows, not the shape {weights.shape}"
        )
    require(values, (weights >= 0) & np.isfinite(weights), "a finite weight of at least 0")
    weights = np.where(np.isnan(values), 0, weights)
    if not weights.any():
        raise InputError("y has no observed value")
    return np.where(weights > 0, values, np.nan), weights
