"""The prequential score of a prior: how well it predicts each reading from those before it.

    sum over i <= n of log P(y_i | y_1 .. y_{i-1}) = log P(y_1 .. y_n) = log E_prior[likelihood].

So the score up to any point is the log evidence of the log so far. Each function here returns it at
the end of each *stretch* of the log. It is exact for a finite prior, and otherwise comes from
importance sampling.
"""

from __future__ import annotations

import itertools
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from scipy.special import log_softmax, logsumexp

from ...base.arrays import Array, blocks
from ...base.threads import in_threads
from ...model.arms import Arms, Parameters, transposed
from ...model.chains import NO_READING
from ...model.forward_filter import forward_filter, sequences_of
from ...model.history import History, is_given, of_arms, with_events
from ...priors.beta import BetaPrior, beta_shapes
from ...priors.checked import CheckedPrior
from ...priors.derivatives import arms_share_parameters, nan_gradient
from ...priors.hierarchical import LOC_SD, arms_from_traits
from ..fit import FitError
from ..methods.adaptive_importance import ImportanceSample, adaptive_sample, log_density_of_logits
from ..methods.conjugate import Conjugate
from ..methods.interface import ChainLength, Method
from .predictive import pointwise_log_likelihood
from .smc import evidence_by_smc

_MOST_STRETCHES = 32
_MOST_POINTS = 8192
_DRAWS = 256
_ARM_POINTS_AT_ONCE = 2**14
_REFIT_AT_EIGHTHS = (0, 1, 2, 4, 6)
"""Early readings move a posterior most, so refits are closer together there."""

RunningEvidence: TypeAlias = Float[np.ndarray, " stretch"]


class Stretches:
    """A history whose readings are cut, in order of time, into up to 32 equal stretches."""

    def __init__(self, history: History, rng: np.random.Generator) -> None:
        readings = history.readings
        self.history = history
        self.rng = rng
        self.is_scored = is_scored = ~is_given(history)
        self.n = min(_MOST_STRETCHES, int(is_scored.sum()))
        place_in_round = rng.permutation(history.n_arms)[readings.arm]
        order = np.lexsort((place_in_round, readings.round, readings.episode))
        n_scored_before = (is_scored[order].cumsum() - is_scored[order])[np.argsort(order)]
        self.of_reading = np.minimum(n_scored_before * self.n // is_scored.sum(), self.n - 1)
        n_readings = np.zeros((self.n, history.n_arms), dtype=int)
        np.add.at(n_readings, (self.of_reading, readings.arm), 1)
        self._readings_so_far = n_readings.cumsum(axis=0)

    def running_log_likelihood(
        self, points: Arms, arms: slice | None = None
    ) -> Float[np.ndarray, "stretch arm point"]:
        """For `points` shaped (arm, point), or (1, point) for all arms."""
        arms = arms or slice(0, self.history.n_arms)
        last_step = self._readings_so_far[:, arms] - 1
        running = np.zeros((*last_step.shape, points.n_arms))
        earlier_total: Array | int = 0
        steps_done = 0
        for steps in forward_filter(points, sequences_of(of_arms(self.history, arms))):
            totals = earlier_total + steps.log_marginal.cumsum(axis=0)
            step = last_step - steps_done
            stretch, arm = np.nonzero((step >= 0) & (step < len(totals)))
            running[stretch, arm] = totals[step[stretch, arm], arm]
            earlier_total = totals[-1]
            steps_done += len(totals)
        return running

    def before(self, stretch: int) -> History:
        history = self.history
        kept = np.ones(len(history.acted), dtype=bool)
        kept[history.events.reward != NO_READING] = self.of_reading < stretch
        return with_events(history, history.events.take(kept), history.event_actions[kept])

    def running_at_draws(self, draws: Parameters) -> Float[np.ndarray, "stretch arm point"]:
        """The same for either kind of arm, with `draws` shaped (point, arm)."""
        if isinstance(draws, Arms):
            return self.running_log_likelihood(transposed(draws))
        n_arms, n_points = self.history.n_arms, len(draws.transitions)
        cell = self.of_reading * n_arms + self.history.readings.arm
        sums = [
            np.bincount(cell, np.where(self.is_scored, terms, 0), self.n * n_arms)
            for block in blocks(n_points, _DRAWS // 8)
            for terms in pointwise_log_likelihood(draws[block], self.history)
        ]
        return np.transpose(sums).reshape(self.n, n_arms, n_points).cumsum(axis=0)


def evidence_of_finite_prior(data: Stretches, prior: CheckedPrior) -> RunningEvidence:
    """A sum over the points. A very large support is thinned at random, which costs it a little."""
    assert prior.support
    kept = data.rng.permutation(prior.support.points.n_arms)[:_MOST_POINTS]
    points = prior.support.points[kept][None]
    log_prior = log_softmax(prior.support.log_prior[:, kept], axis=1)
    log_prior = np.broadcast_to(log_prior, (prior.n_arms, len(kept)))

    def of_arms_in(block: slice) -> RunningEvidence:
        log_joint = data.running_log_likelihood(points, block) + log_prior[block]
        return logsumexp(log_joint, axis=2).sum(axis=1)

    parts = in_threads(of_arms_in, blocks(prior.n_arms, _ARM_POINTS_AT_ONCE // len(kept)))
    return np.sum(parts, axis=0)


def evidence_of_own_prior(data: Stretches, method: Method) -> RunningEvidence:
    prior = method.prior
    if prior.support:
        return evidence_of_finite_prior(data, prior)
    if isinstance(method, Conjugate) and not method.diagnoses:
        fits = (method.fit(data.before(stop), data.rng) for stop in range(1, data.n + 1))
        return np.array([np.asarray(fit.log_evidence()).sum() for fit in fits])
    if fault := nan_gradient(prior):
        raise FitError(fault)
    if arms_share_parameters(prior) and (prior.is_own or not prior.state_set):
        return evidence_by_smc(prior, data.history, data.of_reading, data.rng)
    return _evidence_from_refits(data, method)


def _evidence_from_refits(data: Stretches, method: Method) -> RunningEvidence:
    """For independent arms: P(later | earlier) is the posterior mean of the later likelihood.

    It also serves the built-in tabular priors whose arms share parameters, which have too many for
    SMC. An arm then learns from the others only at a refit. That is still a fair forecast of each
    reading, but it scores a little below the evidence.
    """
    prior = method.prior
    evidence_before = np.zeros(data.n + 1)
    refits = sorted({data.n * eighths // 8 for eighths in _REFIT_AT_EIGHTHS})
    if method.prior.state_set:  # Many parameters move far on their first data.
        refits = sorted({*refits, data.n // 32, data.n // 16})
    for first, stop in itertools.pairwise([*refits, data.n]):
        if first == 0 and method.prior.generative:
            draws = method.prior.sample(4 * _DRAWS, data.rng)
        else:
            fit = method.fit(
                prior.reading(data.before(first)), data.rng, ChainLength(2 * _DRAWS, 2, 200)
            )
            draws = fit.thinned(4 * _DRAWS, data.rng)
        running = data.running_at_draws(draws)
        since_refit = running[first:stop] - (running[first - 1] if first else 0)
        by_arm = logsumexp(since_refit, axis=2) - np.log(running.shape[2])
        evidence_before[first + 1 : stop + 1] = evidence_before[first] + by_arm.sum(axis=1)
    return evidence_before[1:]


class TraitSample:
    """Logits of each arm's parameters, which cover both the prior and its posterior.

    The Beta and the hierarchical prior weigh the same points, each in its own way.
    """

    def __init__(self, data: Stretches, flat_prior: BetaPrior) -> None:
        self._data = data
        self._shapes = beta_shapes(flat_prior)
        self._log_beta = partial(log_density_of_logits, self._shapes)

    @cached_property
    def _sample(self) -> ImportanceSample:
        names = tuple(self._shapes)

        def log_likelihood(traits: np.ndarray) -> np.ndarray:
            arms = arms_from_traits(names, np.moveaxis(traits, -1, 0))
            return self._data.running_log_likelihood(arms)

        centre = np.zeros((self._data.history.n_arms, len(names)))
        return adaptive_sample(log_likelihood, self._log_beta, centre, 2.0, self._data.rng)

    def evidence_of_beta(self) -> RunningEvidence:
        return self._sample.log_evidence(self._log_beta)

    def evidence_of_hierarchical(self) -> RunningEvidence:
        """A second importance sample, over the population's means and log scales."""
        traits, log_proposal, running = self._sample
        _, n_points, n_traits = traits.shape
        peaks = running.max(axis=2, keepdims=True)
        likelihood = np.exp(running - peaks).transpose(1, 2, 0)  # (arm, point, stretch)
        # A normal's log density is linear in (x, -x**2 / 2), so one product gives all log weights.
        features = np.concatenate([traits, traits**2 / -2, -log_proposal[..., None]], axis=2)
        features = features.swapaxes(1, 2).astype(np.float32)
        # The points cannot stand for a population that is narrower than their spacing.
        least_scale = 1.6 * n_points ** (-1 / n_traits)

        def log_likelihood(hyperparameters: np.ndarray) -> np.ndarray:
            loc, log_scale = np.split(hyperparameters[0], 2, axis=1)
            precision = np.exp(log_scale).clip(least_scale) ** -2
            natural = np.c_[loc * precision, precision, np.ones(len(loc))].astype(np.float32)
            total = peaks.sum(axis=1)
            for arm_features, arm_likelihood in zip(features, likelihood, strict=True):
                log_weights = natural @ arm_features
                log_weights -= log_weights.max(axis=1, keepdims=True)
                weights = np.exp(log_weights.clip(-80))  # Smaller ones would be slow subnormals.
                mean_likelihood = weights @ arm_likelihood / weights.sum(axis=1, keepdims=True)
                total = total + np.log(mean_likelihood).T
            return total[:, None]

        def log_prior(hyperparameters: np.ndarray) -> np.ndarray:
            loc, log_scale = np.split(hyperparameters, 2, axis=-1)
            half_normal_on_log = log_scale - np.exp(2 * log_scale) / 2
            return (half_normal_on_log - (loc / LOC_SD) ** 2 / 2).sum(axis=-1)

        centre = np.repeat([[0, -0.5]], n_traits, axis=1)
        sample = adaptive_sample(log_likelihood, log_prior, centre, 1.3, self._data.rng)
        return sample.log_evidence(log_prior)
