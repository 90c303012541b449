"""Hurdle models: whether a value is zero, and how large it is if not."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from spde_hydro.arrays import Floats, floats
from spde_hydro.engine.components.base import Component, Effects
from spde_hydro.engine.distribution import Distribution, HyperDistribution, sampled
from spde_hydro.engine.likelihoods.base import Likelihood, family_of, name_of, require
from spde_hydro.engine.likelihoods.composite import WithoutZeros
from spde_hydro.engine.likelihoods.continuous import Gamma
from spde_hydro.engine.likelihoods.counts import Binomial
from spde_hydro.engine.likelihoods.links import to_response
from spde_hydro.engine.model import LatentModel
from spde_hydro.engine.posterior import Interval, LatentPosterior, Rows, totals
from spde_hydro.engine.summary import PosteriorSummary
from spde_hydro.errors import InputError, check_choice
from spde_hydro.given import Normalising


@dataclass(frozen=True, eq=False, repr=False)
class Hurdle(Normalising):
    """Two independent models: a binomial one of whether y is above zero, and one of the values that are.

    Args:
        components: Of the positive part; the presence has its own copy of them.
        likelihood: Of the positive values, such as `Gamma()` or `LogGaussian()`. One of counts loses its
            zeros.
        presence: Other components for the presence.
        offset: Added to the positive part's predictor.
    """

    components: Sequence[Effects | Component]
    likelihood: Likelihood = Gamma()  # noqa: RUF009 - frozen
    _: KW_ONLY
    presence: Sequence[Effects | Component] | None = None
    offset: Any = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._models()

    def __repr__(self) -> str:
        return "<Hurdle: {!r} and {!r}>".format(*self._models())

    def _models(self) -> tuple[LatentModel, LatentModel]:
        family = family_of(self.likelihood)
        if (not family.discrete and family.link == "identity") or name_of(family) in ("Tweedie", "ByRows"):
            raise InputError(
                f"a Hurdle needs a likelihood of positive values or counts, not {name_of(family)}"
            )
        positive = WithoutZeros(self.likelihood) if family.discrete else self.likelihood
        first = LatentModel(self.components if self.presence is None else self.presence, Binomial())
        return first, LatentModel(self.components, positive, offset=self.offset)

    def fit(
        self, y: Any, *, integration: str = "auto", backend: str = "auto", weights: Any = None
    ) -> "HurdlePosterior":
        """Find the posterior. The arguments are those of `LatentModel.fit`."""
        require(y := floats(y), y >= 0, "values of at least 0")
        parts = zip(self._models(), (np.sign(y), np.where(y > 0, y, np.nan)), strict=True)
        return HurdlePosterior(
            *(m.fit(own, integration=integration, backend=backend, weights=weights) for m, own in parts)
        )


@dataclass(frozen=True, eq=False, repr=False)
class HurdlePosterior:
    """What `Hurdle.fit` returns. Its results are for the mean of y, zeros included, from draws.

    `rows` and `offset` are as for a `LatentPosterior`; `presence_rows` are for other components of the
    presence. For counts the mean is per unit of `exposure`, and that of new rows belongs in the offset.
    """

    presence: LatentPosterior
    positive: LatentPosterior

    def __repr__(self) -> str:
        return f"<HurdlePosterior: {self.presence!r} and {self.positive!r}>"

    @property
    def hyperparameters(self) -> dict[str, Interval]:
        """By names such as `presence.field.range` and `positive.likelihood.shape`."""
        return self._named(self.presence.hyperparameters, self.positive.hyperparameters)

    def hyperparameter(self, name: str) -> HyperDistribution:
        """As `LatentPosterior.hyperparameter`."""
        check_choice("the hyperparameter", name, self.hyperparameters)
        part, _, within = name.partition(".")
        return getattr(self, part).hyperparameter(within)

    @property
    def log_marginal_likelihood(self) -> float:
        """The sum of the parts'."""
        return self.presence.log_marginal_likelihood + self.positive.log_marginal_likelihood

    @property
    def converged(self) -> bool:
        """Whether both parts did."""
        return self.presence.converged and self.positive.converged

    def summary(self) -> PosteriorSummary:
        """Both parts' coefficients and hyperparameters, to print."""
        a, b = self.presence.summary(), self.positive.summary()
        tables = (
            self._named(a.coefficients, b.coefficients),
            self._named(a.hyperparameters, b.hyperparameters),
        )
        title = f"Presence: {a.title}\nPositive: {b.title}"
        return PosteriorSummary(title, *tables, self.log_marginal_likelihood, a.waic + b.waic, self.converged)

    def draws(
        self,
        count: int = 100,
        rows: Rows = None,
        *,
        presence_rows: Rows = None,
        offset: Any = None,
        seed: int = 0,
    ) -> Floats:
        """Joint draws, shape (count, rows)."""
        return np.vstack(list(self._chunks(count, rows, presence_rows, offset, seed)))

    def predict(
        self,
        rows: Rows = None,
        *,
        presence_rows: Rows = None,
        offset: Any = None,
        count: int = 1000,
        seed: int = 0,
    ) -> Distribution:
        """For new `rows`, or else the model's own."""
        return sampled(self.draws(count, rows, presence_rows=presence_rows, offset=offset, seed=seed))

    def total(
        self,
        areas: Any,
        rows: Rows = None,
        *,
        presence_rows: Rows = None,
        offset: Any = None,
        count: int = 1000,
        seed: int = 0,
    ) -> Distribution:
        """As `LatentPosterior.total`."""
        size = self.positive._predictor_for(rows, offset if rows is None else 0, None).count
        return totals(self._chunks(count, rows, presence_rows, offset, seed), areas, size)

    def pit(self, *, seed: int = 0) -> Floats:
        """As `LatentPosterior.pit`."""
        y, chance = self.presence._conditional.y, np.exp(self.presence.leave_one_out().log_density)
        uniform = np.random.default_rng([seed, 1]).random(len(y))
        return np.where(y == 0, uniform * chance, 1 - chance + chance * self.positive.pit(seed=seed))

    @staticmethod
    def _named(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
        return {f"presence.{k}": v for k, v in first.items()} | {
            f"positive.{k}": v for k, v in second.items()
        }

    def _chunks(
        self, count: int, rows: Rows, presence_rows: Rows, offset: Any, seed: int
    ) -> Iterator[Floats]:
        first = self.presence._rows(rows if presence_rows is None else presence_rows, None, None)
        second, family = self.positive._rows(rows, offset, None), self.positive._conditional.family
        if first.count != second.count:
            raise InputError(f"the presence has {first.count} rows and the positive part {second.count}")
        of_presence = self.presence._predictor_draws(first, self.presence._drawn(count, [seed, 0]))
        drawn = self.positive._drawn(count, [seed, 1])
        of_positive = self.positive._predictor_draws(second, drawn)
        for log_odds, eta, chunk in zip(of_presence, of_positive, drawn.chunks(), strict=True):
            means = to_response(family._link_of(True, rows is None), eta)
            if isinstance(family, WithoutZeros):
                parameters = {
                    name.removeprefix("likelihood."): values[:, None] for name, values in chunk.values.items()
                }
                means /= family._above_zero(eta, parameters, rows is None)
            yield to_response("logit", log_odds) * means
