"""A history that grows by one round at a time."""

import warnings
from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..model.arrays import Array
from ..model.belief import blank_memory, remember
from ..model.checks import as_numbers, require, some
from ..model.history import (
    History,
    Pulls,
    as_history,
    as_names,
    from_pulls,
    memory_now,
    next_round,
    require_same_names,
)


class Record:
    """The pulls so far, the clock, and what is remembered of each arm.

    `episode` and `round` name the round about to be played.
    """

    def __init__(self, history: History, episode_length: int | None) -> None:
        _, self._longest, self.n_arms = history.shape
        self._names, self._length = history.arm_names, episode_length
        self._pulls = array("q", np.stack(history.pulls, axis=1).tobytes())
        self.memory = memory_now(history, episode_length)
        self.episode, self.round = next_round(history, episode_length)

    def add(self, arms: Array, rewards: Array) -> None:
        """End the round."""
        for arm, reward in zip(arms.tolist(), rewards.tolist(), strict=True):
            self._pulls.extend((self.episode, self.round, arm, reward))
        state = np.full(self.n_arms, -1)
        state[arms] = rewards
        self.memory = remember(self.memory, state >= 0, state)
        self.round += 1
        if self.round == self._length:
            self.episode, self.round, self.memory = self.episode + 1, 0, blank_memory(self.n_arms)

    def history(self) -> History:
        episodes = self.episode + (self.round > 0)
        shape = (episodes, self._length or max(self._longest, self.round), self.n_arms)
        elapsed = self.round or (shape[1] if episodes else 0)
        pulls = Pulls(*np.array(self._pulls).reshape(-1, 4).T)
        return from_pulls(pulls, shape, elapsed, self._names)


def check_episode_length(history: History, episode_length: int | None) -> None:
    if episode_length is not None and history.shape[1] > episode_length:
        raise ValueError(
            f"episode_length is {episode_length} but history has episodes of {history.shape[1]} "
            "rounds; use episode_length=None if the system never resets"
        )


def first_history(
    history: Any, n_arms: int, episode_length: int | None, arm_names: Sequence[Any] | None
) -> History:
    """Check the history from which a learner starts; by default, an empty one."""
    if history is None:
        return History(np.empty((0, 0, n_arms)), arm_names)
    history = as_history(history)
    if history.n_arms != n_arms:
        raise ValueError(f"n_arms is {n_arms} but history has {history.n_arms} arms")
    check_episode_length(history, episode_length)
    names = as_names(arm_names, n_arms) or history.arm_names
    require_same_names("arm_names", names, history)
    return from_pulls(history.pulls, history.shape, history.elapsed, names)


def as_pulled(arms: Any, labels: Sequence[Any], selected: Array | None) -> Array:
    """Distinct arms, given by number or by name, as numbers."""
    given = np.atleast_1d(arms)
    by_number = given.dtype.kind in "iu" and isinstance(labels[0], str)
    if given.dtype.kind in "UO" and all(isinstance(name, str) for name in given.ravel()):
        numbers = {label: k for k, label in enumerate(labels)}
        require("arms", given, [name in numbers for name in given.ravel()], "names of arms")
        given = np.array([numbers[name] for name in given.ravel()])
    if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
        raise ValueError(f"arms must be a list of arm numbers or names, not {arms!r}")
    require("arms", given, (given >= 0) & (given < len(labels)), f"in 0..{len(labels) - 1}")
    if len(set(given.tolist())) < len(given):
        raise ValueError(f"arms must be distinct, not {arms!r}")
    if by_number and (selected is None or not np.isin(given, selected).all()):
        names = set(labels)
        for k in [k for k in given.tolist() if str(k) in names and labels[k] != str(k)][:1]:
            warnings.warn(
                f"arms={k} is a position, so it credits the arm named {labels[k]!r}. For the arm "
                f"named '{k}', give the name as text.",
                stacklevel=3,
            )
    return given.astype(int)


def as_rewards(rewards: Any, arms: Array, labels: Sequence[Any]) -> Array:
    """One reward per arm pulled. A Series indexed by those arms' names is read by name."""
    if isinstance(rewards, pd.Series) and isinstance(labels[0], str):
        names = [labels[k] for k in arms]
        if set(rewards.index) == set(names):
            rewards = rewards.loc[names]
        elif rewards.index.isin(labels).any():
            raise ValueError(f"rewards is for arms {some(list(rewards.index))}, not {some(names)}")
    rewards = np.atleast_1d(as_numbers("rewards", rewards))
    if rewards.shape != arms.shape:
        raise ValueError(
            f"rewards must have one value for each of the {len(arms)} arms pulled, "
            f"but has shape {rewards.shape}"
        )
    rule = "0 or 1 (leave an arm with no reading out of arms=)"
    require("rewards", rewards, (rewards == 0) | (rewards == 1), rule)
    return rewards.astype(int)
