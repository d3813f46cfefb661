"""A learner's beliefs, carried by the filter where an arm's memory cannot give them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...base.arrays import Array, namespace
from ...model.arms import Arms, initial_belief
from ...model.belief import filter_round, unless_given
from ...model.forward_filter import belief_after
from ...model.history import History, next_round
from ...model.memory import decode_observation, memory_now, reading_in, shows_reading


class BeliefState(NamedTuple):
    belief: Float[Array, "arm run point"]
    """P(good) as the round begins, under each point."""
    round: Array | np.integer
    """Within the episode; without resets, 0."""

    def after(
        self,
        points: Arms,
        observation: Int[Array, "arm run"],
        pulled: Bool[Array, "arm run"],
        episode_length: int | None,
    ) -> tuple[BeliefState, Float[Array, "arm run point"]]:
        """The state a round later, and the probability of that round's readings."""
        reading = reading_in(observation)[..., None]
        is_given = shows_reading(decode_observation(observation)[0])[..., None]
        belief, reading = unless_given(self.belief, reading, is_given)
        belief, likelihood = filter_round(points, belief, reading, pulled[..., None])
        if not episode_length:
            return BeliefState(belief, self.round), likelihood
        round_ = (self.round + 1) % episode_length
        belief = namespace(observation).where(round_ == 0, initial_belief(points), belief)
        return BeliefState(belief, round_), likelihood


def belief_state_after(
    points: Arms, history: History, episode_length: int | None, runs: int = 1
) -> BeliefState:
    """After a history, for `points` shaped (point, arm), or (point, 1) for all arms."""
    belief = belief_after(points, history, memory_now(history, episode_length)).T
    round_ = next_round(history, episode_length)[1] if episode_length else 0
    return BeliefState(belief[:, None].repeat(runs, axis=1), np.int32(round_))
