"""A learner's beliefs, carried by the filter where an arm's memory cannot give them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...base.arrays import Array, namespace
from ...model.arms import Arms, initial_belief
from ...model.belief import filter_round
from ...model.chains import NO_READING
from ...model.entry import belief_at_entry, smoothed_share
from ...model.forward_filter import belief_after
from ...model.history import History, first_readings, next_round
from ...model.memory import decode_observation, memory_now, reading_in, shows_reading


class BeliefState(NamedTuple):
    belief: Float[Array, "arm run point"]
    """P(good) as the round begins, under each point."""
    round: Array | np.integer
    """Within the episode; without resets, 0."""
    n_entered: Int[Array, "run 2"] | None = None
    """How many were bad and how many good. None unless they are given."""

    def after(
        self,
        points: Arms,
        observation: Int[Array, "arm run"],
        pulled: Bool[Array, "arm run"],
        episode_length: int | None,
    ) -> tuple[BeliefState, Float[Array, "arm run point"]]:
        """The state a round later, and the probability of that round's readings."""
        reading = reading_in(observation)[..., None]
        where = namespace(observation).where
        belief, n_entered = self.belief, self.n_entered
        if n_entered is not None:
            is_given = shows_reading(decode_observation(observation)[0])[..., None]
            is_given &= reading != NO_READING
            n_entered = n_entered + (is_given & (reading == np.arange(2))).sum(axis=0)
            share = smoothed_share(n_entered[:, 1], n_entered.sum(axis=1))
            belief = where(is_given, belief_at_entry(points, share[:, None]), belief)
        belief, likelihood = filter_round(points, belief, reading, pulled[..., None])
        if n_entered is not None:
            likelihood = where(is_given, 1, likelihood)
        if not episode_length:
            return BeliefState(belief, self.round, n_entered), likelihood
        round_ = (self.round + 1) % episode_length
        belief = where(round_ == 0, initial_belief(points), belief)
        return BeliefState(belief, round_, n_entered), likelihood


def belief_state_after(
    points: Arms, history: History, episode_length: int | None, runs: int = 1
) -> BeliefState:
    """After a history, for `points` shaped (point, arm), or (point, 1) for all arms."""
    belief = belief_after(points, history, memory_now(history, episode_length)).T
    round_ = next_round(history, episode_length)[1] if episode_length else 0
    by_run = belief[:, None].repeat(runs, axis=1)
    return BeliefState(by_run, np.int32(round_), count_first_readings(history, runs))


def count_first_readings(history: History, runs: int) -> Int[np.ndarray, "run 2"] | None:
    if history.entry != "given":
        return None
    return np.tile(np.bincount(first_readings(history).is_good, minlength=2), (runs, 1))
