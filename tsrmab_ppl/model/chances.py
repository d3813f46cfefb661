"""The probabilities with which pulls were to be made, in a randomised trial."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.checks import require


class Chances(NamedTuple):
    """One entry for each arm and round whose chance is known, whether it was pulled or not."""

    episode: Int[np.ndarray, " entry"]
    round: Int[np.ndarray, " entry"]
    arm: Int[np.ndarray, " entry"]
    chance: Float[np.ndarray, " entry"]

    def take(self, index: np.ndarray) -> Chances:
        return Chances(*(column[index] for column in self))


def contradicts(chance: np.ndarray, pulled: np.ndarray) -> np.ndarray:
    """Where what was done had a chance of 0."""
    return np.where(pulled, chance == 0, chance == 1)


def as_chances(
    chance: Float[np.ndarray, "*episode round arm"], pulled: Bool[np.ndarray, "*episode round arm"]
) -> Chances:
    is_known = ~np.isnan(chance)
    require("chance", chance, ~is_known | ((chance >= 0) & (chance <= 1)), "in [0, 1], or NaN")
    require("chance", chance, ~contradicts(chance, pulled), "above 0 at a pull, below 1 at a rest")
    by_episode = chance if chance.ndim == 3 else chance[None]
    episode, round_, arm = np.nonzero(~np.isnan(by_episode))
    return Chances(episode, round_, arm, chance[is_known])
