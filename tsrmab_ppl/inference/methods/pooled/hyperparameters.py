"""The posterior of a population's hyperparameters, under a quadratic log likelihood.

A *point* lists each trait's coefficients (its mean, then its slopes), and then each trait's
log(1 + variance). The likelihood is near to normal in those, even where a variance may be 0, as it
is not in a scale or its logarithm. The prior, in `priors/hierarchical.py`, is kept exact.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from ....base.arrays import Array
from ....priors.hierarchical import LOC_SD, Population
from .arm_integrals import ArmIntegrals

_GRID_EDGES = np.linspace(0, 1, 65)
"""A scale is drawn from its density on this many cells."""
_LEAST_SCALE = 0.003
_MOST_SCALE = 6.0
"""Six standard deviations of the half-normal prior."""
_FIRST_SLOPE_SCALE = 0.3


def split_point(
    points: Float[np.ndarray, "*draw coordinate"], n_traits: int
) -> tuple[Float[np.ndarray, "*draw trait coefficient"], Float[np.ndarray, "*draw trait"]]:
    """The coefficients and the variances."""
    coefficients = points[..., :-n_traits].reshape(*points.shape[:-1], n_traits, -1)
    return coefficients, np.expm1(points[..., -n_traits:])


def as_sites(
    population: Population, points: np.ndarray, slope_scales: np.ndarray
) -> dict[str, Array]:
    """Draws under the names that the prior's program gives them."""
    coefficients, variances = split_point(points, len(population.traits))
    sites = population.reported_slopes(coefficients[..., 1:])
    for j, trait in enumerate(population.traits):
        sites[f"{trait}_loc"] = coefficients[:, j, 0]
        sites[f"{trait}_scale"] = np.sqrt(variances[:, j])
    if slope_scales.size:
        sites["slope_scale"] = slope_scales
        sites["slope_offset"] = coefficients[..., 1:] / slope_scales[:, population.slope_groups]
    return sites


class Quadratic(NamedTuple):
    """A log likelihood about the point `at`, less its value there."""

    at: Float[np.ndarray, " coordinate"]
    score: Float[np.ndarray, " coordinate"]
    information: Float[np.ndarray, "coordinate coordinate"]

    def __call__(self, point: np.ndarray) -> float:
        step = point - self.at
        return float(step @ (self.score - self.information @ step / 2))


def expand(
    at: np.ndarray, design: Float[np.ndarray, "arm coefficient"], integrals: ArmIntegrals
) -> Quadratic:
    """By the chain rule, from each arm's score s and curvature c in its own mean.

    The score is exact. The information is a positive definite stand-in for minus the Hessian:

        [ A     A B           ]    A: that of the coefficients, the sum over arms of c (x) x x'
        [ B'A   B'A B + R'R   ]    B, R: the slopes and residuals of the variances' scores on s
    """
    _, score, curvature = integrals
    n_traits, n_coefficients = score.shape[1], design.shape[1]

    # The coefficients have the observed information, made positive definite.
    by_trait_pair = [[design.T @ (c[:, None] * design) for c in row] for row in curvature.T]
    eigenvalues, eigenvectors = np.linalg.eigh(np.block(by_trait_pair))
    of_coefficients = (eigenvectors * np.abs(eigenvalues)) @ eigenvectors.T

    # An arm's evidence Z has dZ/dV = (d2Z/dm2) / 2, so its score for a variance is (s**2 - c) / 2.
    variance_score = (score**2 - np.diagonal(curvature, axis1=1, axis2=2)) / 2
    variance_score *= np.exp(at[-n_traits:])  # For log(1 + variance).
    # A variance acts partly as a shift of the means: regress its score on theirs. Only the residual
    # tells of the variance itself, and its outer product is the information in it.
    as_shift = np.linalg.solve(score.T @ score + 1e-3 * np.eye(n_traits), score.T @ variance_score)
    residual = variance_score - score @ as_shift
    to_coefficients = np.eye(n_traits * n_coefficients, len(at))
    to_coefficients[::n_coefficients, -n_traits:] = as_shift
    information = to_coefficients.T @ of_coefficients @ to_coefficients
    information[-n_traits:, -n_traits:] += residual.T @ residual
    return Quadratic(at, np.r_[(score.T @ design).ravel(), variance_score.sum(axis=0)], information)


def gibbs(
    population: Population, likelihood: Quadratic, n_sweeps: int, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "sweep coordinate"], Float[np.ndarray, "sweep group"]]:
    """Successive draws of the point, and of the scales of the slopes.

    A sweep draws all coefficients from their normal conditional, then each variance, then the
    scales.
    """
    n_traits = len(population.traits)
    n = len(likelihood.at) - n_traits  # The number of coefficients.
    information = likelihood.information
    linear = likelihood.score + information @ likelihood.at
    group = population.slope_groups
    group_sizes = np.bincount(group.ravel())

    point = likelihood.at.copy()
    scales = np.full(len(group_sizes), _FIRST_SLOPE_SCALE)
    points = np.empty((n_sweeps, len(point)))
    all_scales = np.empty((n_sweeps, len(scales)))
    for sweep in range(n_sweeps):
        prior_sd = np.c_[np.full(n_traits, LOC_SD), scales[group]].ravel()
        precision = information[:n, :n] + np.diag(prior_sd**-2)
        point[:n] = _draw_normal(linear[:n] - information[:n, n:] @ point[n:], precision, rng)
        for j in range(n, len(point)):
            point[j] = 0  # So that the product below is over the other coordinates.
            point[j] = _draw_log_variance(
                linear[j] - information[j] @ point, information[j, j], rng
            )
        if len(group_sizes):
            slopes = point[:n].reshape(n_traits, -1)[:, 1:]
            sums_of_squares = np.bincount(group.ravel(), slopes.ravel() ** 2)
            scales = _draw_slope_scales(sums_of_squares, group_sizes, rng)
        points[sweep] = point
        all_scales[sweep] = scales
    return points, all_scales


def _draw_normal(linear: np.ndarray, precision: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """From the density exp(linear . x - x . precision . x / 2)."""
    root = linalg.cholesky(precision, check_finite=False)
    perturbed = linear + root.T @ rng.standard_normal(len(linear))
    return linalg.cho_solve((root, False), perturbed, check_finite=False)


def _draw_log_variance(linear: float, precision: float, rng: np.random.Generator) -> float:
    """u = log(1 + scale^2), under exp(linear u - precision u^2 / 2) and a half-normal scale."""
    precision += 1e-9
    largest = np.log1p(_MOST_SCALE**2)
    # The prior pulls down, so the grid reaches further below the likelihood's peak than above.
    ends = np.clip(linear / precision, 0, largest) + np.array([-8, 6]) / precision**0.5
    low, high = np.expm1(ends.clip(0, largest)) ** 0.5
    edges = low + (high - low) * _GRID_EDGES
    variance = ((edges[1:] + edges[:-1]) / 2) ** 2
    u = np.log1p(variance)
    scale = _draw_on_grid(edges, u * (linear - precision * u / 2) - variance / 2, rng)
    return np.log1p(max(float(scale), _LEAST_SCALE) ** 2)


def _draw_slope_scales(
    sums_of_squares: np.ndarray, n_slopes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each has the density s ** -n exp(-sum of squares / 2 s ** 2 - s ** 2 / 2), drawn in log s."""
    edges = np.log(_LEAST_SCALE) + np.log(_MOST_SCALE / _LEAST_SCALE) * _GRID_EDGES
    log_scale = (edges[1:] + edges[:-1]) / 2
    log_density = np.outer(1 - n_slopes, log_scale)
    log_density -= np.outer(sums_of_squares, np.exp(-2 * log_scale)) / 2
    return np.exp(_draw_on_grid(edges, log_density - np.exp(2 * log_scale) / 2, rng))


def _draw_on_grid(
    edges: np.ndarray, log_density: Float[np.ndarray, "*batch cell"], rng: np.random.Generator
) -> np.ndarray:
    """A cell by the Gumbel-max trick, and a uniform point in it."""
    cell = (log_density + rng.gumbel(size=log_density.shape)).argmax(axis=-1)
    return edges[cell] + (edges[1] - edges[0]) * rng.random(cell.shape)
