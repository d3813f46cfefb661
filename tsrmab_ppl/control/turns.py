"""Checks on what a learner is given: a history to start from, and each round's pulls."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..model.arrays import Array
from ..model.checks import as_numbers, require, some
from ..model.history import (
    History,
    as_history,
    as_names,
    from_pulls,
    no_history,
    require_same_names,
)
from ..model.rules import Rules


def check_episode_length(history: History, episode_length: int | None) -> None:
    if episode_length is not None and history.shape[1] > episode_length:
        raise ValueError(
            f"episode_length is {episode_length} but history has episodes of {history.shape[1]} "
            "rounds; use episode_length=None if the system never resets"
        )


def first_history(history: Any, rules: Rules, arm_names: Sequence[Any] | None) -> History:
    """Check the history from which a learner starts; by default, an empty one."""
    n_arms = rules.n_arms
    if history is None:
        return no_history(n_arms, arm_names)
    history = as_history(history)
    if history.n_arms != n_arms:
        raise ValueError(f"n_arms is {n_arms} but history has {history.n_arms} arms")
    check_episode_length(history, rules.episode_length)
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
