"""A learner's beliefs, carried from round to round where an arm's cell cannot give them."""

from typing import NamedTuple

import numpy as np

from ..model.arms import Arms, start
from ..model.arrays import Array, namespace
from ..model.belief import given, next_belief
from ..model.filter import belief_after
from ..model.gaps import memory_now
from ..model.history import History, next_round


class Sight(NamedTuple):
    good: Array  # (arm, run, point)
    """P(good) as the round begins, under each point."""
    round: Array

    def after(
        self, arms: Arms, kind: Array, pulled: Array, length: int | None
    ) -> tuple["Sight", Array]:
        """The sight a round later, and the chance of that round's readings."""
        xp = namespace(kind)
        good, chance = given(arms, self.good, xp.where(kind < 0, -1, kind & 1)[..., None])
        good = next_belief(arms, good, pulled[..., None])
        if not length:
            return Sight(good, self.round), chance
        round_ = (self.round + 1) % length
        return Sight(xp.where(round_ == 0, start(arms), good), round_), chance


def sight_of(points: Arms, history: History, length: int | None, runs: int = 1) -> Sight:
    """After a history, for `points` shaped (point, arm) or (point, 1)."""
    good = belief_after(points, history, memory_now(history, length)).T
    round_ = next_round(history, length)[1] if length else 0
    return Sight(good[:, None].repeat(runs, axis=1), np.int32(round_))
