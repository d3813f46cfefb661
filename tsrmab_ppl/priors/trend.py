"""The prior on a term that all arms share, and that changes over the rounds.

It is a random walk with a damped trend, plus shocks that pass:

    term[t] = walk[t] + shock_scale * Student's t,
    walk[t] - walk[t - 1] = rate[t] + step_scale * noise[t],

where the rate is a stationary AR(1) process with standard deviation `rate_scale`. So a steady fade
is expected to go on for a while, a change of level to stay, and a holiday to pass. The shocks have
heavy tails, so that one holiday does not make every round look erratic. The term is centred.

The steps are jointly normal, with covariance step_scale^2 I + rate_scale^2 K, where
K[s, t] = DAMPING^|s - t|. Along the eigenvectors of K, its *modes*, they are independent.
"""

from __future__ import annotations

from functools import lru_cache

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float
from scipy import linalg

from ..base.arrays import Array
from ..model.arms import Drift

DAMPING = 0.95
"""The share of the rate that carries over to the next round."""
SHOCK_FREEDOM = 3
"""The fewest degrees of freedom with a finite variance."""

SCALE_SITES = ("drift_step_scale", "drift_rate_scale", "drift_shock_scale")
SHOCK_SITE = "drift_shock_offset"
LEAST_SCALE = 1e-5
LARGEST_SCALES = np.array([0.3, 0.08, 1.0])
"""The scales are log-uniform between these. About half of that prior is on scales too small to
matter, so a log without drift pays little for the term. At the largest, ten rounds would usually
move the log-odds by about 1. A short log cannot rule out more, which would only widen forecasts."""

FEWEST_ROUNDS = 4
MOST_ROUNDS = 1000


@lru_cache(maxsize=8)
def _modes(n_rounds: int) -> tuple[Float[np.ndarray, " mode"], Float[np.ndarray, "round mode"]]:
    """The eigenvalues of K, and the centred term that each eigenvector of steps adds up to."""
    eigenvalues, eigenvectors = np.linalg.eigh(linalg.toeplitz(DAMPING ** np.arange(n_rounds)))
    levels = eigenvectors.cumsum(axis=0)
    return eigenvalues, levels - levels.mean(axis=0)


def trend_basis(n_rounds: int) -> Float[np.ndarray, "round mode"]:
    return _modes(n_rounds)[1]


def rate_variances(n_rounds: int) -> Float[np.ndarray, " mode"]:
    """For a `rate_scale` of 1."""
    return _modes(n_rounds)[0]


def mode_sds(scales: Float[Array, "*draw scale"], n_rounds: int) -> Float[Array, "*draw mode"]:
    step_scale, rate_scale = scales[..., :1], scales[..., 1:2]
    return (step_scale**2 + rate_scale**2 * rate_variances(n_rounds)) ** 0.5


def log_density_of_log_scales(
    scales: Float[np.ndarray, "*draw scale"],
) -> Float[np.ndarray, " *draw"]:
    is_inside = ((scales > LEAST_SCALE) & (scales < LARGEST_SCALES)).all(axis=-1)
    return np.where(is_inside, -np.log(np.log(LARGEST_SCALES / LEAST_SCALE)).sum(), -np.inf)


def drift_of(trend: Array, scales: Array, shocks: Float[Array, "*draw round"]) -> Drift:
    return Drift(trend - trend[..., -1:], scales, shocks)


def sample_trend(n_rounds: int) -> Drift:
    """The NumPyro statements."""
    scales = jnp.stack(
        [
            numpyro.sample(name, dist.LogUniform(LEAST_SCALE, largest))
            for name, largest in zip(SCALE_SITES, LARGEST_SCALES.tolist(), strict=True)
        ]
    )
    zeros = jnp.zeros(n_rounds)
    offset = numpyro.sample("drift_offset", dist.Normal(zeros).to_event())
    walk = trend_basis(n_rounds) @ (mode_sds(scales, n_rounds) * offset)
    shocks = scales[2] * numpyro.sample(SHOCK_SITE, dist.StudentT(SHOCK_FREEDOM, zeros).to_event())
    trend = numpyro.deterministic("trend", walk + shocks - shocks.mean())
    return drift_of(trend, scales, shocks)


def future_shift(
    drift: Drift, n_rounds: int, rng: np.random.Generator
) -> Float[np.ndarray, "round draw"]:
    """One continuation of each draw. It starts with the present round, where the shift is 0."""
    step_scale, rate_scale, shock_scale = np.asarray(drift.scales).T
    step_variance, rate_variance = step_scale**2, rate_scale**2
    past_walk = np.asarray(drift.shift - drift.shocks)
    innovation_variance = (1 - DAMPING**2) * rate_variance

    # A Kalman filter gives the present rate's mean and variance, from the past steps.
    mean, variance = np.zeros(len(rate_variance)), rate_variance
    for step in np.diff(past_walk).T:
        mean = DAMPING * mean
        variance = DAMPING**2 * variance + innovation_variance
        gain = variance / (variance + step_variance)
        mean = mean + gain * (step - mean)
        variance = (1 - gain) * variance

    rate = rng.normal(mean, np.sqrt(variance))
    shift, walk = np.zeros((n_rounds, len(rate))), past_walk[:, -1]
    for t in range(1, n_rounds):
        rate = rng.normal(DAMPING * rate, np.sqrt(innovation_variance))
        walk = walk + rng.normal(rate, step_scale)
        shift[t] = walk + shock_scale * rng.standard_t(SHOCK_FREEDOM, len(rate))
    return shift
