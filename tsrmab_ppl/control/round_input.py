"""Checks on what a learner is given: a history to start from, and each round's pulls."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from ..base.checks import as_numbers, require
from ..base.labels import Labels, by_label
from ..model.arms import require_two_actions
from ..model.chains import NO_READING
from ..model.history import (
    History,
    as_history,
    as_names,
    check_episode_length,
    no_history,
    require_same_names,
)
from ..model.rules import Rules


def first_history(
    history: History | None, rules: Rules, arm_names: Sequence[object] | None
) -> History:
    """Check the history from which a learner starts; by default, an empty one."""
    if history is None:
        return no_history(rules.n_arms, arm_names)
    history = as_history(history)
    if not history.state_set:
        require_two_actions("this learner", history.n_actions)
    if history.n_arms != rules.n_arms:
        raise ValueError(f"n_arms is {rules.n_arms} but history has {history.n_arms} arms")
    check_episode_length(history, rules.episode_length)
    names = as_names(arm_names, rules.n_arms) or history.arm_names
    require_same_names("arm_names", names, history)
    named = copy.copy(history)
    named.arm_names = names
    return named


def as_arm_numbers(arms: ArrayLike, labels: Labels, selected: np.ndarray | None) -> np.ndarray:
    """Distinct arms, given by number or by name, as numbers."""
    numbers = np.atleast_1d(arms)
    are_positions = numbers.dtype.kind in "iu"
    if numbers.dtype.kind in "UO" and all(isinstance(name, str) for name in numbers.ravel()):
        number_of = {label: k for k, label in enumerate(labels)}
        names = numbers.ravel()
        require("arms", numbers, [name in number_of for name in names], "names of arms")
        numbers = np.array([number_of[name] for name in names])
    if numbers.ndim != 1 or (numbers.size and numbers.dtype.kind not in "iu"):
        raise ValueError(f"arms must be a list of arm numbers or names, not {arms!r}")
    require("arms", numbers, (numbers >= 0) & (numbers < len(labels)), f"in 0..{len(labels) - 1}")
    if len(set(numbers.tolist())) < len(numbers):
        raise ValueError(f"arms must be distinct, not {arms!r}")
    came_from_select = selected is not None and np.isin(numbers, selected).all()
    if are_positions and isinstance(labels[0], str) and not came_from_select:
        _warn_if_positions_are_names(numbers, labels)
    return numbers.astype(int)


def _warn_if_positions_are_names(positions: np.ndarray, labels: Labels) -> None:
    names = set(labels)
    confusable = [k for k in positions.tolist() if str(k) in names and labels[k] != str(k)]
    if confusable:
        k = confusable[0]
        warnings.warn(
            f"arms={k} is a position, so it credits the arm named {labels[k]!r}. For the arm "
            f"named '{k}', give the name as text.",
            stacklevel=4,
        )


def _as_readings(name: str, values: object, arms: np.ndarray, labels: Labels) -> np.ndarray:
    """One reading for each of `arms`, or `NO_READING`."""
    numbers = np.atleast_1d(as_numbers(name, by_label(name, values, labels, arms)))
    if numbers.shape != arms.shape:
        which = "arms pulled" if name == "rewards" else "arms"
        raise ValueError(
            f"{name} must have one value for each of the {len(arms)} {which}, but has shape "
            f"{numbers.shape}"
        )
    is_read = (numbers == 0) | (numbers == 1)
    if is_read.all():
        return numbers.astype(int)
    require(name, numbers, is_read | np.isnan(numbers), "0, 1 or NaN")
    return np.where(is_read, numbers, NO_READING).astype(int)


def as_seen(seen: object, labels: Labels) -> Int[np.ndarray, " arm"]:
    return _as_readings("seen", seen, np.arange(len(labels)), labels)


def round_readings(
    seen: np.ndarray | None, rewards: object, arms: np.ndarray, labels: Labels
) -> Int[np.ndarray, " arm"]:
    """Each arm's reading in a round: from before the choice, or from the pulls of `arms`."""
    reading = np.full(len(labels), NO_READING) if seen is None else seen.copy()
    if rewards is None:
        if seen is None and len(arms):
            raise ValueError("observe needs rewards, unless select was given seen")
        return reading
    from_pulls = _as_readings("rewards", rewards, arms, labels)
    if seen is None:
        reading[arms] = from_pulls
        return reading
    seen_before = seen[arms]
    both_known = (seen_before != NO_READING) & (from_pulls != NO_READING)
    contradicted = arms[both_known & (seen_before != from_pulls)]
    if contradicted.size:
        raise ValueError(
            f"the reward of arm {labels[contradicted[0]]} contradicts its reading in seen"
        )
    reading[arms] = np.where(from_pulls == NO_READING, seen_before, from_pulls)
    return reading
