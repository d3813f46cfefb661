"""Where arms start under `entry="given"`, which takes it from the log's first readings.

A first reading has no term in the likelihood. If readings are exact, it is also the state. If they
err, Bayes' rule gives the state, from the chance e that an arm enters good. That follows from the
share q of the first readings so far that were good, since

    q = e (1 - false_bad) + (1 - e) false_good.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float
from scipy import special

from ..base.arrays import Array, Floats
from .arms import Arms, DriftingArms, error_rates, parameters, unchecked, with_drift
from .history import History, first_readings, opens_story

_LEAST_ENTRY_CHANCE = 0.005
"""The share is itself an estimate, so no first reading is ever certain to be wrong."""
_CONCENTRATIONS = np.geomspace(0.1, 1000, 17)
"""From arms that each always start in a state of their own, to arms that are alike."""


def smoothed_share(n_good: Array, n_read: Array) -> Array:
    """The posterior mean under Jeffreys's prior."""
    return (n_good + 0.5) / (n_read + 1)


def good_share_of_entries(history: History, times: np.ndarray) -> Float[np.ndarray, " *time"]:
    """q at some times. It counts those rounds too, but no later one, so a learner can follow it."""
    entry_times, is_good = first_readings(history)
    n_read = np.searchsorted(entry_times, times, side="right")
    return np.asarray(smoothed_share(np.r_[0, is_good.cumsum()][n_read], n_read))


def belief_at_entry(arms: Arms, good_share: Array) -> Floats:
    """e, which is P(good) before a first reading."""
    false_good, false_bad = error_rates(arms)
    chance = (good_share - false_good) / (1 - false_good - false_bad)
    return chance.clip(_LEAST_ENTRY_CHANCE, 1 - _LEAST_ENTRY_CHANCE)


def start_of_episodes(history: History, n_states: int) -> Float[np.ndarray, "arm state"]:
    """The parameters of a Dirichlet distribution for how each arm starts its next episode.

    They are the arm's own first readings, plus c times the shares among all arms. The concentration
    c maximises their Dirichlet-multinomial likelihood.
    """
    first = history.readings.take(opens_story(history.readings))
    if (first.round == 0).any():  # A later first reading has had time to move.
        first = first.take(first.round == 0)
    counts = np.zeros((history.n_arms, n_states))
    np.add.at(counts, (first.arm, first.reward), 1)
    shares = (counts.sum(axis=0) + 1 / n_states) / (counts.sum() + 1)

    def log_likelihood(concentration: float) -> float:
        prior = concentration * shares
        of_states = special.gammaln(prior + counts) - special.gammaln(prior)
        of_totals = special.gammaln(concentration + counts.sum(axis=1))
        return of_states.sum() - (of_totals - special.gammaln(concentration)).sum()

    if counts.sum(axis=1).max() <= 1:  # One episode cannot tell; this splits the difference.
        return counts + shares
    return counts + max(_CONCENTRATIONS, key=log_likelihood) * shares


def with_observed_start(arms: Arms, history: History, rng: np.random.Generator | None) -> Arms:
    """Arms whose `initial` is what the log's first readings show.

    It is a draw, or without `rng` the mean. For parameters shaped (*draw, arm).
    """
    bad, good = start_of_episodes(history, n_states=2).T
    share = good / (bad + good) if rng is None else rng.beta(good, bad, arms.p01.shape)
    initial = belief_at_entry(arms, share) if arms.noisy else share
    started = unchecked(**parameters(arms) | {"initial": np.broadcast_to(initial, arms.p01.shape)})
    return with_drift(started, arms.drift) if isinstance(arms, DriftingArms) else started
