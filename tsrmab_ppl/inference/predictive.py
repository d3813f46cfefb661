"""What draws of the parameters say about single pulls.

A policy times the next pull by the reward just seen, so later pulls give earlier rewards away.
Everything here looks only at a pull's past, which is valid whatever policy chose the pulls.
"""

from collections.abc import Iterator

import numpy as np

from ..model.arms import Arms
from ..model.arrays import Array, blocks
from ..model.belief import UNSEEN, chance
from ..model.filter import predictions
from ..model.gaps import memory_before_readings
from ..model.history import History


def _chances(draws: Arms, history: History, reward: Array) -> Iterator[Array]:
    """P(`reward` | the pulls before), shaped (draw, pull), for some draws at a time."""
    memory, arm = memory_before_readings(history), history.readings.arm
    for block in blocks(len(draws.p01), 2 ** (23 if draws.noisy else 16) // max(len(arm), 1)):
        if draws.noisy:
            yield np.abs(1 - reward - predictions(draws[block], history))
        else:
            yield chance(draws[block][:, arm], memory, reward)


def replicate(draws: Arms, history: History, rng: np.random.Generator) -> Array:
    """A new reward for each pull, given the observed pulls before it, shaped (draw, pull)."""
    parts = [rng.random(good.shape) < good for good in _chances(draws, history, 1)]
    return np.concatenate(parts).astype(np.int8)


def pointwise(draws: Arms, history: History, unit: str) -> Array:
    """The log likelihood, split by "pull" or by an arm's "episode", shaped (draw, point)."""
    first = np.flatnonzero(memory_before_readings(history).last == UNSEEN)
    parts = map(np.log, _chances(draws, history, history.readings.reward))
    return np.concatenate([x if unit == "pull" else np.add.reduceat(x, first, 1) for x in parts])
