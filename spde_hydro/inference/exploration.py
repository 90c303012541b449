"""Weighted points around the mode of the hyperparameters' posterior, which integrate over it.

A design for a standard normal is laid along the axes of the Hessian, and stretched on each side of each
axis to fit the posterior (Rue, Martino and Chopin, 2009). All is in θ, the parameters' logarithms.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, ndtri

from spde_hydro.arrays import Floats
from spde_hydro.errors import ConvergenceWarning, warn
from spde_hydro.inference.climbing import Peak
from spde_hydro.inference.designs import NormalRule, central_composite, grid, kronecker_points
from spde_hydro.inference.differences import finite_or_zero
from spde_hydro.inference.log_posterior import LogPosterior, Values

INTEGRATIONS = ("ccd", "grid", "mode")
LEAST_CURVATURE = 0.5
"""No direction is explored with a standard deviation in θ above √2, however flat it is."""
DRAW_COUNT = 250
"""So many evenly spread draws stand for the joint posterior."""

_PROBE_SDS = 2.0
_STRETCH_LIMITS = (0.25, 1.5)
_INTERVAL_DRAWS = 20_000
_NEGLIGIBLE_SHARE = 1e-4
"""A point with less than this share of the average weight is dropped."""


@dataclass(frozen=True, eq=False)
class HyperPosterior:
    """A weighted design whose first point is the mode, and a split normal that describes the marginals."""

    names: tuple[str, ...]
    points: Floats
    """Shape (points, parameters): the parameters themselves."""
    weights: Floats
    lower: Floats
    upper: Floats
    """The marginal 95% interval of each parameter; NaN where the Hessian was not computed."""
    log_marginal_likelihood: float
    converged: bool
    unsettled: tuple[str, ...] = ()
    """The parameters along which the Hessian is not positive definite."""
    draws: Floats | None = None
    """Shape (draws, parameters): evenly spread over the split normal."""

    def values(self, point: int = 0) -> Values:
        """The parameters at one point of the design, by name. The default is the mode."""
        return dict(zip(self.names, self.points[point].tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class _SplitNormal:
    """A split normal approximation of the posterior of θ, with a separate scale on each side of each axis.

    For standard coordinates z, θ = mode + Σ z_k stretch_k axes[k], clipped to the posterior's bounds. The
    stretch of axis k is `up[k]` where z_k is positive, and `down[k]` where it is negative.
    """

    posterior: LogPosterior
    mode: Floats
    axes: Floats
    up: Floats
    down: Floats

    @classmethod
    def symmetric(cls, posterior: LogPosterior, mode: Floats, hessian: Floats) -> "_SplitNormal":
        """The normal with this Hessian, in which each axis is one sd long."""
        curvatures, directions = np.linalg.eigh(hessian)
        axes = (directions / np.sqrt(np.maximum(curvatures, LEAST_CURVATURE))).T
        return cls(posterior, mode, axes, np.ones(len(mode)), np.ones(len(mode)))

    def stretched(self, peak_value: float) -> "_SplitNormal":
        """Fit the stretches to the posterior, whose log density at the mode is `peak_value`.

        The posterior is evaluated two sds out. The stretch is the sd of the normal whose log density drops by
        as much there, within limits.
        """
        size = len(self.mode)
        probes = self.thetas(_PROBE_SDS * np.vstack([np.eye(size), -np.eye(size)]))
        falls = np.maximum(peak_value - self.posterior.densities(probes), 1e-9)
        up, down = np.clip(_PROBE_SDS / np.sqrt(2 * falls), *_STRETCH_LIMITS).reshape(2, size)
        return replace(self, up=up, down=down)

    def thetas(self, z: Floats) -> Floats:
        """The θ of each row of standard coordinates z."""
        stretched = z * np.where(z > 0, self.up, self.down)
        return np.clip(self.mode + stretched @ self.axes, self.posterior.low, self.posterior.high)

    def log_stretches(self, z: Floats) -> Floats:
        """The log Jacobian of the stretches at each row of z. Where z_k is 0, both sides are averaged."""
        stretches = np.select([z > 0, z < 0], [self.up, self.down], (self.up + self.down) / 2)
        return np.log(stretches).sum(axis=1)

    def interval(self) -> Floats:
        """The lower and the upper 95% bounds of θ, shape (2, parameters), from seeded random draws."""
        rng = np.random.default_rng(0)
        shape = (_INTERVAL_DRAWS, len(self.mode))
        # Each axis is a split normal, whose two sides have masses in proportion to their scales.
        sides = np.where(rng.random(shape) < self.up / (self.up + self.down), 1, -1)
        z = sides * abs(rng.standard_normal(shape))
        return np.quantile(self.thetas(z), [0.025, 0.975], axis=0)

    def even_draws(self) -> Floats:
        """Draws of θ that are spread more evenly than random ones, shape (draws, parameters)."""
        uniform = kronecker_points(DRAW_COUNT, len(self.mode))
        mass_below = self.down / (self.up + self.down)
        mass_of_side = np.where(uniform < mass_below, mass_below, 1 - mass_below)
        return self.thetas(ndtri(0.5 + (uniform - mass_below) / (2 * mass_of_side)))


def explore(posterior: LogPosterior, peak: Peak, integration: str, curvature: bool) -> HyperPosterior:
    """Place weighted integration points around the posterior's `peak`, by the rule named in `integration`.

    The result also has 95% intervals and the log marginal likelihood, which need the Hessian. With
    `integration="mode"`, `curvature=False` skips the Hessian and leaves those results as NaN.
    """
    mode = peak.theta
    size = len(mode)
    if not size:  # nothing is estimated, so `mode` is an empty array
        return HyperPosterior(
            names=(),
            points=mode[None],
            weights=np.ones(1),
            lower=mode,
            upper=mode,
            log_marginal_likelihood=peak.value,
            converged=True,
        )
    rule = _rule(integration, size)
    if not peak.converged:
        warn("the search for the hyperparameters did not converge", ConvergenceWarning)
    is_mode_alone = len(rule.weights) == 1
    if is_mode_alone and not curvature:
        unknown = np.full(size, np.nan)
        return HyperPosterior(
            names=posterior.names,
            points=np.exp(mode)[None],
            weights=rule.weights,
            lower=unknown,
            upper=unknown,
            log_marginal_likelihood=np.nan,
            converged=peak.converged,
        )

    hessian = posterior.hessian(mode, peak.value) if peak.hessian is None else peak.hessian
    hessian = finite_or_zero(hessian)
    normal = _SplitNormal.symmetric(posterior, mode, hessian)
    if not is_mode_alone:
        normal = normal.stretched(peak.value)
    thetas, weights, log_evidence = _weighted_points(normal, rule, peak.value)
    lower, upper = np.exp(normal.interval())
    return HyperPosterior(
        names=posterior.names,
        points=np.exp(thetas),
        weights=weights,
        lower=lower,
        upper=upper,
        log_marginal_likelihood=log_evidence,
        converged=peak.converged,
        unsettled=_unsettled_parameters(posterior, mode, hessian),
        draws=np.exp(normal.even_draws()),
    )


def _rule(integration: str, size: int) -> NormalRule:
    """The integration rule for `size` dimensions: a central composite design, a grid, or the mode alone."""
    if integration == "ccd":
        return central_composite(size)
    if integration == "grid":
        return grid(size)
    return NormalRule(np.zeros((1, size)), np.ones(1))


def _weighted_points(
    normal: _SplitNormal, rule: NormalRule, peak_value: float
) -> tuple[Floats, Floats, float]:
    """Map a standard normal `rule` onto the posterior: its points θ, their weights, and the log evidence.

    A point's weight is the rule's weight times the ratio of the posterior's density to that of the split
    `normal`. Points of negligible weight are dropped. `peak_value` is the log posterior at the rule's first
    point, the mode.
    """
    z = rule.points
    thetas = normal.thetas(z)
    log_densities = np.append(peak_value, normal.posterior.densities(thetas[1:]))
    log_weights = np.log(rule.weights) + log_densities + (z**2).sum(axis=1) / 2 + normal.log_stretches(z)
    log_total = logsumexp(log_weights)
    log_volume = np.linalg.slogdet(normal.axes).logabsdet
    log_evidence = log_total + len(normal.mode) * np.log(2 * np.pi) / 2 + log_volume

    weights = np.exp(log_weights - log_total)
    is_kept = weights > _NEGLIGIBLE_SHARE / len(weights)
    is_kept[0] = True  # the mode
    return thetas[is_kept], weights[is_kept] / weights[is_kept].sum(), float(log_evidence)


def _unsettled_parameters(posterior: LogPosterior, mode: Floats, hessian: Floats) -> tuple[str, ...]:
    """Name the parameters that weigh heavily in the Hessian's eigenvectors of zero or negative curvature.

    Along those directions the `mode` is no true peak. Parameters that lie at a bound are left out.
    """
    is_inside = (mode > posterior.low) & (mode < posterior.high)
    curvatures, directions = np.linalg.eigh(hessian[np.ix_(is_inside, is_inside)])
    shares = (directions[:, curvatures <= 0] ** 2).sum(axis=1)
    names = np.array(posterior.names)[is_inside]
    half_an_equal_share = 0.5 / len(mode)
    return tuple(names[shares > half_an_equal_share])
