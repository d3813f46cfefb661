"""Weights that allow for a shock that all arms share in a round, such as a dry spell.

The shock is a hidden AR(1) process u_t of unit variance, which shifts every reading's log odds:

    logit P(good reading) = logit (the arm's own prediction) + sd * u_t.

Its strength sd, which may be 0, and its autocorrelation are learned with it, so the *shock state*
is a triple of those on a grid. Each reading is judged against the shock that the other readings of
its round show. This is an approximation, for ranking arms; it is no part of any posterior.
"""

from __future__ import annotations

import itertools

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from ...base.arrays import Array, namespace, normalised
from ...model.arms import Arms
from ...model.belief import condition
from ...model.drift import with_odds_times
from ...model.entry import belief_at_entry, good_share_of_entries
from ...model.history import History, rounds_played, times_of
from ...model.memory import belief_from, memory_before_readings, shows_reading

_SHOCK_VALUES = np.linspace(-2.4, 2.4, 9)
_REGIMES = [(0, 0.5), *itertools.product((1, 2, 4), (0.6, 0.9))]
"""Pairs of a strength and an autocorrelation."""
_TINY = 1e-12
_LEAST_PREDICTION = 1e-4
"""So that one arm's surprise cannot decide the shock."""


def _ar1_transitions(autocorrelation: float) -> Array:
    innovation = _SHOCK_VALUES - autocorrelation * _SHOCK_VALUES[:, None]
    return normalised(-(innovation**2) / (2 - 2 * autocorrelation**2))


SHOCK_TRANSITIONS = linalg.block_diag(*(_ar1_transitions(rho) for _, rho in _REGIMES))
_SHIFTS = [sd * value for sd, _ in _REGIMES for value in _SHOCK_VALUES]
_ODDS_FACTORS = np.exp(np.outer([-1, 1], _SHIFTS))
"""What each shock state does to the odds of a bad reading, and of a good one."""


def adjust_for_shock(
    likelihood: Float[Array, "arm *run point"],
    log_joint: Float[Array, "arm *run point"],
    reading: Int[Array, "arm ..."],
    shock: Float[Array, "*run shock_state"],
) -> tuple[Array, Array]:
    """One round's likelihoods under the shock, and the shock's distribution given that round.

    An arm without a reading has a likelihood of 1, which no shock changes.
    """
    xp = namespace(likelihood)
    predicted = (normalised(log_joint) * likelihood).sum(axis=-1, keepdims=True)
    predicted = predicted.clip(_LEAST_PREDICTION, 1 - _TINY)
    given_shock = with_odds_times(predicted, xp.asarray(_ODDS_FACTORS)[reading])
    shock = normalised(xp.log(shock + _TINY) + xp.log(given_shock).sum(axis=0))
    # Leave one out: P(a reading | the others) is the harmonic posterior mean of P(it | shock).
    given_others = (1 / (shock / given_shock).sum(axis=-1, keepdims=True)).clip(max=1 - _TINY)
    odds_factor = given_others / (1 - given_others) * (1 - predicted) / predicted
    return with_odds_times(likelihood, odds_factor), shock


def weigh_under_common_shock(
    points: Arms, log_prior: Array, history: History
) -> tuple[Float[Array, "arm point"], Float[Array, " shock_state"]]:
    """The log weights after a history, and the shock of the round that follows."""
    readings = history.readings
    memory = memory_before_readings(history)
    log_joint = log_prior + np.zeros((history.n_arms, 1))
    filtered = np.zeros(log_joint.shape)
    shock = normalised(-np.tile(_SHOCK_VALUES**2, len(_REGIMES)) / 2)
    shock_time = 0

    time_of_reading = times_of(readings, history)
    by_time = np.argsort(time_of_reading, kind="stable")
    times, starts = np.unique(time_of_reading[by_time], return_index=True)
    shares = good_share_of_entries(history, times)
    by_round = np.split(by_time, starts[1:])
    for time, share, entries in zip(times.tolist(), shares, by_round, strict=False):
        arm = readings.arm[entries]
        reading = readings.reward[entries]
        known = memory.take(entries[:, None])
        belief = belief_from(points, known, at_last_reading=filtered[arm])
        is_given = shows_reading(known)
        belief = np.where(is_given, belief_at_entry(points, share), belief)
        filtered[arm], likelihood = condition(points, belief, reading[:, None])
        likelihood = np.where(is_given, 1, likelihood)
        shock = shock @ np.linalg.matrix_power(SHOCK_TRANSITIONS, time - shock_time)
        shock_time = time
        likelihood, shock = adjust_for_shock(likelihood, log_joint[arm], reading, shock)
        with np.errstate(divide="ignore"):
            log_joint[arm] += np.log(likelihood)
    rounds_since = rounds_played(history) - shock_time
    return log_joint, shock @ np.linalg.matrix_power(SHOCK_TRANSITIONS, rounds_since)
