"""The posterior of a latent model, with all that a user can ask of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spde_hydro.arrays import Floats
from spde_hydro.engine.components.plain import FixedEffects
from spde_hydro.engine.conditional import LatentConditional
from spde_hydro.engine.criteria import Criteria, LeftOut, Refit
from spde_hydro.engine.diagnostics import UninformedCoefficients
from spde_hydro.engine.distribution import (
    Distribution,
    HyperDistribution,
    empirical_distribution,
    mixture_distribution,
)
from spde_hydro.engine.hyperparameters import HyperparameterModes
from spde_hydro.engine.inputs import MatrixLike
from spde_hydro.engine.likelihoods.base import name_of
from spde_hydro.engine.likelihoods.extremes import GEV
from spde_hydro.engine.likelihoods.links import to_response
from spde_hydro.engine.mixture import JointDraws, LatentMixture
from spde_hydro.engine.predictor import Predictor
from spde_hydro.engine.rows import Rows, link_for, predictor_for
from spde_hydro.engine.summary import PosteriorSummary, SummaryRow
from spde_hydro.engine.totals import totals
from spde_hydro.errors import InputError, check_choice, collecting, listed, warn
from spde_hydro.inference.exploration import HyperPosterior
from spde_hydro.inference.hyper_marginals import HyperMarginals
from spde_hydro.lazy import cached_property
from spde_hydro.parallel import single_threaded_blas

_MOST_REFITS = 10


class Interval(NamedTuple):
    """A hyperparameter's mode and 95% interval."""

    mode: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False, repr=False)
class LatentPosterior:
    """What `LatentModel.fit` returns.

    New `rows` are a list with an entry for each component, given as the component was built, or None to leave
    it out. Their `offset` is the model's, if that is one number and no component is left out. `mean_of_exp`
    is a matrix W of weights that aggregates the rows: result i then has the predictor log Σ W_ik exp(η_k).

    `response=True` applies the inverse link to the predictor. If the likelihood is a `ByRows`, which has a
    link for each kind of data, new rows need the name of their kind instead, as in `response="counts"`.
    """

    _mixture: LatentMixture
    _modes: HyperparameterModes | None
    """None if it was stored, as its priors may not have been."""
    _stored_marginals: HyperMarginals | None = None

    def __repr__(self) -> str:
        return f"<LatentPosterior: {self._title}{'' if self.converged else '; not converged'}>"

    @cached_property
    def predictor(self) -> Distribution:
        """The posterior of each row's predictor, whether the row is observed or not."""
        return self.predict()

    @property
    def hyperparameters(self) -> dict[str, Interval]:
        """The mode and interval of each estimated parameter, by names such as `field.range`."""
        marginals = self._marginals
        intervals = {}
        for k, (name, mode) in enumerate(self._hyper.values().items()):
            intervals[name] = Interval(mode, float(marginals.lower[k]), float(marginals.upper[k]))
        return intervals

    def hyperparameter(self, name: str) -> HyperDistribution:
        """The marginal of one estimated parameter, with its quantiles and its `density(values)`."""
        check_choice("the hyperparameter", name, self._hyper.names)
        k = self._hyper.names.index(name)
        marginals = self._marginals
        return HyperDistribution.of(marginals.quantiles[:, k], marginals.lower[k], marginals.upper[k])

    @property
    def log_marginal_likelihood(self) -> float:
        """The log density of the data, with all effects and hyperparameters integrated out.

        A flat prior's density does not depend on its covariate's unit: see docs/engine.md.
        """
        return self._hyper.log_marginal_likelihood

    @property
    def converged(self) -> bool:
        """Whether every search reached its mode. If not, the fit issued a `ConvergenceWarning` too."""
        return self._hyper.converged and self._mixture.has_modes

    def summary(self) -> PosteriorSummary:
        """A table of the coefficients and hyperparameters, to print."""
        coefficients = self._coefficient_rows()
        hyperparameters = {}
        for name in self._hyper.names:
            marginal = self.hyperparameter(name)
            figures = [marginal.mean, marginal.sd, marginal.lower, marginal.quantile(0.5), marginal.upper]
            hyperparameters[name] = SummaryRow(*map(float, figures))
        return PosteriorSummary(
            self._title,
            coefficients,
            hyperparameters,
            self.log_marginal_likelihood,
            self.waic,
            self.converged,
        )

    def effects(self, name: str) -> Distribution:
        """The posterior of one component's coefficients, groups, times or regions, or its field's nodes."""
        return self._mixture.distribution(Predictor(self._conditional.stack.effects(name)))

    def predict(
        self,
        rows: Rows = None,
        *,
        offset: ArrayLike | None = None,
        mean_of_exp: MatrixLike | None = None,
        response: bool | str = False,
    ) -> Distribution:
        """The predictor or the response, without the data's noise, for new `rows` or the model's own."""
        predictor = self._checked_predictor(rows, offset, mean_of_exp)
        return self._mixture.distribution(predictor, link_for(self._conditional.family, response, rows))

    def draws(
        self,
        count: int = 100,
        rows: Rows = None,
        *,
        offset: ArrayLike | None = None,
        mean_of_exp: MatrixLike | None = None,
        seed: int = 0,
        response: bool | str = False,
    ) -> Floats:
        """Joint draws of the predictor or the response, without the data's noise; shape (count, rows)."""
        predictor = self._checked_predictor(rows, offset, mean_of_exp)
        link = link_for(self._conditional.family, response, rows)
        chunks = self._mixture.predictor_draws(predictor, self._mixture.draws(count, seed))
        return to_response(link, np.vstack(list(chunks)))

    def total(
        self,
        areas: MatrixLike,
        rows: Rows = None,
        *,
        offset: ArrayLike | None = None,
        mean_of_exp: MatrixLike | None = None,
        response: bool | str = True,
        count: int = 1000,
        seed: int = 0,
    ) -> Distribution:
        """The sum of the response times the `areas`, from `count` joint draws.

        `areas` is one number for all rows, one for each, or a matrix with a row of them for each total.
        """
        predictor = self._checked_predictor(rows, offset, mean_of_exp)
        link = link_for(self._conditional.family, response, rows)
        chunks = self._mixture.predictor_draws(predictor, self._mixture.draws(count, seed))
        return totals((to_response(link, eta) for eta in chunks), areas, predictor.count)

    def return_level(
        self,
        years: float,
        rows: Rows = None,
        *,
        offset: ArrayLike | None = None,
        count: int = 4000,
        seed: int = 0,
    ) -> Distribution:
        """For a `GEV` of yearly maxima: the level passed once in so many `years`, from `count` draws."""
        family = self._conditional.family._uncensored
        if not isinstance(family, GEV) or not years > 1:
            raise InputError("a return level needs the likelihood GEV, and a period of more than one year")
        predictor = self._checked_predictor(rows, offset, mean_of_exp=None)
        latent, values = self._draws_with_continuous_hyperparameters(count, seed)
        scale = values["likelihood.scale"][:, None]
        shape = values["likelihood.shape"][:, None]
        return empirical_distribution(
            family._return_level(years, predictor.at_draws(latent, values), scale, shape)
        )

    def sample(self, count: int = 1000, *, seed: int = 0) -> dict[str, Floats]:
        """Joint draws of the hyperparameters and each component's effects, by name.

        The shapes are (1, count) and (1, count, effects): one chain, as ArviZ reads them. The model is solved
        again for up to 250 values of the hyperparameters.
        """
        latent, values = self._draws_with_continuous_hyperparameters(count, seed)
        stack = self._conditional.stack
        effects = {name: (stack.effects(name) @ latent).T[None] for name in stack.components}
        return effects | {name: values[name][None] for name in self._hyper.names}

    @cached_property
    def waic(self) -> float:
        """Watanabe's criterion, on the scale of the deviance: lower is better."""
        return Criteria(self._mixture).waic()

    def leave_one_out(self) -> LeftOut:
        """Each row's predictor and log predictive density, given all the other rows.

        Most rows need no new fit: the row's likelihood term is divided out of the posterior. That
        approximation fails for very influential rows. Up to ten of those are `refitted`, and the rest are
        marked as `unreliable`, with a warning.
        """
        criteria = Criteria(self._mixture)
        failures = criteria.failures()
        refits = {}
        for row in failures[:_MOST_REFITS].tolist():
            refit = self._refit(row)
            if refit is not None:
                refits[row] = refit
        left_out = criteria.left_out(failures, refits)
        if left_out.unreliable.any():
            warn(
                f"rows {listed(np.flatnonzero(left_out.unreliable))} (counted from 0) weigh too much to be "
                "left out without a refit, and are marked as unreliable: fit again with NaN in each"
            )
        return left_out

    def pit(self, *, seed: int = 0) -> Floats:
        """Each row's probability of a lower value, given the other rows. A good model makes them uniform.

        Where the distribution function jumps, as at a count, a zero or a censored value, the result is drawn
        uniformly within the jump. A row that is not observed has NaN.
        """
        return Criteria(self._mixture).pit(np.random.default_rng(seed))

    @property
    def _conditional(self) -> LatentConditional:
        return self._mixture.conditional

    @property
    def _hyper(self) -> HyperPosterior:
        return self._mixture.hyper

    @property
    def _title(self) -> str:
        observed = self._conditional.observed
        row_count = (observed.weights > 0).sum()
        return f"{name_of(observed.family)} on {row_count:,} rows, with {listed(observed.stack.components)}"

    @cached_property
    def _marginals(self) -> HyperMarginals:
        """The hyperparameters' marginals, which cost more than the fit and so are computed on first use.

        They come from the fit's own split normal approximation if the posterior was loaded from a file
        without them, if there are no hyperparameters, or if the latent variables' mode was not found.
        """
        if self._stored_marginals is not None:
            return self._stored_marginals
        if self._modes is None or not self._hyper.names or not self._mixture.has_modes:
            return HyperMarginals.of_split_normal(self._hyper)
        with single_threaded_blas():
            return self._modes.marginals()

    @cached_property
    def _uninformed_coefficients(self) -> UninformedCoefficients:
        return UninformedCoefficients(self._conditional, self._hyper.values())

    def _checked_predictor(
        self, rows: Rows, offset: ArrayLike | None, mean_of_exp: MatrixLike | None
    ) -> Predictor:
        """Build the predictor of these rows, and warn if some depend on coefficients that no data inform."""
        predictor = predictor_for(self._conditional, rows, offset, mean_of_exp)
        doubt = self._uninformed_coefficients.doubt(predictor.rows)
        if doubt is not None:
            warn(doubt)
        return predictor

    def _draws_with_continuous_hyperparameters(self, count: int, seed: int) -> JointDraws:
        """Joint draws whose hyperparameters come from their posterior, not its few integration points."""
        if not self._hyper.names:
            return self._mixture.draws(count, seed)
        return self._mixture.draws(count, seed, self._marginals.draws)

    def _coefficient_rows(self) -> dict[str, SummaryRow]:
        """The summary table's row for each coefficient of the model's `FixedEffects`, by title.

        The title is the coefficient's name. It is `component[name]` if there are several such components, or
        if the name is only a column's number.
        """
        stack = self._conditional.stack
        fixed = [name for name, component in stack.components.items() if isinstance(component, FixedEffects)]
        if not fixed:
            return {}
        titles = []
        for name in fixed:
            for label in stack.components[name]._coefficient_names:
                is_enough = len(fixed) == 1 and not label.isdigit()
                titles.append(label if is_enough else f"{name}[{label}]")
        rows = sparse.vstack([stack.effects(name) for name in fixed], format="csr")
        marginal = self._mixture.distribution(Predictor(rows))
        table = np.c_[marginal.mean, marginal.sd, marginal.lower, marginal.quantile(0.5), marginal.upper]
        return {title: SummaryRow(*row) for title, row in zip(titles, table.tolist(), strict=True)}

    def _refit(self, row: int) -> Refit | None:
        """Fit the model again without one row, and return that row's predictor and log predictive density.

        The density is the ratio of the marginal likelihoods with and without the row. Returns None if the new
        fit fails, or if this posterior was loaded from a file and so cannot repeat the search.
        """
        if self._modes is None:
            return None
        hyperparameters = self._modes.without(row)
        integration = "ccd" if len(self._hyper.weights) > 1 else "mode"
        try:
            with single_threaded_blas(), collecting():  # the new fit's warnings are not shown
                if hyperparameters.separation() is not None:
                    return None
                hyper = hyperparameters.find_modes(look_further=False).explore(integration)
                rest = LatentMixture(hyperparameters.conditional, hyper)
                if not (hyper.converged and rest.has_modes):
                    return None
                predictor = mixture_distribution(hyper.weights, rest.row_moments)
        except (InputError, np.linalg.LinAlgError):
            return None
        log_density = self.log_marginal_likelihood - hyper.log_marginal_likelihood
        return Refit(predictor.mean[row], predictor.sd[row] ** 2, log_density)
