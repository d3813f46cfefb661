"""Each arm's traits x integrated out, given the population, by importance sampling:

    evidence(m, V) = integral L(x) Normal(x | m, V) dx,

for the arm's likelihood L, its mean m and the covariance V. Its derivatives in m follow
from the posterior moments of x:

    score = V^-1 (E[x] - m),        curvature = V^-1 (V - Cov[x]) V^-1.

An arm keeps a Gaussian *surrogate* for L. That times the population's density is the proposal, so
it follows the population as that moves, and suits arms with any amount of data.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from ....base.arrays import Array, PyTree, blocks, pad
from ....model.arms import Arms
from ....model.drift import Panel, filter_panel
from ....model.likelihood import Readings, log_likelihood_terms
from ....priors.hierarchical import arms_from_traits

_DRAWS_AT_ONCE = 8
"""They share out the 32 or 96 points that are compiled, which leaves 4 or 12 candidates each."""
_LARGEST_LOGIT = 12
"""Beyond this, single precision cannot tell a probability from 1."""
_ADAPTATION_RATE = 0.7
"""Below 1, so that the noise of one fit to a few points does not make the proposal swing."""


class ArmIntegrals(NamedTuple):
    log_evidence: Float[np.ndarray, " arm"]
    score: Float[np.ndarray, "arm trait"]
    curvature: Float[np.ndarray, "arm trait trait"]
    """Minus the second derivative."""
    trend_score: Float[np.ndarray, "block round"]
    """Summed over the arms of each block. Without drift it has no rounds."""


def standard_points(
    n_arms: int, n_points: int, n_traits: int, rng: np.random.Generator
) -> Float[np.ndarray, "arm point trait"]:
    """Antithetic normal points, with a sample mean of exactly 0 and covariance of exactly I."""
    orthonormal = np.linalg.qr(rng.standard_normal((n_arms, n_points // 2, n_traits)))[0]
    orthonormal *= rng.choice([-1, 1], (n_arms, 1, n_traits))
    return np.concatenate([orthonormal, -orthonormal], axis=1) * np.sqrt(n_points / 2)


class ArmBlock:
    """Some arms. The log of each one's surrogate is `linear . x - x . precision . x / 2`."""

    def __init__(
        self, traits: tuple[str, ...], arms: slice, readings: Readings, noise: np.ndarray
    ) -> None:
        """`noise` is from `standard_points`, for as many arms as `readings` is padded to."""
        n_arms = arms.stop - arms.start
        self.arms = arms
        self._traits = traits
        self._readings = readings
        self._noise = noise[:n_arms]
        self._width = len(noise)
        self._precision = np.zeros((n_arms, len(traits), len(traits)))
        self._linear = np.zeros((n_arms, len(traits)))

    def _proposal(
        self,
        mean: Float[np.ndarray, "arm *draw trait"],
        population_precision: Float[np.ndarray, "*draw trait trait"],
    ) -> tuple[np.ndarray, np.ndarray]:
        """The centre of surrogate times population, and a root R of its covariance R'R."""
        draw_axes = tuple(range(1, mean.ndim - 1))
        precision = np.expand_dims(self._precision, draw_axes) + population_precision
        linear = np.expand_dims(self._linear, draw_axes)
        linear = linear + (population_precision @ mean[..., None])[..., 0]
        root = np.linalg.inv(np.linalg.cholesky(precision))
        return (root * (root @ linear[..., None])).sum(axis=-2), root

    def _log_likelihood(
        self,
        x: Float[np.ndarray, "arm point trait"],
        trend: Float[np.ndarray, "round point"],
        with_slope: bool,
    ) -> PyTree:
        """At the points `x`, in single precision, which suits one arm and is thrice as fast."""
        padded = pad(x.astype(np.float32).clip(-_LARGEST_LOGIT, _LARGEST_LOGIT), self._width)
        if isinstance(self._readings, Panel):
            trend = pad(trend, len(self._readings.reading))
        arguments = self._readings, padded, trend.astype(np.float32)
        results = _evaluate(self._traits, *arguments, with_slope)
        return jax.tree.map(lambda values: np.asarray(values)[: len(x)], results)

    def _surrogate(self, x: Float[np.ndarray, "arm point trait"]) -> tuple[np.ndarray, np.ndarray]:
        """The log of each arm's surrogate likelihood at the points `x`, and its gradient in x."""
        scaled = x @ self._precision
        linear = self._linear[:, None]
        return (x * (linear - scaled / 2)).sum(axis=-1), linear - scaled

    def _log_weight(
        self,
        log_likelihood: Float[np.ndarray, "arm point"],
        from_mean: Float[np.ndarray, "arm point trait"],
        population_precision: Float[np.ndarray, "trait trait"],
        root: Float[np.ndarray, "arm trait trait"],
    ) -> Float[np.ndarray, "arm point"]:
        """log(likelihood * population / proposal / points). The weights sum to the evidence."""
        log_population = np.linalg.slogdet(population_precision)[1] / 2
        log_population -= (from_mean @ population_precision * from_mean).sum(axis=-1) / 2
        log_volume = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        log_proposal = -log_volume - (self._noise**2).sum(axis=-1) / 2
        return log_likelihood + log_population - log_proposal - np.log(from_mean.shape[1])

    def log_evidence(
        self,
        mean: Float[np.ndarray, "arm trait"],
        population_covariance: Float[np.ndarray, "trait trait"],
        trend: Float[np.ndarray, " round"],
    ) -> Float[np.ndarray, " arm"]:
        """Each arm's log evidence, without the derivatives that are most of `integrate`'s cost."""
        precision = np.linalg.inv(population_covariance)
        centre, root = self._proposal(mean, precision)
        x = centre[:, None] + self._noise @ root
        trend_by_point = trend[:, None].repeat(x.shape[1], axis=1)
        log_likelihood = self._log_likelihood(x, trend_by_point, with_slope=False)
        log_weight = self._log_weight(log_likelihood, x - mean[:, None], precision, root)
        return logsumexp(log_weight, axis=1)

    def integrate(
        self,
        mean: Float[np.ndarray, "arm trait"],
        population_covariance: Float[np.ndarray, "trait trait"],
        trend: Float[np.ndarray, " round"],
        adapt: bool = True,
    ) -> ArmIntegrals:
        precision = np.linalg.inv(population_covariance)
        centre, root = self._proposal(mean, precision)
        covariance = root.swapaxes(1, 2) @ root
        deviation = self._noise @ root
        x = centre[:, None] + deviation
        trend_by_point = trend[:, None].repeat(x.shape[1], axis=1)
        log_likelihood, slope, trend_slope = self._log_likelihood(
            x, trend_by_point, with_slope=True
        )

        log_weight = self._log_weight(log_likelihood, x - mean[:, None], precision, root)
        log_evidence = logsumexp(log_weight, axis=1)
        weight = np.exp(log_weight - log_evidence[:, None])

        # Stein's identity, with C the proposal's covariance and g the surrogate's error in slope:
        #   E[x - centre] = C E[g],    E[(x - centre)(x - centre)'] = C + C E[g (x - centre)'].
        # So only that error is sampled, and a Gaussian likelihood gives exact moments.
        weighted_error = weight[..., None] * (slope - self._surrogate(x)[1])
        shift = (covariance @ weighted_error.sum(axis=1)[..., None])[..., 0]
        correction = _symmetric(covariance @ weighted_error.swapaxes(1, 2) @ deviation)
        posterior_covariance = covariance + correction - shift[:, None] * shift[..., None]

        if adapt:
            self._adapt(centre, root, slope)
        return ArmIntegrals(
            log_evidence=log_evidence,
            score=(centre + shift - mean) @ precision,
            curvature=precision - precision @ posterior_covariance @ precision,
            trend_score=np.tensordot(weight.astype(np.float32), trend_slope)[None, : len(trend)],
        )

    def _adapt(self, centre: np.ndarray, root: np.ndarray, slope: np.ndarray) -> None:
        """Move the surrogate most of the way to the log likelihood's mean slope and curvature.

        The curvature is minus the regression of the slopes on the points, kept positive.
        """
        curvature = np.linalg.solve(root, self._noise.swapaxes(1, 2) @ slope) / -slope.shape[1]
        eigenvalues, eigenvectors = np.linalg.eigh(_symmetric(curvature))
        precision = (eigenvectors * eigenvalues.clip(0)[:, None]) @ eigenvectors.swapaxes(1, 2)
        linear = slope.mean(axis=1) + (precision @ centre[..., None])[..., 0]
        self._precision += _ADAPTATION_RATE * (precision - self._precision)
        self._linear += _ADAPTATION_RATE * (linear - self._linear)

    def sample(
        self,
        means: Float[np.ndarray, "arm draw trait"],
        covariances: Float[np.ndarray, "draw trait trait"],
        trends: Float[np.ndarray, "draw round"],
        seed: int,
    ) -> Arms:
        """For each draw of the population, one of a few candidates, picked by its weight."""
        rng = np.random.default_rng(seed)
        n_arms, n_points, n_traits = self._noise.shape
        # The candidates of several draws fill one array of the shape that is compiled already.
        shape = n_arms, _DRAWS_AT_ONCE, n_points // _DRAWS_AT_ONCE
        chosen = np.empty(means.shape)
        precisions = np.linalg.inv(covariances)
        for block in blocks(len(precisions), _DRAWS_AT_ONCE):
            draws = pad(np.arange(block.start, block.stop), _DRAWS_AT_ONCE)
            centre, root = self._proposal(means[:, draws], precisions[draws])
            candidates = centre[:, :, None] + rng.standard_normal((*shape, n_traits)) @ root
            x = candidates.reshape(self._noise.shape)
            trend = trends[draws].T.repeat(shape[-1], axis=1)
            log_weight = self._log_likelihood(x, trend, with_slope=False) - self._surrogate(x)[0]
            # The largest log weight plus Gumbel noise is a draw in proportion to the weights.
            best = (log_weight + rng.gumbel(size=log_weight.shape)).reshape(shape).argmax(axis=-1)
            chosen[:, draws] = np.take_along_axis(candidates, best[..., None, None], axis=2)[
                :, :, 0
            ]
        return arms_from_traits(self._traits, chosen.T)


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.swapaxes(1, 2)) / 2


@partial(jax.jit, static_argnums=(0, 4))
def _evaluate(
    traits: tuple[str, ...],
    readings: Readings,
    x: Float[Array, "arm point trait"],
    trend: Float[Array, "round point"],
    with_slope: bool,
) -> PyTree:
    """The log likelihood by (arm, point), and perhaps its slopes in x and in the trend."""

    def log_likelihood(x: Array, trend: Float[Array, "arm point round"]) -> Array:
        arms = arms_from_traits(traits, jnp.moveaxis(x, -1, 0))
        if isinstance(readings, Panel):
            return filter_panel(arms, jnp.moveaxis(trend, -1, 0), readings).log_marginal.sum(axis=0)
        return jax.ops.segment_sum(log_likelihood_terms(arms, readings), readings.arm, len(x))

    trend_by_arm = jnp.broadcast_to(trend.T, (len(x), *trend.T.shape))
    value, pull_back = jax.vjp(log_likelihood, x, trend_by_arm)
    return (value, *pull_back(jnp.ones_like(value))) if with_slope else value
