"""Adaptive importance sampling of many small posteriors at once. It needs no compilation."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special
from scipy.special import logsumexp

from ...base.arrays import Array, draw_columns, normalised
from ...model.arms import Arms
from ...model.forward_filter import filter_history
from ...model.history import History
from ...priors.beta import Shapes, beta_log_density
from ...priors.hierarchical import arms_from_traits

_DRAWS = 256
_MOST_STAGES = 30
_FIRST_SPREAD = 2.0
"""On the logit scale, a little wider than a flat prior."""
_LEAST_EFFECTIVE = 100


def log_density_of_logits(
    shapes: Shapes, logits: Float[np.ndarray, "*batch parameter"]
) -> Float[np.ndarray, "*batch"]:
    """Under independent Beta priors."""
    by_parameter = zip(shapes.values(), np.moveaxis(logits, -1, 0), strict=True)
    terms = [beta_log_density(ab, values) - special.betaln(*ab) for ab, values in by_parameter]
    return np.sum(terms, axis=0)


def _n_effective(log_weights: Float[np.ndarray, "batch point"]) -> Float[np.ndarray, " batch"]:
    return 1 / (np.asarray(normalised(log_weights)) ** 2).sum(axis=1)


def resampled_arms(
    shapes: Shapes, history: History, n_draws: int, rng: np.random.Generator
) -> tuple[Arms, Float[np.ndarray, " arm"]] | None:
    """Draws of each arm under Beta priors, and its effective sample size; None if any is small."""
    names = tuple(shapes)

    def log_likelihood(logits: Float[np.ndarray, "arm point parameter"]) -> np.ndarray:
        filtered = filter_history(arms_from_traits(names, logits.T), history)
        return np.asarray(filtered.log_likelihood).T[None]

    log_prior = partial(log_density_of_logits, shapes)
    centre = np.zeros((history.n_arms, len(names)))
    sample = adaptive_sample(
        log_likelihood, log_prior, centre, _FIRST_SPREAD, rng, _LEAST_EFFECTIVE
    )
    log_weights = sample.running_log_likelihood[-1] + log_prior(sample.points) - sample.log_proposal
    n_effective = _n_effective(log_weights)
    if not n_effective.min() >= _LEAST_EFFECTIVE:
        return None
    arm = np.arange(history.n_arms)
    chosen = draw_columns(normalised(log_weights), arm, rng.random((n_draws, history.n_arms)))
    return arms_from_traits(names, np.moveaxis(sample.points[arm, chosen], -1, 0)), n_effective


class ImportanceSample(NamedTuple):
    """For a batch of posteriors."""

    points: Float[np.ndarray, "batch point dimension"]
    log_proposal: Float[np.ndarray, "batch point"]
    """Up to a constant."""
    running_log_likelihood: Float[np.ndarray, "stretch batch point"]

    def log_evidence(
        self, log_prior: Callable[[np.ndarray], Array]
    ) -> Float[np.ndarray, " stretch"]:
        """The self-normalised estimate, summed over the batch."""
        log_weights = log_prior(self.points) - self.log_proposal
        weighted = logsumexp(self.running_log_likelihood + log_weights, axis=2)
        return (weighted - logsumexp(log_weights, axis=1)).sum(axis=1)


class _NormalProposal(NamedTuple):
    centre: Float[np.ndarray, "batch dimension"]
    root: Float[np.ndarray, "batch dimension dimension"]
    """The Cholesky factor of its covariance."""
    n_points: int

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        batch, dimension = self.centre.shape
        noise = rng.standard_normal((batch, self.n_points, dimension))
        return self.centre[:, None] + noise @ self.root.swapaxes(1, 2)

    def log_share(self, points: np.ndarray) -> np.ndarray:
        """Its term in the mixture of all proposals."""
        whitened = (points - self.centre[:, None]) @ np.linalg.inv(self.root).swapaxes(1, 2)
        log_height = np.log(self.n_points) - np.linalg.slogdet(self.root)[1]
        return log_height[:, None] - (whitened**2).sum(axis=-1) / 2


def adaptive_sample(
    running_log_likelihood: Callable[[np.ndarray], np.ndarray],
    log_prior: Callable[[np.ndarray], np.ndarray],
    centre: Float[np.ndarray, "batch dimension"],
    spread: float,
    rng: np.random.Generator,
    least_effective: float = 0,
) -> ImportanceSample:
    """Adaptive multiple importance sampling: each proposal is fitted to all the points so far.

    It goes on for longer while any posterior has fewer than `least_effective` effective points.
    """
    batch, dimension = centre.shape
    root = np.tile(spread * np.eye(dimension), (batch, 1, 1))
    points = np.empty((batch, 0, dimension))
    proposals, likelihoods = [], []
    fewest_stages = 1 + min(2 + dimension, 8)
    for stage in range(1, _MOST_STAGES + 1):
        n_points = 2 * _DRAWS if stage == 1 else _DRAWS
        proposals.append(_NormalProposal(centre, root, n_points))
        new_points = proposals[-1].sample(rng)
        points = np.concatenate([points, new_points], axis=1)
        likelihoods.append(running_log_likelihood(new_points))
        log_proposal = logsumexp([proposal.log_share(points) for proposal in proposals], axis=0)
        of_whole_log = np.hstack([running[-1] for running in likelihoods])
        log_weights = of_whole_log + log_prior(points) - log_proposal
        if stage >= fewest_stages and _n_effective(log_weights).min() >= least_effective:
            break
        # Capping the heaviest keeps a few points from deciding the next proposal.
        cap = np.sort(log_weights, axis=1)[:, -5 * dimension, None]
        weights = np.asarray(normalised(np.minimum(log_weights, cap)))[..., None]
        centre = (weights * points).sum(axis=1)
        deviations = points - centre[:, None]
        covariance = (weights * deviations).swapaxes(1, 2) @ deviations
        # A proposal should be a little wider than its target.
        root = np.linalg.cholesky(1.2 * covariance + 1e-6 * np.eye(dimension))
    return ImportanceSample(points, log_proposal, np.concatenate(likelihoods, axis=2))
