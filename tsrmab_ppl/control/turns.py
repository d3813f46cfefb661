"""Checks on what a learner is given: a history to start from, and each round's pulls."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..model.arrays import Array
from ..model.checks import as_numbers, require
from ..model.history import (
    History,
    as_history,
    as_names,
    no_history,
    require_same_names,
)
from ..model.labels import by_label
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
    named = copy.copy(history)
    named.arm_names = names
    return named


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


def _as_readings(name: str, values: Any, arms: Array, labels: Sequence[Any]) -> Array:
    """One reading for each of `arms`, or -1."""
    values = np.atleast_1d(as_numbers(name, by_label(name, values, labels, arms)))
    if values.shape != arms.shape:
        raise ValueError(
            f"{name} must have one value for each of the {len(arms)} arms"
            f"{' pulled' * (name == 'rewards')}, but has shape {values.shape}"
        )
    blank = np.isnan(values)
    require(name, values, (values == 0) | (values == 1) | blank, "0, 1 or NaN")
    return np.where(blank, -1, values).astype(int)


def as_seen(seen: Any, labels: Sequence[Any]) -> Array:
    return _as_readings("seen", seen, np.arange(len(labels)), labels)


def round_readings(seen: Array | None, rewards: Any, arms: Array, labels: Sequence[Any]) -> Array:
    """Each arm's reading in a round, or -1: from before the choice, or from the pulls of `arms`."""
    reading = np.full(len(labels), -1) if seen is None else seen.copy()
    if rewards is None:
        if seen is None and len(arms):
            raise ValueError("observe needs rewards, unless select was given seen")
        return reading
    rewards, before = _as_readings("rewards", rewards, arms, labels), reading[arms]
    for k in arms[before + rewards == 1 if seen is not None else []][:1]:
        raise ValueError(f"the reward of arm {labels[k]} contradicts its reading in seen")
    reading[arms] = np.maximum(before, rewards)
    return reading
