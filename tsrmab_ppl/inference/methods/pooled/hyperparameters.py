"""The posterior of a population's hyperparameters, under a quadratic log likelihood.

A *point* lists each trait's coefficients (its mean, then its slopes); then, with drift, the modes
of the trend; and then each component's log(1 + variance). The likelihood is near to normal in
those, even where a variance may be 0, as it is not in a scale or its logarithm. The prior, in
`priors/hierarchical.py`, is kept exact.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg
from scipy.linalg import lapack

from ....base.arrays import Array
from ....priors.hierarchical import LOC_SD, Population
from ....priors.trend import (
    SCALE_SITES,
    SHOCK_SITE,
    mode_sds,
    trend_basis,
)
from .arm_integrals import ArmIntegrals
from .drift_regression import DriftRegression, DriftState, modes_of_shocks
from .trend_information import TrendInformation

_GRID_EDGES = np.linspace(0, 1, 65)
"""A scale is drawn from its density on this many cells."""
_GRID_REACH = np.array([-8, 6])
"""In standard deviations about the likelihood's peak. The prior pulls down, so more lie below."""
_RIDGE = 1e-3
"""Keeps a regression on the scores solvable for a trait that no reading informs."""
_LEAST_SCALE = 0.003
"""On the logit scale this is no spread at all, and it keeps covariances invertible."""
_MOST_SCALE = 6.0
"""Six standard deviations of the half-normal prior."""
_FIRST_SLOPE_SCALE = 0.3


_FIRST_DRIFT_SCALES = (0.1, 0.02, 0.1)
"""With the last, where the sweeps start: scales that matter, since tiny ones are slow to leave."""


class Parts(NamedTuple):
    """Of a point."""

    coefficients: Float[np.ndarray, "*draw trait coefficient"]
    modes: Float[np.ndarray, "*draw mode"]
    variances: Float[np.ndarray, "*draw component"]

    @property
    def trend(self) -> Float[np.ndarray, "*draw round"]:
        n_rounds = self.modes.shape[-1]
        return self.modes @ trend_basis(n_rounds).T if n_rounds else self.modes


def split_point(population: Population, points: Float[np.ndarray, "*draw coordinate"]) -> Parts:
    n_linear = points.shape[-1] - len(population.components)
    coefficients, modes, log_variances = np.split(
        points, [n_linear - population.n_rounds, n_linear], axis=-1
    )
    by_trait = coefficients.reshape(*points.shape[:-1], len(population.traits), -1)
    return Parts(by_trait, modes, np.expm1(log_variances))


class Sweeps(NamedTuple):
    points: Float[np.ndarray, "sweep coordinate"]
    slope_scales: Float[np.ndarray, "sweep group"]
    drift_scales: Float[np.ndarray, "sweep scale"]
    shocks: Float[np.ndarray, "sweep round"]

    def take(self, index: slice) -> Sweeps:
        return Sweeps(*(values[index] for values in self))


def as_sites(population: Population, sweeps: Sweeps) -> dict[str, Array]:
    """Draws under the names that the prior's program gives them."""
    parts = split_point(population, sweeps.points)
    slopes = parts.coefficients[..., 1:]
    sites = population.reported_slopes(slopes)
    for j, name in enumerate(population.components):
        if name in population.traits:
            sites[f"{name}_loc"] = parts.coefficients[:, j, 0]
        sites[f"{name}_scale"] = np.sqrt(parts.variances[:, j])
    if sweeps.slope_scales.size:
        sites["slope_scale"] = sweeps.slope_scales
        sites["slope_offset"] = slopes / sweeps.slope_scales[:, population.slope_groups]
    if population.n_rounds:
        sites |= dict(zip(SCALE_SITES, sweeps.drift_scales.T, strict=True))
        of_walk = parts.modes - sweeps.shocks @ modes_of_shocks(population.n_rounds).T
        sites["drift_offset"] = of_walk / mode_sds(sweeps.drift_scales, population.n_rounds)
        sites[SHOCK_SITE] = sweeps.shocks / sweeps.drift_scales[:, -1:]
        sites["trend"] = parts.trend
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
    population: Population,
    at: np.ndarray,
    design: Float[np.ndarray, "arm coefficient"],
    integrals: ArmIntegrals,
    on_trend: TrendInformation | None,
) -> Quadratic:
    """By the chain rule, from each arm's score s and curvature c in its own mean.

    The score is exact. The information is a positive definite stand-in for minus the Hessian:

        [ A     A B           ]    A: that of the coefficients, the sum over arms of c (x) x x'
        [ B'A   B'A B + R'R   ]    B, R: the slopes and residuals of the variances' scores on s

    A trend enters as the variances do, with its B and R'R from `on_trend`.
    """
    _, score, curvature, trend_score = integrals
    loadings = population.loadings
    variances = slice(-len(loadings), None)
    n_traits, n_coefficients = score.shape[1], design.shape[1]

    # The coefficients have the observed information, made positive definite.
    by_trait_pair = [[design.T @ (c[:, None] * design) for c in row] for row in curvature.T]
    eigenvalues, eigenvectors = np.linalg.eigh(np.block(by_trait_pair))
    of_coefficients = (eigenvectors * np.abs(eigenvalues)) @ eigenvectors.T

    # An arm's evidence Z has dZ/dV = (d2Z/dm2) / 2, so its score for a variance is (s**2 - c) / 2.
    own_curvature = (loadings @ curvature * loadings).sum(axis=-1)
    variance_score = ((score @ loadings.T) ** 2 - own_curvature) / 2
    variance_score *= np.exp(at[variances])  # For log(1 + variance).
    # A variance acts partly as a shift of the means: regress its score on theirs. Only the residual
    # tells of the variance itself, and its outer product is the information in it.
    as_shift = np.linalg.solve(
        score.T @ score + _RIDGE * np.eye(n_traits), score.T @ variance_score
    )
    residual = variance_score - score @ as_shift
    residual_information = residual.T @ residual
    mode_score = np.empty(0)
    if on_trend:
        basis = trend_basis(population.n_rounds)
        mode_score = trend_score.sum(axis=0, dtype=float) @ basis
        as_shift = np.hstack([on_trend.as_shift @ basis, as_shift])
        of_modes = basis.T @ on_trend.residual @ basis
        residual_information = linalg.block_diag(of_modes, residual_information)

    others = slice(n_traits * n_coefficients, None)
    to_coefficients = np.eye(n_traits * n_coefficients, len(at))
    to_coefficients[::n_coefficients, others] = as_shift
    information = to_coefficients.T @ of_coefficients @ to_coefficients
    information[others, others] += residual_information
    whole_score = np.r_[(score.T @ design).ravel(), mode_score, variance_score.sum(axis=0)]
    return Quadratic(at, whole_score, information)


def coefficient_sds(population: Population, slope_scales: np.ndarray) -> np.ndarray:
    """Under the prior, in which they are normal given the scales."""
    of_means = np.full((len(population.traits), 1), LOC_SD)
    return np.hstack([of_means, slope_scales[population.slope_groups]]).ravel()


def gibbs(
    population: Population, likelihood: Quadratic, n_sweeps: int, rng: np.random.Generator
) -> Sweeps:
    """Successive draws of the point, and of the scales of the slopes and the drift.

    A sweep draws the scales of any drift, then all coefficients and modes from their normal
    conditional, then each variance, then the scales of the slopes.
    """
    n = len(likelihood.at) - len(population.components)  # The coefficients and the modes.
    information = likelihood.information
    linear = likelihood.score + information @ likelihood.at
    group = population.slope_groups
    group_sizes = np.bincount(group.ravel())

    point = likelihood.at.copy()
    slope_scales = np.full(len(group_sizes), _FIRST_SLOPE_SCALE)
    n_rounds = population.n_rounds
    drift = DriftState(np.array(_FIRST_DRIFT_SCALES if n_rounds else ()), np.zeros(n_rounds))
    regression = DriftRegression(information[:n, :n], n_rounds) if n_rounds else None
    rows = []
    for _ in range(n_sweeps):
        given_variances = linear[:n] - information[:n, n:] @ point[n:]
        sds = coefficient_sds(population, slope_scales)
        if regression:
            point[:n], drift = regression.sweep(given_variances, sds, drift, rng)
        else:
            point[:n] = _draw_normal(given_variances, information[:n, :n] + np.diag(sds**-2), rng)
        for j in range(n, len(point)):
            point[j] = 0  # So that the product below is over the other coordinates.
            point[j] = _draw_log_variance(
                linear[j] - information[j] @ point, information[j, j], rng
            )
        if len(group_sizes):
            slopes = split_point(population, point).coefficients[:, 1:]
            sums_of_squares = np.bincount(group.ravel(), slopes.ravel() ** 2)
            slope_scales = _draw_slope_scales(sums_of_squares, group_sizes, rng)
        rows.append((point.copy(), slope_scales, *drift))
    return Sweeps(*map(np.array, zip(*rows, strict=True)))


def _draw_normal(linear: np.ndarray, precision: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """From the density exp(linear . x - x . precision . x / 2)."""
    root = np.linalg.cholesky(precision)
    perturbed = linear + root @ rng.standard_normal(len(linear))
    return lapack.dpotrs(root, perturbed, lower=True)[0]


def _draw_log_variance(linear: float, precision: float, rng: np.random.Generator) -> float:
    """u = log(1 + scale^2), under exp(linear u - precision u^2 / 2) and a half-normal scale."""
    precision += 1e-9
    largest = np.log1p(_MOST_SCALE**2)
    ends = np.clip(linear / precision, 0, largest) + _GRID_REACH / precision**0.5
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
