"""Each arm's traits integrated out, given the population, by importance sampling.

An arm keeps a normal stand-in for its likelihood. That times the population's density is the
proposal, so it follows the population as that moves, and suits arms with any amount of data.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from ..model.arms import Arms
from ..model.arrays import Array, blocks, pad
from ..model.likelihood import Data, log_terms
from ..model.population import arms_from

_DRAWS_AT_ONCE = 8


class Integrals(NamedTuple):
    """By arm: log P(data | population), and its slope and curvature in the arm's own mean."""

    log_evidence: Array
    score: Array
    curvature: Array


def standard_points(arms: int, n: int, traits: int, rng: np.random.Generator) -> Array:
    """For each of some `arms`, `n` normal points with exactly the right mean and covariance."""
    half = np.linalg.qr(rng.standard_normal((arms, n // 2, traits)))[0]
    half *= rng.choice([-1, 1], (arms, 1, traits))
    return np.concatenate([half, -half], axis=1) * np.sqrt(n / 2)


class Block:
    """Some arms. The log of a stand-in is `linear . x - x . precision . x / 2`."""

    def __init__(self, names: tuple[str, ...], arms: slice, trials: Data, points: Array) -> None:
        n, traits = arms.stop - arms.start, len(names)
        self.arms, self._names, self._trials, self._points = arms, names, trials, points[:n]
        self._width = len(points)
        self._precision, self._linear = np.zeros((n, traits, traits)), np.zeros((n, traits))

    def _proposal(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Its centre, and a root R of its covariance R'R. `mean` is shaped (arm, ..., trait)."""
        more = (1,) * (mean.ndim - 2)
        precision, linear = (
            x.reshape(len(x), *more, *x.shape[1:]) for x in (self._precision, self._linear)
        )
        precision = precision + np.eye(mean.shape[-1]) / variance[..., None]
        root = np.linalg.inv(np.linalg.cholesky(precision))
        whitened = root @ (linear + mean / variance)[..., None]
        return (root * whitened).sum(axis=-2), root

    def _log_likelihood(self, traits: Array, slopes: bool) -> Array:
        """One arm's terms fit single precision, which is three times as fast."""
        padded = pad(traits.astype(np.float32).clip(-12, 12), self._width)
        found = _evaluate(self._names, self._trials, padded, slopes)
        return jax.tree.map(lambda x: np.asarray(x, float)[: len(traits)], found)

    def _stand_in(self, traits: Array) -> tuple[Array, Array]:
        """Its log and the slope of that, at points shaped (arm, point, trait)."""
        pull = traits @ self._precision
        log = (traits * (self._linear[:, None] - pull / 2)).sum(axis=-1)
        return log, self._linear[:, None] - pull

    def integrate(self, mean: Array, variance: Array, adapt: bool = True) -> Integrals:
        """The moments come from Stein's identity, so only the stand-in's error is sampled."""
        centre, root = self._proposal(mean, variance)
        away = self._points @ root
        traits, covariance = centre[:, None] + away, root.swapaxes(1, 2) @ root
        log_likelihood, slope = self._log_likelihood(traits, slopes=True)
        log_weight = log_likelihood - ((traits - mean[:, None]) ** 2 / variance).sum(axis=-1) / 2
        log_weight += (self._points**2).sum(axis=-1) / 2
        total = logsumexp(log_weight, axis=1)
        error = np.exp(log_weight - total[:, None])[..., None] * (slope - self._stand_in(traits)[1])
        shift = (covariance @ error.sum(axis=1)[..., None])[..., 0]
        spread = covariance + _symmetric(covariance @ error.swapaxes(1, 2) @ away)
        spread -= shift[:, None] * shift[..., None]
        if adapt:
            self._adapt(centre, root, slope)
        volume = np.log(np.diagonal(root, axis1=1, axis2=2) / np.sqrt(variance)).sum(axis=1)
        curvature = (np.diag(variance) - spread) / np.outer(variance, variance)
        return Integrals(
            total + volume - np.log(away.shape[1]), (centre + shift - mean) / variance, curvature
        )

    def _adapt(self, centre: Array, root: Array, slope: Array) -> None:
        """Move the stand-in most of the way to the log likelihood's mean slope and curvature."""
        curvature = np.linalg.solve(root, self._points.swapaxes(1, 2) @ slope) / -slope.shape[1]
        values, vectors = np.linalg.eigh(_symmetric(curvature))
        precision = (vectors * values.clip(0)[:, None]) @ vectors.swapaxes(1, 2)
        linear = slope.mean(axis=1) + (precision @ centre[..., None])[..., 0]
        self._precision += 0.7 * (precision - self._precision)
        self._linear += 0.7 * (linear - self._linear)

    def sample(self, means: Array, variances: Array, seed: int) -> Arms:
        """For each draw of the population, one of a few candidates, picked by its weight.

        `means` is shaped (arm, draw, trait), and `variances` (draw, trait).
        """
        rng, found = np.random.default_rng(seed), np.empty(means.shape)
        for some in blocks(len(variances), size := _DRAWS_AT_ONCE):
            draws = pad(np.arange(some.start, some.stop), size)
            centre, root = self._proposal(means[:, draws], variances[draws])
            noise = rng.standard_normal(
                (len(means), size, self._points.shape[1] // size, means.shape[-1])
            )
            traits = centre[:, :, None] + noise @ root
            flat = traits.reshape(self._points.shape)
            weight = self._log_likelihood(flat, slopes=False) - self._stand_in(flat)[0]
            weight = (weight + rng.gumbel(size=weight.shape)).reshape(noise.shape[:-1])
            best = weight.argmax(axis=-1)[..., None, None]
            found[:, draws] = np.take_along_axis(traits, best, axis=2)[:, :, 0]
        return arms_from(self._names, found.T)


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.swapaxes(1, 2)) / 2


@partial(jax.jit, static_argnums=(0, 3))
def _evaluate(names: tuple[str, ...], trials: Data, traits: Array, slopes: bool) -> Array:
    """The log likelihood at points shaped (arm, point, trait), and perhaps its slopes."""

    def by_arm(traits: Array) -> Array:
        terms = log_terms(arms_from(names, jnp.moveaxis(traits, -1, 0)), trials)
        return jax.ops.segment_sum(terms, trials.arm, len(traits))

    value, backward = jax.vjp(by_arm, traits)
    return (value, *backward(1 + 0 * value)) if slopes else value
