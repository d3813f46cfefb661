"""How well a prior predicts each reading from those before it, summed up to some points in time.

By the chain rule that sum is the log evidence of the log so far. It is exact for a finite prior,
and otherwise comes from importance sampling.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import betaln, logsumexp

from ..model.arms import Arms, apply
from ..model.arrays import Array, blocks, in_threads
from ..model.filter import forward, sequences_of
from ..model.history import History, from_pulls, of_arms
from ..model.model import Model
from ..model.population import LOC_SD, arms_from
from ..model.priors import BetaPrior, beta_log_density, beta_shapes
from ..model.structure import arms_share_parameters, nan_gradient
from .fit import FitError
from .method import Length, Method
from .smc import log_evidence_by_stretch
from .weighing import normalised

_MOST_POINTS, _DRAWS = 8192, 256


class Stretches:
    """A history whose readings are cut, in order of time, into up to 32 equal stretches."""

    def __init__(self, history: History, rng: np.random.Generator) -> None:
        readings, self.history, self.rng = history.readings, history, rng
        self.n = min(32, len(readings.arm))
        order = np.lexsort(
            (rng.permutation(history.n_arms)[readings.arm], readings.round, readings.episode)
        )
        self.stretch = np.argsort(order) * self.n // len(order)
        counts = np.zeros((self.n, history.n_arms), dtype=int)
        np.add.at(counts, (self.stretch, readings.arm), 1)
        self._read = counts.cumsum(axis=0)

    def running(self, points: Arms, arms: slice | None = None) -> Array:
        """The log likelihood so far by (stretch, arm, point), for `points` by (arm or 1, point)."""
        arms = arms or slice(0, self.history.n_arms)
        read, size = self._read[:, arms], points.n_arms
        found, total, done = np.zeros((*read.shape, size)), 0, 0
        for steps in forward(points, sequences_of(of_arms(self.history, arms))):
            running = total + steps.log_chance.cumsum(axis=0)
            stretch, arm = np.nonzero((done < read) & (read <= done + len(running)))
            found[stretch, arm] = running[read[stretch, arm] - done - 1, arm]
            total, done = running[-1], done + len(running)
        return found

    def before(self, stretch: int) -> History:
        history = self.history
        kept = np.ones(len(history.acted), dtype=bool)
        kept[history.events.reward >= 0] = self.stretch < stretch
        events, acted = history.events.take(kept), history.acted[kept]
        return from_pulls(events, history.shape, history.elapsed, history.arm_names, acted)


def of_finite(data: Stretches, model: Model) -> Array:
    """A very large support is thinned at random, which costs it a little."""
    assert model.support
    kept = data.rng.permutation(model.support.points.n_arms)[:_MOST_POINTS]
    points, log_prior = model.support.points[kept][None], model.support.log_prior[:, kept]
    log_prior = np.broadcast_to(
        log_prior - logsumexp(log_prior, 1, keepdims=True), (model.n_arms, len(kept))
    )

    def some(arms: slice) -> Array:
        return logsumexp(data.running(points, arms) + log_prior[arms], axis=2).sum(axis=1)

    return sum(in_threads(some, blocks(model.n_arms, 2**14 // len(kept))))


def of_own_prior(data: Stretches, method: Method) -> Array:
    if method.model.support:
        return of_finite(data, method.model)
    if fault := nan_gradient(method.model):
        raise FitError(fault)
    if arms_share_parameters(method.model):
        return log_evidence_by_stretch(method.model, data.history, data.stretch, data.rng)
    return _of_refits(data, method)


def _of_refits(data: Stretches, method: Method) -> Array:
    """For independent arms: refit a few times, and in between reweigh each arm's draws."""
    found, model = np.zeros(data.n + 1), method.model
    starts = sorted({data.n * eighths // 8 for eighths in (0, 1, 2, 4, 6)})
    for first, last in zip(starts, [*starts[1:], data.n], strict=True):
        if first == 0 and model.generative:
            draws = model.sample(4 * _DRAWS, data.rng)
        else:
            fit = method.fit(data.before(first), data.rng, Length(2 * _DRAWS, 2, 200))
            draws = fit.spaced(4 * _DRAWS, data.rng)
        running = data.running(apply(np.transpose, draws))
        since = running[first:last] - (running[first - 1] if first else 0)
        each = logsumexp(since, axis=2) - np.log(len(draws.p01))
        found[first + 1 : last + 1] = found[first] + each.sum(axis=1)
    return found[1:]


class Cloud:
    """Points that cover both the prior and each arm's posterior. Smooth priors reweigh them."""

    def __init__(self, data: Stretches, flat: BetaPrior) -> None:
        self._data, self._shapes = data, beta_shapes(flat)

    @cached_property
    def _points(self) -> tuple[Array, Array, Array]:
        names, data = tuple(self._shapes), self._data

        def running(traits: Array) -> Array:
            return data.running(arms_from(names, np.moveaxis(traits, -1, 0)))

        centre = np.zeros((data.history.n_arms, len(names)))
        return _adapted(running, self._log_beta, centre, 2.0, data.rng)

    def _log_beta(self, traits: Array) -> Array:
        each = zip(self._shapes.values(), np.moveaxis(traits, -1, 0), strict=True)
        return sum(beta_log_density(shapes, x) - betaln(*shapes) for shapes, x in each)

    def of_beta(self) -> Array:
        traits, log_proposal, running = self._points
        weights = self._log_beta(traits) - log_proposal
        return (logsumexp(running + weights, axis=2) - logsumexp(weights, axis=1)).sum(axis=1)

    def of_hierarchical(self) -> Array:
        """The same again over the population's means and log scales."""
        traits, log_proposal, running = self._points
        size, peaks = traits.shape[-1], running.max(axis=2, keepdims=True)
        likelihood = np.exp(running - peaks).transpose(1, 2, 0)
        features = np.concatenate([traits, traits**2 / -2, -log_proposal[..., None]], axis=2)
        features = features.swapaxes(1, 2).astype(np.float32)
        # The points cannot stand for a population that is narrower than their spacing.
        finest = 1.6 * traits.shape[1] ** (-1 / size)

        def given(shared: Array) -> Array:
            loc, precision = shared[0, :, :size], np.exp(shared[0, :, size:]).clip(finest) ** -2
            natural = np.c_[loc * precision, precision, np.ones(len(loc))].astype(np.float32)
            total = peaks.sum(axis=1)
            for x, mine in zip(features, likelihood, strict=True):
                log = natural @ x
                weights = np.exp((log - log.max(axis=1, keepdims=True)).clip(-80))
                total = total + np.log(weights @ mine / weights.sum(axis=1, keepdims=True)).T
            return total[:, None]

        def log_prior(shared: Array) -> Array:
            loc, log_scale = shared[..., :size], shared[..., size:]
            return (log_scale - np.exp(2 * log_scale) / 2 - (loc / LOC_SD) ** 2 / 2).sum(axis=-1)

        centre = np.repeat([[0, -0.5]], size, axis=1)
        shared, log_proposal, running = _adapted(given, log_prior, centre, 1.3, self._data.rng)
        weights = log_prior(shared) - log_proposal
        return logsumexp(running + weights, axis=2)[:, 0] - logsumexp(weights)


def _adapted(
    running: Callable[[Array], Array],
    log_prior: Callable[[Array], Array],
    centre: Array,
    spread: float,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """Adaptive multiple importance sampling, for a batch of posteriors.

    Each normal proposal is fitted to all the weighted points so far. Returns the points, the log
    density of the proposals' mixture up to a constant, and `running` at the points.
    """
    batch, size = centre.shape
    root, proposals = np.tile(spread * np.eye(size), (batch, 1, 1)), []
    points, found = np.empty((batch, 0, size)), []
    for n in (2 * _DRAWS, *[_DRAWS] * min(2 + size, 8)):
        new = centre[:, None] + rng.standard_normal((batch, n, size)) @ root.swapaxes(1, 2)
        proposals.append((np.log(n) - np.linalg.slogdet(root)[1], centre, np.linalg.inv(root)))
        points = np.concatenate([points, new], axis=1)
        found.append(running(new))
        each = [
            log[:, None] - (((points - at[:, None]) @ inverse.swapaxes(1, 2)) ** 2).sum(-1) / 2
            for log, at, inverse in proposals
        ]
        log_proposal = logsumexp(each, axis=0)
        log_weight = np.hstack([x[-1] for x in found]) + log_prior(points) - log_proposal
        # Capping the heaviest keeps a few points from deciding the next proposal.
        cap = np.sort(log_weight, axis=1)[:, -5 * size, None]
        weights = normalised(np.minimum(log_weight, cap))[..., None]
        centre = (weights * points).sum(axis=1)
        away = points - centre[:, None]
        root = np.linalg.cholesky(
            1.2 * (weights * away).swapaxes(1, 2) @ away + 1e-6 * np.eye(size)
        )
    return points, log_proposal, np.concatenate(found, axis=2)
