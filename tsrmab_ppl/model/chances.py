"""The probabilities with which pulls were to be made, in a randomised trial."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.checks import check_cells, require


class Chances(NamedTuple):
    """One entry for each arm and round whose chance is known, whether it was pulled or not."""

    episode: Int[np.ndarray, " entry"]
    round: Int[np.ndarray, " entry"]
    arm: Int[np.ndarray, " entry"]
    chance: Float[np.ndarray, " entry"]

    def take(self, index: np.ndarray) -> Chances:
        return Chances(*(column[index] for column in self))

    def as_cube(self, shape: tuple[int, int, int]) -> Float[np.ndarray, "episode round arm"]:
        check_cells("the array of chances", *shape)
        cube = np.full(shape, np.nan)
        cube[self.episode, self.round, self.arm] = self.chance
        return cube


class Lots(NamedTuple):
    """What a lottery was given, and what it drew. Not every pull that is drawn is then made."""

    episode: Int[np.ndarray, " entry"]
    round: Int[np.ndarray, " entry"]
    arm: Int[np.ndarray, " entry"]
    listed: Int[np.ndarray, " entry"]
    """The action on the list before the lot."""
    drawn: Int[np.ndarray, " entry"]


def contradicts(chance: np.ndarray, pulled: np.ndarray) -> np.ndarray:
    """Where what was done had a chance of 0."""
    return np.where(pulled, chance == 0, chance == 1)


def as_chances(
    chance: Float[np.ndarray, "*episode round arm"], pulled: Bool[np.ndarray, "*episode round arm"]
) -> Chances:
    is_known = ~np.isnan(chance)
    require("chance", chance, ~is_known | ((chance >= 0) & (chance <= 1)), "in [0, 1], or NaN")
    require("chance", chance, ~contradicts(chance, pulled), "above 0 at a pull, below 1 at a rest")
    return _known(chance)


def as_propensities(propensity: Float[np.ndarray, "*episode round arm"]) -> Chances:
    is_valid = np.isnan(propensity) | ((propensity > 0) & (propensity <= 1))
    require("propensity", propensity, is_valid, "above 0 and at most 1, or NaN")
    return _known(propensity)


def _known(chance: Float[np.ndarray, "*episode round arm"]) -> Chances:
    by_episode = chance if chance.ndim == 3 else chance[None]
    episode, round_, arm = cells = np.nonzero(~np.isnan(by_episode))
    return Chances(episode, round_, arm, by_episode[cells])


def require_one_kind_of_chance(chance: object, propensity: object, n_actions: int) -> None:
    if chance is not None and propensity is not None:
        raise ValueError("give the chance of a pull or the propensity of what was done, not both")
    if chance is not None and n_actions > 2:
        raise ValueError(
            "with several actions, the chance of a pull does not say how likely each was; give "
            "--propensity (in Python, propensity=), the probability of the action that was taken"
        )
