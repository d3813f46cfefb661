"""The prior on a term that all arms share, and that changes over the rounds.

It is a random walk with a damped trend. Its step into round t is

    step[t] = rate[t] + step_scale * noise[t],

where the rate is a stationary AR(1) process with standard deviation `rate_scale`. So a steady fade
is expected to go on for a while, and a sudden change to stay. The term is centred over the rounds.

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

DAMPING = 0.9
"""The share of the rate that carries over to the next round."""

SCALE_SITES = ("drift_step_scale", "drift_rate_scale")
LOG_SCALE_MEDIANS = np.log([0.015, 0.005])
LOG_SCALE_SD = 1.5
"""The scales are log-normal. They reach 0.28 and 0.09 at their 97.5% points, but can also be so
small that a log without drift pays little for the term."""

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


def mode_sds(scales: Float[Array, "*draw 2"], n_rounds: int) -> Float[Array, "*draw mode"]:
    step_scale, rate_scale = scales[..., :1], scales[..., 1:]
    return (step_scale**2 + rate_scale**2 * _modes(n_rounds)[0]) ** 0.5


def sample_trend(n_rounds: int) -> tuple[Float[Array, " round"], Float[Array, "2"]]:
    """The NumPyro statements: the term in each round, and the two scales."""
    scales = jnp.stack(
        [
            numpyro.sample(name, dist.LogNormal(median, LOG_SCALE_SD))
            for name, median in zip(SCALE_SITES, LOG_SCALE_MEDIANS.tolist(), strict=True)
        ]
    )
    offset = numpyro.sample("drift_offset", dist.Normal(jnp.zeros(n_rounds)).to_event())
    trend = trend_basis(n_rounds) @ (mode_sds(scales, n_rounds) * offset)
    return numpyro.deterministic("trend", trend), scales


def future_shift(
    drift: Drift, n_rounds: int, rng: np.random.Generator
) -> Float[np.ndarray, "round draw"]:
    """One continuation of each draw. It starts with the present round, where the shift is 0."""
    step_variance, rate_variance = np.asarray(drift.scales).T ** 2
    innovation_variance = (1 - DAMPING**2) * rate_variance

    # A Kalman filter gives the present rate's mean and variance, from the past steps.
    mean, variance = np.zeros(len(rate_variance)), rate_variance
    for step in np.diff(drift.shift).T:
        mean = DAMPING * mean
        variance = DAMPING**2 * variance + innovation_variance
        gain = variance / (variance + step_variance)
        mean = mean + gain * (step - mean)
        variance = (1 - gain) * variance

    rate = rng.normal(mean, np.sqrt(variance))
    shift = np.zeros((n_rounds, len(rate)))
    for t in range(1, n_rounds):
        rate = rng.normal(DAMPING * rate, np.sqrt(innovation_variance))
        shift[t] = shift[t - 1] + rng.normal(rate, np.sqrt(step_variance))
    return shift
