"""The posterior of a latent model: a mixture of sparse Gaussians over the hyperparameters' design."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Floats
from spde_hydro.engine.components.base import matrix, numbers
from spde_hydro.engine.components.plain import FixedEffects
from spde_hydro.engine.conditional import LatentConditional
from spde_hydro.engine.criteria import Criteria, Fitted, LeftOut, Refit
from spde_hydro.engine.diagnostics import PriorAlone
from spde_hydro.engine.distribution import Distribution, HyperDistribution, mixed, sampled
from spde_hydro.engine.laplace import LatentMode
from spde_hydro.engine.likelihoods.base import name_of
from spde_hydro.engine.likelihoods.composite import ByRows
from spde_hydro.engine.likelihoods.extremes import GEV
from spde_hydro.engine.likelihoods.links import to_response
from spde_hydro.engine.predictor import Predictor
from spde_hydro.engine.search import Search
from spde_hydro.engine.skew import Skew, is_affordable, skew_of
from spde_hydro.engine.summary import PosteriorSummary, SummaryRow
from spde_hydro.errors import (
    ConvergenceWarning,
    InputError,
    check_choice,
    check_count,
    collecting,
    listed,
    warn,
)
from spde_hydro.given import normalised
from spde_hydro.inference.hyper import HyperPosterior
from spde_hydro.inference.hyper_marginals import HyperMarginals
from spde_hydro.lazy import cached_property
from spde_hydro.parallel import single_threaded_blas

Rows = Sequence[Any] | None
_DRAWS_AT_ONCE = 50
_MOST_REFITS = 10


class Interval(NamedTuple):
    """A hyperparameter's mode and 95% interval."""

    mode: float
    lower: float
    upper: float


class Drawn(NamedTuple):
    """Joint draws, along the last axis."""

    latent: Floats
    values: dict[str, Floats]
    """Of all parameters, fixed ones too."""

    def chunks(self) -> Iterator["Drawn"]:
        for first in range(0, self.latent.shape[1], _DRAWS_AT_ONCE):
            some = slice(first, first + _DRAWS_AT_ONCE)
            yield Drawn(self.latent[:, some], {name: own[some] for name, own in self.values.items()})


@dataclass(frozen=True, eq=False, repr=False)
class LatentPosterior:
    """What `LatentModel.fit` returns.

    New `rows` are a list with an entry for each component, given as the component was built, or None to
    leave it out. Their `offset` is the model's, if that is one number and no component is left out.
    `response=True` asks for the inverse link of the predictor; with `ByRows`, it names the kind of new rows.
    """

    _conditional: LatentConditional
    _hyper: HyperPosterior
    _search: Search | None
    """None if it was stored, as its priors may not have been."""
    _stored_marginals: HyperMarginals | None = None
    _is_skewed: bool = True
    """False if it was stored before marginals had their skew, so that it gives the numbers that it gave."""

    def __repr__(self) -> str:
        return f"<LatentPosterior: {self._title}{'' if self.converged else '; not converged'}>"

    @cached_property
    def predictor(self) -> Distribution:
        """Of each row, observed or not."""
        return self.predict()

    @property
    def hyperparameters(self) -> dict[str, Interval]:
        """Those that were estimated, by names such as `field.range` and `likelihood.sd`."""
        hyper = self._hyper
        columns = zip(hyper.names, hyper.points[0], self._marginals.lower, self._marginals.upper, strict=True)
        return {name: Interval(*map(float, values)) for name, *values in columns}

    def hyperparameter(self, name: str) -> HyperDistribution:
        """The marginal of one that was estimated: as for an effect, and with `density(values)`."""
        check_choice("the hyperparameter", name, self._hyper.names)
        k = self._hyper.names.index(name)
        marginals = self._marginals
        return HyperDistribution.of(marginals.quantiles[:, k], marginals.lower[k], marginals.upper[k])

    @property
    def log_marginal_likelihood(self) -> float:
        """A flat prior's density does not depend on its covariate's unit: see docs/engine.md."""
        return self._hyper.log_marginal_likelihood

    @property
    def converged(self) -> bool:
        """If false, the fit issued a `ConvergenceWarning` too."""
        return self._hyper.converged and self._has_modes

    def summary(self) -> PosteriorSummary:
        """The coefficients and hyperparameters, to print."""
        hyper, stack = self._hyper, self._conditional.stack
        fixed = {name: own for name, own in stack.components.items() if isinstance(own, FixedEffects)}
        names = [
            label if len(fixed) == 1 and not label.isdigit() else f"{name}[{label}]"
            for name, own in fixed.items()
            for label in own._coefficients
        ]
        coefficients, parameters = {}, {}
        if fixed:
            found = self._at(Predictor(sparse.vstack([stack.effects(name) for name in fixed], format="csr")))
            table = np.c_[found.mean, found.sd, found.lower, found.quantile(0.5), found.upper]
            coefficients = {name: SummaryRow(*row) for name, row in zip(names, table.tolist(), strict=True)}
        for name in hyper.names:
            marginal = self.hyperparameter(name)
            figures = marginal.mean, marginal.sd, marginal.lower, marginal.quantile(0.5), marginal.upper
            parameters[name] = SummaryRow(*map(float, figures))
        return PosteriorSummary(
            self._title, coefficients, parameters, self.log_marginal_likelihood, self.waic, self.converged
        )

    def effects(self, name: str) -> Distribution:
        """Of one component: its coefficients, groups, times or regions, or a field at the nodes."""
        return self._at(Predictor(self._conditional.stack.effects(name)))

    def predict(
        self, rows: Rows = None, *, offset: Any = None, mean_of_exp: Any = None, response: bool | str = False
    ) -> Distribution:
        """The predictor or the response, without the data's noise, for new `rows` or the model's own."""
        predictor, link = self._rows(rows, offset, mean_of_exp), self._link(response, rows)
        if predictor is self._conditional.predictor:
            return mixed(self._hyper.weights, self._row_moments, link, self._skew(predictor))
        return self._at(predictor, link)

    def draws(
        self,
        count: int = 100,
        rows: Rows = None,
        *,
        offset: Any = None,
        mean_of_exp: Any = None,
        seed: int = 0,
        response: bool | str = False,
    ) -> Floats:
        """Joint draws of what `predict` describes, shape (count, rows)."""
        predictor, link = self._rows(rows, offset, mean_of_exp), self._link(response, rows)
        return to_response(link, np.vstack(list(self._predictor_draws(predictor, self._drawn(count, seed)))))

    def total(
        self,
        areas: Any,
        rows: Rows = None,
        *,
        offset: Any = None,
        mean_of_exp: Any = None,
        response: bool | str = True,
        count: int = 1000,
        seed: int = 0,
    ) -> Distribution:
        """The sum of the response times the `areas`, from `count` joint draws.

        `areas` is one number for all rows, one for each, or a matrix with a row of them for each total.
        """
        predictor, link = self._rows(rows, offset, mean_of_exp), self._link(response, rows)
        draws = (to_response(link, eta) for eta in self._predictor_draws(predictor, self._drawn(count, seed)))
        return totals(draws, areas, predictor.count)

    def return_level(
        self, years: float, rows: Rows = None, *, offset: Any = None, count: int = 4000, seed: int = 0
    ) -> Distribution:
        """For a `GEV` of yearly maxima: the level passed once in so many `years`, from `count` draws."""
        family = getattr(self._conditional.family, "_inner", self._conditional.family)
        if not isinstance(family, GEV) or not years > 1:
            raise InputError("a return level needs the likelihood GEV, and a period of more than one year")
        predictor, drawn = self._rows(rows, offset, None), self._drawn(count, seed, smoothly=True)
        scale, shape = (drawn.values[f"likelihood.{name}"][:, None] for name in ("scale", "shape"))
        return sampled(family._return_level(years, predictor.each(*drawn), scale, shape))

    def sample(self, count: int = 1000, *, seed: int = 0) -> dict[str, Floats]:
        """Joint draws of the hyperparameters and each component's effects, by name.

        The shapes are (1, count) and (1, count, effects): one chain, as ArviZ reads them. The model is solved
        again for up to 250 values of the hyperparameters.
        """
        drawn, stack = self._drawn(count, seed, smoothly=True), self._conditional.stack
        effects = {name: (stack.effects(name) @ drawn.latent).T[None] for name in stack.components}
        return effects | {name: drawn.values[name][None] for name in self._hyper.names}

    @cached_property
    def waic(self) -> float:
        """Watanabe's criterion, on the scale of the deviance: lower is better."""
        return self._criteria.waic()

    def leave_one_out(self) -> LeftOut:
        """Each row's predictor and log density without its own value.

        A shortcut serves most rows. Up to ten of those where it fails are `refitted`, and the rest are marked
        as `unreliable`, with a warning.
        """
        criteria = self._criteria
        failures = criteria.failures()
        refits = {row: self._refit(row) for row in failures[:_MOST_REFITS].tolist()}
        left_out = criteria.left_out(failures, {row: refit for row, refit in refits.items() if refit})
        if left_out.unreliable.any():
            warn(
                f"rows {listed(np.flatnonzero(left_out.unreliable))} (counted from 0) weigh too much to be "
                "left out without a refit, and are marked as unreliable: fit again with NaN in each"
            )
        return left_out

    def pit(self, *, seed: int = 0) -> Floats:
        """Each row's probability of a lower value, given the other rows. A good model makes them uniform.

        Counts, zeros and limits get a random place within their step. A row that is not observed has NaN.
        """
        return self._criteria.pit(np.random.default_rng(seed))

    @cached_property
    def _marginals(self) -> HyperMarginals:
        """They cost more than the fit, so they wait until they are asked for."""
        if self._stored_marginals is not None:
            return self._stored_marginals
        if self._search is None or not self._hyper.names or not self._has_modes:
            return HyperMarginals.of_split_normal(self._hyper)
        with single_threaded_blas():
            return self._search.marginals()

    def _refit(self, row: int) -> Refit | None:
        """The density is the ratio of the two marginal likelihoods. None if the other rows make no model."""
        if self._search is None:
            return None
        conditional = self._conditional.without(row)
        try:
            with single_threaded_blas(), collecting():
                search = Search(conditional, self._search.modes[0].values)
                if search.separated():
                    return None
                hyper = search.run("ccd" if len(self._hyper.weights) > 1 else "mode", look_further=False)
                rest = LatentPosterior(conditional, hyper, search)
                if not rest.converged:
                    return None
                predictor = mixed(hyper.weights, rest._row_moments)
        except (InputError, np.linalg.LinAlgError):
            return None
        log_density = self.log_marginal_likelihood - rest.log_marginal_likelihood
        return Refit(predictor.mean[row], predictor.sd[row] ** 2, log_density)

    def _skew(self, predictor: Predictor) -> Skew | None:
        """At the hyperparameters' mode. There is none where it is not defined, or would cost too much."""
        if predictor is self._conditional.predictor:
            return self._skew_of_own_rows
        return self._new_skew(predictor)

    @cached_property
    def _skew_of_own_rows(self) -> Skew | None:
        return self._new_skew(self._conditional.predictor)

    def _new_skew(self, predictor: Predictor) -> Skew | None:
        conditional = self._conditional
        corrected, _ = self._points[0]
        is_linear = predictor.weights is None and conditional.predictor.weights is None
        if not (self._is_skewed and is_linear and corrected.converged) or conditional.family._is_quadratic:
            return None
        with single_threaded_blas():
            laplace, mode = conditional.mode(self._hyper.values())
            if (mode.weights < 0).any() or not is_affordable(
                predictor.count, len(mode.weights), mode.gmrf.factor.size
            ):
                return None
            targets = predictor.given(conditional.values(self._hyper.values()))
            return skew_of(laplace, mode, targets.rows, targets.offset, targets.at(corrected.x))

    def _predictor_draws(self, predictor: Predictor, drawn: Drawn) -> Iterator[Floats]:
        """A few at a time, with the marginals' skew."""
        skew = self._skew(predictor)
        for some in drawn.chunks():
            eta = predictor.each(*some)
            yield eta if skew is None else skew.forward(eta)

    @cached_property
    def _prior_alone(self) -> PriorAlone:
        return PriorAlone(self._conditional, self._hyper.values())

    @property
    def _row_moments(self) -> list[tuple[Floats, Floats]]:
        """The means and variances of the model's rows, at each point of the design."""
        return [(fitted.mean, fitted.variance) for _, fitted in self._points]

    @property
    def _has_modes(self) -> bool:
        """Whether Newton's method converged at every point of the design."""
        return all(mode.converged for mode, _ in self._points)

    @property
    def _title(self) -> str:
        own = self._conditional
        return (
            f"{name_of(own.family)} on {(own.weights > 0).sum():,} rows, with {listed(own.stack.components)}"
        )

    @property
    def _criteria(self) -> Criteria:
        return Criteria(self._conditional, self._hyper.weights, [own for _, own in self._points])

    @cached_property
    def _points(self) -> list[tuple[LatentMode, Fitted]]:
        """The modes are kept without their factors."""
        found, conditional = [], self._conditional
        with single_threaded_blas():
            for k in reversed(range(len(self._hyper.weights))):  # the mode last, so that its factor is kept
                mode = conditional.corrected(values := self._hyper.values(k))
                moments = _moments(conditional.predictor.given(conditional.values(values)), mode)
                found.append(
                    (
                        mode._replace(gmrf=cast(Any, None)),
                        Fitted(conditional.parameters(values), *moments, mode.weights),
                    )
                )
        return found[::-1]

    def _solved(self, k: int) -> LatentMode:
        return self._conditional.again(self._hyper.values(k), self._points[k][0])

    def _at(self, predictor: Predictor, link: Any = "identity") -> Distribution:
        each = (self._conditional.values(self._hyper.values(k)) for k in range(len(self._hyper.weights)))
        with single_threaded_blas():
            moments = [_moments(predictor.given(values), self._solved(k)) for k, values in enumerate(each)]
        return mixed(self._hyper.weights, moments, link, self._skew(predictor))

    def _drawn(self, count: int, seed: Any, smoothly: bool = False) -> Drawn:
        """At the design's points or, `smoothly`, at many more."""
        check_count(count)
        hyper, conditional, rng = self._hyper, self._conditional, np.random.default_rng(seed)
        points = self._marginals.draws if smoothly and hyper.names else hyper.points
        chosen = np.sort(
            rng.choice(len(points), count, p=hyper.weights)
            if points is hyper.points
            else np.arange(count) % len(points)
        )
        latent, order = np.empty((conditional.stack.size, count)), rng.permutation(count)
        with single_threaded_blas():
            for k in np.unique(chosen):
                values = dict(zip(hyper.names, points[k].tolist(), strict=True))
                mode = self._solved(k) if points is hyper.points else conditional.corrected(values)
                latent[:, order[chosen == k]] = mode.x[:, None] + mode.gmrf.draws((chosen == k).sum(), rng)
        estimated = dict(zip(hyper.names, points[chosen[np.argsort(order)]].T, strict=True))
        return Drawn(
            latent, {name: np.broadcast_to(own, count) for name, own in conditional.values(estimated).items()}
        )

    def _rows(self, rows: Rows, offset: Any, mean_of_exp: Any) -> Predictor:
        """With a warning, if nothing but a vague prior tells of some."""
        predictor = self._predictor_for(rows, offset, mean_of_exp)
        doubt = self._prior_alone.doubt(predictor.rows)
        if doubt is not None:
            warn(doubt)
        return predictor

    def _predictor_for(self, rows: Rows, offset: Any, mean_of_exp: Any) -> Predictor:
        own, stack = self._conditional.predictor, self._conditional.stack
        if rows is None:
            if offset is None and mean_of_exp is None:
                return own
            shares = own.weights if mean_of_exp is None else mean_of_exp
            return stack.predictor(None, own.offset if offset is None else offset, shares, own.rows.shape[0])
        if offset is None and own.offset.any():
            if (
                np.ptp(own.offset) == 0
                and isinstance(rows, list | tuple)
                and all(r is not None for r in rows)
            ):
                offset = own.offset.flat[0]
            else:
                warn(
                    "the model's offset is left out: give `offset=` for these rows, "
                    "or `offset=0` if that is meant"
                )
        return stack.predictor(normalised(rows), 0 if offset is None else offset, mean_of_exp)

    def _link(self, response: bool | str, rows: Rows) -> Any:
        family, is_named = self._conditional.family, isinstance(response, str)
        if is_named and not isinstance(family, ByRows):
            raise InputError(f"response must be True or False, not {response!r}")
        return family._link_of(response if is_named else True, rows is None) if response else "identity"


def totals(draws: Iterator[Floats], areas: Any, rows: int) -> Distribution:
    """From chunks of draws for the rows."""
    if np.ndim(areas) < 2 and np.shape(areas) not in ((), (rows,)):
        raise InputError(f"areas must be one number, or one for each of the {rows} rows")
    sums = matrix(
        areas if np.ndim(areas) == 2 else (numbers(areas, "areas") * np.ones(rows))[None], "areas", rows
    )
    found = np.vstack([(sums @ some.T).T for some in draws])
    spread = np.subtract(*np.quantile(found, [0.975, 0.025], axis=0))
    if (found.std(axis=0) > spread).any():
        warn(
            "a few draws decide this total's mean and sd, as the predictor is very uncertain in some rows: "
            "use its quantiles, and look for rows far beyond the data",
            ConvergenceWarning,
        )
    return sampled(found if np.ndim(areas) == 2 else found[:, 0])


def _moments(predictor: Predictor, mode: LatentMode) -> tuple[Floats, Floats]:
    inner, variance = predictor.spread(mode.x, mode.gmrf)
    return predictor.mean(mode.x, inner, variance), variance
