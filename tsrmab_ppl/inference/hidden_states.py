"""The hidden states given all the readings, by backward filtering and a forward pass.

With beta_t(s) = P(the readings from round t on | state s in round t), the states given the data are
again a Markov chain:

    P(good next | s, data) = p beta(good) / (p beta(good) + (1 - p) beta(bad)),

for the next round's beta, and the chance p of that move before the data. Running this chain forward
gives the marginals, or draws whole paths. With `entry="given"`, an arm has no state before its
first reading.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.arrays import CACHE_ENTRIES, Array, Floats, blocks
from ..base.checks import check_cells
from ..model.arms import Arms, active_chain, initial_belief, transposed
from ..model.belief import bayes_rule, emission, predict, predict_ahead
from ..model.chains import NO_READING
from ..model.drift import in_round
from ..model.entry import belief_at_entry, good_share_of_entries
from ..model.forward_filter import needs_filter
from ..model.history import (
    History,
    is_given,
    of_arms,
    readings_differ_from_pulls,
    rounds_played,
    times_of,
)
from ..model.memory import UNREAD, Memory, belief_from

_NEGLIGIBLE_WEIGHT = 1e-14
_CELLS_AT_ONCE = 2**22


class _PosteriorChain(NamedTuple):
    first: Float[Array, "episode arm point"]
    """P(good in the first round | data)."""
    moves: Float[Array, "round state episode arm point"]
    """P(good in the next round | state, data)."""


def _posterior_chain(points: Arms, history: History) -> _PosteriorChain:
    """The backward pass, for `points` shaped (arm, point)."""
    episodes, rounds, n_arms = history.shape
    check_cells("the passes over an arm's hidden states", 2 * episodes, rounds, points.p01.size)
    events = history.events
    cells = events.round, events.episode, events.arm, 0
    reading = np.full((rounds, episodes, n_arms, 1), NO_READING)
    reading[cells] = events.reward
    action = np.zeros(reading.shape, dtype=np.int8)
    action[cells] = history.event_actions
    readings = history.readings.take(is_given(history))
    given = np.zeros(reading.shape, dtype=bool)
    given[readings.round, readings.episode, readings.arm] = True
    # In an unfinished episode, the rounds still to come have the present parameters.
    times = (
        np.arange(episodes * rounds)
        .reshape(episodes, rounds, 1)
        .clip(max=rounds_played(history) - 1)
    )

    def chains_in(t: int) -> Arms:
        return in_round(points, times[:, t])

    def entering(t: int, p_good: Array) -> Array:
        """The state at a given reading does not depend on what came before."""
        if t == rounds:
            return p_good
        share = good_share_of_entries(history, times[:, t, :, None])
        return np.where(given[t], belief_at_entry(points, share), p_good)

    beta: Array = np.ones((2, episodes, *points.p01.shape))
    moves = np.empty((rounds, *beta.shape))
    for t in reversed(range(rounds)):
        chains = chains_in(t)
        after_bad, after_good = active_chain(chains, action[t])
        from_bad = np.where(action[t], after_bad, chains.p01)
        from_good = np.where(action[t], after_good, chains.p11)
        moves[t], beta = bayes_rule(entering(t + 1, np.array([from_bad, from_good])), *beta)
        beta = beta * np.array(emission(points, reading[t]))
        beta /= np.maximum(beta.max(axis=0), 1e-300)  # Only its ratios matter.
    first = entering(0, initial_belief(chains_in(0))) if rounds else beta[0]
    return _PosteriorChain(bayes_rule(first, *beta)[0], moves)


def _is_before_story(history: History) -> Bool[np.ndarray, "episode round arm"]:
    first_round = np.full((history.shape[0], 1, history.n_arms), history.shape[1])
    first = history.readings.take(is_given(history))
    first_round[first.episode, 0, first.arm] = first.round
    return np.arange(history.shape[1])[:, None] < first_round


def sample_paths(
    draws: Arms, history: History, rng: np.random.Generator
) -> Int[np.ndarray, "draw episode round arm"]:
    """One path of the states for each draw of the parameters."""
    n_draws = len(draws.p01)
    paths = np.empty((n_draws, *history.shape), dtype=np.int8)
    paths_at_once = _CELLS_AT_ONCE // max(history.shape[0] * history.shape[1], 1)
    for arms in blocks(history.n_arms, paths_at_once // n_draws):
        for some_draws in blocks(n_draws, paths_at_once):
            points = transposed(draws[some_draws, arms])
            p_good, moves = _posterior_chain(points, of_arms(history, arms))
            for t, (after_bad, after_good) in enumerate(moves):
                state = rng.random(p_good.shape) < p_good
                paths[some_draws, :, t, arms] = np.moveaxis(state, -1, 0)
                p_good = np.where(state, after_good, after_bad)
    if history.entry == "given":
        paths[:, _is_before_story(history)] = NO_READING
    return paths


def smooth(
    points: Arms, weights: Floats, history: History, arms: Sequence[int], times: np.ndarray
) -> Float[np.ndarray, "time arm"]:
    """P(good | all data), averaged over points and weights that are shaped (point, arm)."""
    has_shortcut = not (
        needs_filter(points) or points.other_actions or readings_differ_from_pulls(history)
    )
    marginals = _marginals_from_neighbours if has_shortcut else _marginals
    p_good = np.empty((len(times), len(arms)))
    for column, arm in enumerate(arms):
        kept = weights[:, arm] > _NEGLIGIBLE_WEIGHT
        one_arm = of_arms(history, slice(arm, arm + 1))
        own_points = points[:, arm : arm + 1][kept]
        p_good[:, column] = marginals(own_points, weights[kept, arm], one_arm, times)
        if history.entry == "given":
            p_good[_is_before_story(one_arm).ravel()[times], column] = np.nan
    return np.clip(p_good, 0, 1)


def _marginals(points: Arms, weights: Array, one_arm: History, times: np.ndarray) -> np.ndarray:
    average = np.zeros(one_arm.shape[:2])
    for block in blocks(len(weights), _CELLS_AT_ONCE // max(average.size, 1)):
        p_good, moves = _posterior_chain(transposed(points[block]), one_arm)
        for t, (after_bad, after_good) in enumerate(moves):
            average[:, t] += p_good[:, 0] @ weights[block]
            p_good = predict(p_good, after_bad, after_good)
    return average.ravel()[times]


def _marginals_from_neighbours(
    points: Arms, weights: Array, one_arm: History, times: np.ndarray
) -> np.ndarray:
    """The shortcut where exactly the pulls are read, without error.

    A state then depends only on the pull before it and the pull after. Few such situations differ,
    so the cost follows neither the length of the log nor the rounds between pulls.
    """
    points = points[:, 0]
    situations, situation = np.unique(_neighbours(one_arm, times), axis=1, return_inverse=True)
    p_good = np.empty(situations.shape[1])
    for block in blocks(len(p_good), 2 * CACHE_ENTRIES // len(weights)):
        last, rest, next_reading, rounds_ahead = situations[:, block, None]
        likelihoods = []
        for state in np.array([[0.0], [1.0]]):
            later = predict_ahead(state, points.p01, points.p11, rounds_ahead)
            if_read = np.where(next_reading, later, 1 - later)
            likelihoods.append(np.where(next_reading == UNREAD, 1, if_read))
        posterior = bayes_rule(belief_from(points, Memory(last, rest)), *likelihoods)[0]
        is_pulled_now = (next_reading != UNREAD) & (rounds_ahead == 0)
        p_good[block] = np.where(is_pulled_now[:, 0], next_reading[:, 0], posterior @ weights)
    return p_good[situation.ravel()]


def _neighbours(one_arm: History, times: np.ndarray) -> Int[np.ndarray, "4 time"]:
    """At each time: the memory; the episode's next reading, or `UNREAD`; the rounds until that."""
    length = max(one_arm.shape[1], 1)
    read_at = np.r_[-1, times_of(one_arm.readings, one_arm), np.iinfo(np.int64).max]
    reading = np.r_[UNREAD, one_arm.readings.reward, UNREAD]
    after = np.searchsorted(read_at, times)
    episode_start = times - times % length
    has_last = read_at[after - 1] >= episode_start
    has_next = read_at[after] < episode_start + length
    last = np.where(has_last, reading[after - 1], UNREAD)
    rest = times - np.where(has_last, read_at[after - 1] + 1, episode_start)
    is_read_now = read_at[after] == times  # Then the past does not matter.
    return np.stack(
        [
            np.where(is_read_now, 0, last),
            np.where(is_read_now, 0, rest),
            np.where(has_next, reading[after], UNREAD),
            np.where(has_next, read_at[after] - times, 0),
        ]
    )
