"""What draws of the parameters say about single pulls."""

import numpy as np

from ..model.arms import Arms
from ..model.arrays import Array, blocks
from ..model.belief import UNSEEN, Memory, belief, chance
from ..model.history import History, memory_before_pulls


def replicate(draws: Arms, history: History, rng: np.random.Generator) -> Array:
    """New rewards at the times of the history's pulls, shaped (draw, pull)."""
    memory, arm = memory_before_pulls(history.pulls), history.pulls.arm
    rewards = np.zeros((len(draws.p01), history.n_pulls), dtype=np.int8)
    first = np.append(memory.last == UNSEEN, True)
    now = np.flatnonzero(first[:-1])
    while len(now):
        last = np.where(first[now], UNSEEN, rewards[:, now - 1])
        good = belief(draws[:, arm[now]], Memory(last, memory.rest[now]))
        rewards[:, now] = rng.random(good.shape) < good
        now = now[~first[now + 1]] + 1
    return rewards


def pointwise(draws: Arms, history: History, unit: str) -> Array:
    """log p(point | all other points, parameters), shaped (draw, point), as `loo` needs it.

    The pulls of one arm in one episode are independent of the rest, so for unit "episode" this is
    their likelihood. For unit "pull" it conditions on the pulls before and after.
    """
    memory, (_, _, arm, reward) = memory_before_pulls(history.pulls), history.pulls
    first = memory.last == UNSEEN
    followed = ~np.roll(first, -1)
    next_rest, next_reward = np.roll(memory.rest, -1), np.roll(reward, -1)

    def joint(arms: Arms, state: Array) -> Array:
        onward = chance(arms, Memory(state, next_rest), next_reward)
        return chance(arms, memory, state) * np.where(followed, onward, 1)

    parts = []
    for block in blocks(len(draws.p01), 2**16 // max(len(arm), 1)):
        arms = draws[block][:, arm]
        if unit == "episode":
            terms = np.log(chance(arms, memory, reward))
            parts.append(np.add.reduceat(terms, np.flatnonzero(first), axis=1))
        else:
            seen = joint(arms, reward)
            parts.append(np.log(seen / (seen + joint(arms, 1 - reward))))
    return np.concatenate(parts)
