"""The log evidence of a hierarchical prior with drift, for a comparison of priors.

With L the likelihood of the hyperparameters h, and exp(q) its quadratic approximation,

    evidence = E_prior[exp(q)] * E[L / exp(q)],     the second under the posterior that q gives.

In the first factor the coefficients and the trend integrate out in closed form, and the few scales
that remain by importance sampling. The factors of the shocks' variances are drawn from their prior,
so a log with several large shocks scores somewhat too low.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float
from scipy import stats
from scipy.special import logsumexp

from ....base.arrays import blocks
from ....model.drift import filter_panel, panel_of
from ....model.history import History, of_arms, times_of
from ....priors.checked import CheckedPrior
from ....priors.hierarchical import Population, arms_from_traits
from ....priors.trend import SCALE_SITES, SHOCK_FREEDOM, log_density_of_log_scales
from .drift_regression import DriftRegression
from .hyperparameters import (
    Quadratic,
    Sweeps,
    coefficient_sds,
    gibbs,
    split_point,
)
from .marginal import MarginalLikelihood

_SWEEPS = 1000
"""Enough to fit a proposal for a dozen scales."""
_BURN_IN = 50
"""The sweeps start at the posterior mean, so only the scales need to settle."""
_SCALE_DRAWS = 2000
"""Each costs one small Cholesky factor, so they can be many."""
_CORRECTING_DRAWS = 50
"""Each integrates every arm out, so they must be few. L / exp(q) is nearly constant."""
_TRAIT_DRAWS = 256
"""They only share the total out among the stretches, for standard errors."""
_CELLS_AT_ONCE = 2**21
"""Of (round, arm, draw), which bounds the memory."""


def evidence_with_drift(
    prior: CheckedPrior, history: History, stretch_of_reading: np.ndarray, rng: np.random.Generator
) -> Float[np.ndarray, " stretch"]:
    """The log evidence up to the end of each stretch.

    Only the total is the evidence itself. The stretches, which serve for standard errors, share it
    as they share the likelihood at the posterior mean.
    """
    population = prior.population
    assert population
    marginal = MarginalLikelihood(prior, history, rng)
    quadratic, _ = marginal.search()
    sweeps = gibbs(population, quadratic, _BURN_IN + _SWEEPS, rng).take(slice(_BURN_IN, None))
    corrections = [
        marginal.log_likelihood(point) - quadratic(point)
        for point in sweeps.points[:: _SWEEPS // _CORRECTING_DRAWS]
    ]
    total = _log_mean_exp(corrections) + _log_evidence_under(quadratic, population, sweeps, rng)

    by_reading = _log_predictions(population, history, sweeps.points.mean(axis=0), rng)
    by_stretch = np.bincount(stretch_of_reading, by_reading)
    return np.cumsum(by_stretch + (total - by_stretch.sum()) / len(by_stretch))


def _log_mean_exp(values: list[float] | np.ndarray) -> float:
    return logsumexp(values) - np.log(len(values))


def _log_evidence_under(
    quadratic: Quadratic, population: Population, sweeps: Sweeps, rng: np.random.Generator
) -> float:
    """log E_prior[exp(q)]. The proposal for the log scales is a Student t, fitted to the sweeps."""
    variances = split_point(population, sweeps.points).variances
    sampled = np.log(np.hstack([np.sqrt(variances), sweeps.slope_scales, sweeps.drift_scales]))
    proposal = stats.multivariate_t(sampled.mean(axis=0), np.cov(sampled.T), df=5)
    log_scales = proposal.rvs(_SCALE_DRAWS, random_state=rng).clip(-30, 4)
    half_normal, log_uniform = np.split(log_scales, [-len(SCALE_SITES)], axis=1)
    log_prior = (stats.halfnorm.logpdf(np.exp(half_normal)) + half_normal).sum(axis=1)
    log_prior += log_density_of_log_scales(np.exp(log_uniform))

    n_components = len(population.components)
    n = len(quadratic.at) - n_components  # The coefficients and the modes.
    regression = DriftRegression(quadratic.information[:n, :n], population.n_rounds)
    log_integrals = []
    for scales in np.exp(log_scales):
        of_components, of_slopes, of_drift = np.split(scales, [n_components, -len(SCALE_SITES)])
        origin = np.r_[np.zeros(n), np.log1p(of_components**2)]
        slope = quadratic.score - quadratic.information @ (origin - quadratic.at)
        factors = SHOCK_FREEDOM / rng.chisquare(SHOCK_FREEDOM, population.n_rounds)
        sds = coefficient_sds(population, of_slopes)
        integral = regression.log_integral(slope[:n], sds, of_drift.clip(max=1), factors)
        log_integrals.append(quadratic(origin) + integral)
    return _log_mean_exp(log_integrals + log_prior - proposal.logpdf(log_scales))


def _log_predictions(
    population: Population, history: History, point: np.ndarray, rng: np.random.Generator
) -> Float[np.ndarray, " reading"]:
    """log P(each reading | its arm's earlier ones), at one value of the hyperparameters."""
    parts = split_point(population, point)
    means = population.design_matrix(history.n_arms) @ parts.coefficients.T
    covariance = population.covariance(parts.variances)
    deviations = rng.multivariate_normal(np.zeros(means.shape[1]), covariance, _TRAIT_DRAWS)
    by_reading = []
    for block in blocks(history.n_arms, _CELLS_AT_ONCE // (_TRAIT_DRAWS * population.n_rounds)):
        part = of_arms(history, block)
        traits = np.moveaxis(means[block, None] + deviations, -1, 0)
        arms = arms_from_traits(population.traits, traits)
        log_marginal = filter_panel(arms, parts.trend, panel_of(part)).log_marginal
        so_far = logsumexp(log_marginal.cumsum(axis=0), axis=-1, b=1 / _TRAIT_DRAWS)
        by_round = np.diff(so_far, axis=0, prepend=0)
        by_reading.append(by_round[times_of(part.readings, part), part.readings.arm])
    return np.concatenate(by_reading)
