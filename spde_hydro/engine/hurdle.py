"""Hurdle models: whether a value is zero, and how large it is if not."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from spde_hydro.arrays import Floats, floats
from spde_hydro.engine.components.base import Component, Effects
from spde_hydro.engine.distribution import Distribution, HyperDistribution, empirical_distribution
from spde_hydro.engine.inputs import MatrixLike
from spde_hydro.engine.likelihoods.base import Likelihood, family_of, name_of, require
from spde_hydro.engine.likelihoods.composite import WithoutZeros
from spde_hydro.engine.likelihoods.continuous import Gamma
from spde_hydro.engine.likelihoods.counts import Binomial
from spde_hydro.engine.likelihoods.links import to_response
from spde_hydro.engine.model import LatentModel
from spde_hydro.engine.posterior import Interval, LatentPosterior
from spde_hydro.engine.rows import Rows, predictor_for
from spde_hydro.engine.summary import PosteriorSummary
from spde_hydro.engine.totals import totals
from spde_hydro.errors import InputError, check_choice
from spde_hydro.given import Normalising

T = TypeVar("T")


@dataclass(frozen=True, eq=False, repr=False)
class Hurdle(Normalising):
    """Two independent models: a binomial one of whether y is above zero, and one of the values that are.

    Args:
        components: The components of the positive part; the presence has its own copy of them.
        likelihood: The likelihood of the positive values, such as `Gamma()` or `LogGaussian()`. One of counts
            loses its zeros.
        presence: Other components for the presence.
        offset: A known term that is added to the positive part's predictor.
    """

    components: Sequence[Effects | Component]
    likelihood: Likelihood = Gamma()  # noqa: RUF009 - frozen
    _: KW_ONLY
    presence: Sequence[Effects | Component] | None = None
    offset: ArrayLike = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check()

    def __repr__(self) -> str:
        presence, positive = self._models()
        return f"<Hurdle: {presence!r} and {positive!r}>"

    def _check(self) -> None:
        """Refuse a likelihood that is not of positive values or counts, and components that do not fit."""
        family = family_of(self.likelihood)
        allows_negatives = not family.discrete and family.link == "identity"
        # A Tweedie has its own probability of a zero, and a ByRows mixes several likelihoods.
        if allows_negatives or name_of(family) in ("Tweedie", "ByRows"):
            raise InputError(
                f"a Hurdle needs a likelihood of positive values or counts, not {name_of(family)}"
            )
        self._models()  # each checks its own arguments

    def _models(self) -> tuple[LatentModel, LatentModel]:
        """The model of the presence, and that of the positive values."""
        likelihood = self.likelihood
        if family_of(likelihood).discrete:
            likelihood = WithoutZeros(likelihood)
        presence = LatentModel(self.components if self.presence is None else self.presence, Binomial())
        return presence, LatentModel(self.components, likelihood, offset=self.offset)

    def fit(
        self,
        y: ArrayLike,
        *,
        integration: str = "auto",
        backend: str = "auto",
        weights: ArrayLike | None = None,
    ) -> "HurdlePosterior":
        """Find the posterior of both parts. The arguments are those of `LatentModel.fit`."""
        values = floats(y)
        require(values, values >= 0, "values of at least 0")
        presence, positive = self._models()
        is_present = np.sign(values)  # NaN stays NaN
        amounts = np.where(values > 0, values, np.nan)
        return HurdlePosterior(
            presence.fit(is_present, integration=integration, backend=backend, weights=weights),
            positive.fit(amounts, integration=integration, backend=backend, weights=weights),
        )


@dataclass(frozen=True, eq=False, repr=False)
class HurdlePosterior:
    """What `Hurdle.fit` returns. Its results are for the mean of y, zeros included, from draws.

    New `rows` are a list with an entry for each component, given as the component was built, or None to leave
    it out. `presence_rows` replace them for the presence, if that has other components. `offset` is added to
    the positive part's predictor. For counts the mean is per unit of `exposure`, so the exposure of new rows
    belongs in the offset.
    """

    presence: LatentPosterior
    positive: LatentPosterior

    def __repr__(self) -> str:
        return f"<HurdlePosterior: {self.presence!r} and {self.positive!r}>"

    @property
    def hyperparameters(self) -> dict[str, Interval]:
        """The mode and interval of each estimated parameter, by names such as `presence.field.range`."""
        return _by_part(self.presence.hyperparameters, self.positive.hyperparameters)

    def hyperparameter(self, name: str) -> HyperDistribution:
        """The marginal of one estimated parameter, with its quantiles and its `density(values)`."""
        check_choice("the hyperparameter", name, self.hyperparameters)
        part, _, name_in_part = name.partition(".")
        posterior = self.presence if part == "presence" else self.positive
        return posterior.hyperparameter(name_in_part)

    @property
    def log_marginal_likelihood(self) -> float:
        """The sum of both parts' log marginal likelihoods."""
        return self.presence.log_marginal_likelihood + self.positive.log_marginal_likelihood

    @property
    def converged(self) -> bool:
        """Whether the fits of both parts converged."""
        return self.presence.converged and self.positive.converged

    def summary(self) -> PosteriorSummary:
        """Both parts' coefficients and hyperparameters, to print."""
        presence = self.presence.summary()
        positive = self.positive.summary()
        return PosteriorSummary(
            title=f"Presence: {presence.title}\nPositive: {positive.title}",
            coefficients=_by_part(presence.coefficients, positive.coefficients),
            hyperparameters=_by_part(presence.hyperparameters, positive.hyperparameters),
            log_marginal_likelihood=self.log_marginal_likelihood,
            waic=presence.waic + positive.waic,
            converged=self.converged,
        )

    def draws(
        self,
        count: int = 100,
        rows: Rows = None,
        *,
        presence_rows: Rows = None,
        offset: ArrayLike | None = None,
        seed: int = 0,
    ) -> Floats:
        """Joint draws of the mean of y, zeros included; shape (count, rows)."""
        return np.vstack(list(self._mean_draws(count, rows, presence_rows, offset, seed)))

    def predict(
        self,
        rows: Rows = None,
        *,
        presence_rows: Rows = None,
        offset: ArrayLike | None = None,
        count: int = 1000,
        seed: int = 0,
    ) -> Distribution:
        """The mean of y for new `rows` or the model's own, from `count` joint draws."""
        return empirical_distribution(
            self.draws(count, rows, presence_rows=presence_rows, offset=offset, seed=seed)
        )

    def total(
        self,
        areas: MatrixLike,
        rows: Rows = None,
        *,
        presence_rows: Rows = None,
        offset: ArrayLike | None = None,
        count: int = 1000,
        seed: int = 0,
    ) -> Distribution:
        """The sum of the mean of y times the `areas`, from `count` joint draws.

        `areas` is one number for all rows, one for each, or a matrix with a row of them for each total.
        """
        # New rows are counted with an offset of 0, so that a missing one is not warned of twice.
        counted = predictor_for(
            self.positive._conditional, rows, offset=offset if rows is None else 0, mean_of_exp=None
        )
        return totals(self._mean_draws(count, rows, presence_rows, offset, seed), areas, counted.count)

    def pit(self, *, seed: int = 0) -> Floats:
        """Each row's probability of a lower value, given the other rows. A good model makes them uniform.

        At a zero or a count the distribution function jumps, and the result is drawn uniformly within the
        jump. A row that is not observed has NaN.
        """
        is_zero = self.presence._conditional.observed.y == 0
        # This is the probability of a zero in the rows that have one, and of a presence in the others.
        chance = np.exp(self.presence.leave_one_out().log_density)
        uniform = np.random.default_rng([seed, 1]).random(len(is_zero))
        return np.where(is_zero, uniform * chance, 1 - chance + chance * self.positive.pit(seed=seed))

    def _mean_draws(
        self, count: int, rows: Rows, presence_rows: Rows, offset: ArrayLike | None, seed: int
    ) -> Iterator[Floats]:
        """Yield chunks (draws, rows) of the probability of a presence times the mean of a positive value."""
        presence = self.presence._checked_predictor(
            rows if presence_rows is None else presence_rows, offset=None, mean_of_exp=None
        )
        positive = self.positive._checked_predictor(rows, offset, mean_of_exp=None)
        if presence.count != positive.count:
            raise InputError(f"the presence has {presence.count} rows and the positive part {positive.count}")
        presence_draws = self.presence._mixture.draws(count, [seed, 0])
        positive_draws = self.positive._mixture.draws(count, [seed, 1])
        chunks = zip(
            self.presence._mixture.predictor_draws(presence, presence_draws),
            self.positive._mixture.predictor_draws(positive, positive_draws),
            positive_draws.chunks(),
            strict=True,
        )
        family = self.positive._conditional.family
        are_model_rows = rows is None
        for log_odds, eta, chunk in chunks:
            means = to_response(family._link_of(response=True, are_model_rows=are_model_rows), eta)
            if isinstance(family, WithoutZeros):  # the mean of a count that is not zero is E Y / P(Y > 0)
                parameters = {
                    name.removeprefix("likelihood."): values[:, None] for name, values in chunk.values.items()
                }
                means /= family._above_zero(eta, parameters, are_model_rows)
            yield to_response("logit", log_odds) * means


def _by_part(presence: dict[str, T], positive: dict[str, T]) -> dict[str, T]:
    """Join both parts' entries, with the name of its part before each key."""
    of_presence = {f"presence.{name}": entry for name, entry in presence.items()}
    of_positive = {f"positive.{name}": entry for name, entry in positive.items()}
    return of_presence | of_positive
