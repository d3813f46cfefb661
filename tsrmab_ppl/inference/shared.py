"""The posterior of a population's shared parameters, under a quadratic log likelihood.

The coordinates are each trait's mean and slopes, then each trait's log(1 + variance). The
likelihood is near to normal in those, even where a variance may be 0, as it is not in a scale or
its logarithm. The prior is kept exact.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..model.arrays import Array
from ..model.population import LOC_SD, Population

_CELLS = np.linspace(0, 1, 65)
_LEAST_SCALE, _MOST_SCALE = 0.003, 6.0


class Quadratic(NamedTuple):
    """A log likelihood about the point `at`."""

    at: Array
    score: Array
    information: Array

    def __call__(self, point: Array) -> float:
        step = point - self.at
        return step @ (self.score - self.information @ step / 2)


def expand(at: Array, design: Array, score: Array, curvature: Array) -> Quadratic:
    """From each arm's score (arm, trait) and information (arm, trait, trait) for its own mean."""
    traits, terms = score.shape[1], design.shape[1]
    blocks = [[design.T @ (x[:, None] * design) for x in row] for row in curvature.T]
    values, vectors = np.linalg.eigh(np.block(blocks))
    for_means = (vectors * np.abs(values)) @ vectors.T
    # A variance acts partly as a shift of the means. Only the rest of its score tells of it.
    spread = (score**2 - np.diagonal(curvature, axis1=1, axis2=2)) / 2 * np.exp(at[-traits:])
    like_shift = np.linalg.solve(score.T @ score + 1e-3 * np.eye(traits), score.T @ spread)
    rest = spread - score @ like_shift
    to_means = np.eye(traits * terms, len(at))
    to_means[::terms, -traits:] = like_shift
    information = to_means.T @ for_means @ to_means
    information[-traits:, -traits:] += rest.T @ rest
    return Quadratic(at, np.r_[(score.T @ design).ravel(), spread.sum(axis=0)], information)


def gibbs(
    population: Population, likelihood: Quadratic, n: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """`n` successive draws of the coordinates, and of the scales of the slopes."""
    point, score, information = likelihood
    group, size = population.shrunk_with, len(point) - len(population.traits)
    point, linear = point.copy(), score + information @ point
    members = np.bincount(group.ravel())
    scales, draws = np.full(len(members), 0.3), []
    for _ in range(n):
        prior = np.c_[np.full(len(group), LOC_SD), scales[group]].ravel() ** -2
        root = linalg.cholesky(information[:size, :size] + np.diag(prior), check_finite=False)
        pull = linear[:size] - information[:size, size:] @ point[size:]
        pull += root.T @ rng.standard_normal(size)
        point[:size] = linalg.cho_solve((root, False), pull, check_finite=False)
        for j in range(size, len(point)):
            point[j] = 0
            point[j] = _spread(linear[j] - information[j] @ point, information[j, j], rng)
        if len(members):
            slopes = point[:size].reshape(len(group), -1)[:, 1:]
            scales = _scales(np.bincount(group.ravel(), slopes.ravel() ** 2), members, rng)
        draws.append((point.copy(), scales))
    points, all_scales = map(np.array, zip(*draws, strict=True))
    return points, all_scales


def _spread(linear: float, precision: float, rng: np.random.Generator) -> float:
    precision, most = precision + 1e-9, np.log1p(_MOST_SCALE**2)
    ends = np.clip(linear / precision, 0, most) + np.array([-8, 6]) / precision**0.5
    low, high = np.expm1(ends.clip(0, most)) ** 0.5
    edges = low + (high - low) * _CELLS
    variance = ((edges[1:] + edges[:-1]) / 2) ** 2
    spread = np.log1p(variance)
    scale = _from_cells(edges, spread * (linear - precision * spread / 2) - variance / 2, rng)
    return np.log1p(max(scale, _LEAST_SCALE) ** 2)


def _scales(squares: Array, members: Array, rng: np.random.Generator) -> Array:
    edges = np.log(_LEAST_SCALE) + np.log(_MOST_SCALE / _LEAST_SCALE) * _CELLS
    log = (edges[1:] + edges[:-1]) / 2
    density = np.outer(1 - members, log) - np.outer(squares, np.exp(-2 * log)) / 2
    return np.exp(_from_cells(edges, density - np.exp(2 * log) / 2, rng))


def _from_cells(edges: Array, log_density: Array, rng: np.random.Generator) -> Array:
    cell = (log_density + rng.gumbel(size=log_density.shape)).argmax(axis=-1)
    return edges[cell] + (edges[1] - edges[0]) * rng.random(cell.shape)
