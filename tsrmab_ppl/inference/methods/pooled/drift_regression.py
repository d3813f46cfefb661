"""The coefficients and the trend under a quadratic log likelihood, as a linear regression.

With the information R R' and the linear term R y, the likelihood of x is that of observing
y = R' x + standard normal noise. Here x lists the coefficients and the trend's modes. It is linear
in the coefficients, the walk's modes and the shocks, which are independent normals z given their
variances v. A shock's Student t is a normal whose variance has a random *factor*. So

    y = A z + noise,    and with z integrated out,    y ~ Normal(0, I + A diag(v) A').
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

from ....priors.trend import (
    SHOCK_FREEDOM,
    log_density_of_log_scales,
    mode_sds,
    rate_variances,
    trend_basis,
)

_LEAST_INFORMATION = 1e-3
"""The log says nothing of the last round's term, or of a constant added to all rounds. Any slope
in such a direction is noise from the arms' integrals, which a heavy tail would follow for ever."""
_LARGEST_SHOCK_SD = 3.0
"""For the same reason. A larger shock would take every probability to 0 or 1 anyway."""
_SCALE_STEPS = (0.5, 4.0)
"""A proposal for the log of a scale has one of these standard deviations. The first suits a clear
drift, and the second crosses the flat prior where there is none."""


class DriftState(NamedTuple):
    """The part of a sweep that only drift has."""

    scales: Float[np.ndarray, " scale"]
    shocks: Float[np.ndarray, " round"]


def draw_factors(
    shocks_in_scales: Float[np.ndarray, " round"], rng: np.random.Generator
) -> Float[np.ndarray, " round"]:
    """Given the shocks, each is a scaled inverse chi-squared."""
    chi_squared = rng.chisquare(SHOCK_FREEDOM + 1, len(shocks_in_scales))
    return (SHOCK_FREEDOM + shocks_in_scales**2) / chi_squared


@lru_cache(maxsize=8)
def modes_of_shocks(n_rounds: int) -> Float[np.ndarray, "mode round"]:
    """What a shock of 1 in each round adds to the modes. It is centred on the way."""
    return np.linalg.pinv(trend_basis(n_rounds), rcond=1e-10)


class DriftRegression:
    def __init__(self, information: Float[np.ndarray, "x x"], n_rounds: int) -> None:
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        eigenvalues[-1] = max(eigenvalues[-1], 2 * _LEAST_INFORMATION)  # LAPACK needs one row.
        is_informed = eigenvalues > _LEAST_INFORMATION
        lengths, eigenvectors = np.sqrt(eigenvalues[is_informed]), eigenvectors[:, is_informed]
        self._to_observation = (eigenvectors / lengths).T
        self._n_rounds = n_rounds
        self._modes_of_shocks = modes_of_shocks(n_rounds)
        self._on_coefficients, on_modes = np.split((eigenvectors * lengths).T, [-n_rounds], axis=1)
        self._on_modes = on_modes
        self._on_shocks = on_modes @ self._modes_of_shocks
        self._of_steps = on_modes @ on_modes.T
        self._of_rate = (on_modes * rate_variances(n_rounds)) @ on_modes.T

    def _covariances(
        self, coefficient_sds: np.ndarray, factors: np.ndarray
    ) -> Float[np.ndarray, "term y y"]:
        """Of y: the part that is fixed, and then those that each squared scale multiplies."""
        scaled = self._on_coefficients * coefficient_sds
        fixed = np.eye(len(scaled)) + scaled @ scaled.T
        of_shocks = (self._on_shocks * factors) @ self._on_shocks.T
        return np.array([fixed, self._of_steps, self._of_rate, of_shocks])

    def log_integral(
        self,
        linear: np.ndarray,
        coefficient_sds: np.ndarray,
        scales: np.ndarray,
        factors: np.ndarray,
    ) -> float:
        """log E[exp(linear . x - x . information . x / 2)], for x with these variances."""
        y = self._to_observation @ linear
        return y @ y / 2 + _log_density(y, self._covariances(coefficient_sds, factors), scales)[0]

    def sweep(
        self,
        linear: np.ndarray,
        coefficient_sds: np.ndarray,
        last: DriftState,
        rng: np.random.Generator,
    ) -> tuple[Float[np.ndarray, " x"], DriftState]:
        """Draw the factors; then the scales, with z integrated out, or small ones would trap it;
        and then z."""
        y = self._to_observation @ linear
        factors = draw_factors(last.shocks / last.scales[-1], rng)
        factors = factors.clip(max=(_LARGEST_SHOCK_SD / last.scales[-1]) ** 2)
        scales, root = _draw_scales(
            y, self._covariances(coefficient_sds, factors), last.scales, rng
        )

        # A draw from the prior, moved by the regression on how its own y would have differed.
        designs = self._on_coefficients, self._on_modes, self._on_shocks
        sds = coefficient_sds, mode_sds(scales, self._n_rounds), scales[-1] * np.sqrt(factors)
        z = [rng.normal(0, sd) for sd in sds]
        own_y = rng.standard_normal(len(y)) + sum(a @ x for a, x in zip(designs, z, strict=True))
        weights = lapack.dpotrs(root, y - own_y, lower=True)[0]
        coefficients, modes, shocks = (
            x + sd**2 * (weights @ a) for x, sd, a in zip(z, sds, designs, strict=True)
        )
        return np.r_[coefficients, modes + self._modes_of_shocks @ shocks], DriftState(
            scales, shocks
        )


def _log_density(
    y: np.ndarray, covariances: np.ndarray, scales: np.ndarray
) -> tuple[float, Float[np.ndarray, "y y"]]:
    """Up to a constant, with the Cholesky factor of the covariance."""
    root = np.linalg.cholesky(covariances[0] + covariances[1:].T @ scales**2)
    # LAPACK's own routines: SciPy's wrappers would take longer than the arithmetic does.
    whitened, _ = lapack.dtrtrs(root, y, lower=True)
    return -whitened @ whitened / 2 - np.log(root.diagonal()).sum(), root


def _draw_scales(
    y: np.ndarray, covariances: np.ndarray, scales: np.ndarray, rng: np.random.Generator
) -> tuple[Float[np.ndarray, " scale"], Float[np.ndarray, "y y"]]:
    """A Metropolis step for each."""
    at_scales, root = _log_density(y, covariances, scales)
    for direction in np.eye(len(scales)):
        step = _SCALE_STEPS[rng.integers(2)] * rng.standard_normal()
        threshold = at_scales + np.log(rng.random())
        proposal = scales * np.exp(step * direction)
        if np.isinf(log_density_of_log_scales(proposal)):  # Elsewhere it is constant.
            continue
        at_proposal, its_root = _log_density(y, covariances, proposal)
        if at_proposal > threshold:
            scales, at_scales, root = proposal, at_proposal, its_root
    return scales, root
