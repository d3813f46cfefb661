"""The actions, their names and their costs. Action 0 rests, and costs nothing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..base.checks import as_count, as_numbers, require, some
from ..base.labels import Labels, by_label, label_text

Costs: TypeAlias = Float[np.ndarray, "arm action"]

TWO_ACTIONS = ("rest", "pull")
MOST_ACTIONS = 64
"""An action is stored in a byte."""


def as_n_actions(n_actions: object) -> int:
    count = as_count("n_actions", n_actions, least=2)
    if count > MOST_ACTIONS:
        raise ValueError(f"there are {count:,} actions, and the limit is {MOST_ACTIONS}")
    return count


def default_names(n_actions: int) -> tuple[str, ...]:
    return TWO_ACTIONS if n_actions == 2 else tuple(map(str, range(n_actions)))


def as_action_names(names: Sequence[object]) -> tuple[str, ...]:
    texts = tuple(map(label_text, names))
    if isinstance(names, str) or len(set(texts)) < max(len(texts), 2):
        raise ValueError(
            f"action_names must list two or more distinct names, with rest first; not {names!r}"
        )
    as_n_actions(len(texts))
    return texts


def as_actions(name: str, numbers: np.ndarray, n_actions: int) -> Int[np.ndarray, "..."]:
    is_valid = np.isin(numbers, range(n_actions))
    require(name, numbers, is_valid, f"true or false, or an action from 0 to {n_actions - 1}")
    return numbers.astype(np.int8)


def action_number(action: object, names: Sequence[str]) -> int:
    """Of an action other than rest, by its name or else its number."""
    if action is None and len(names) == 2:
        return 1
    known = {str(number): number for number in range(len(names))}
    known |= {name: number for number, name in enumerate(names)}
    if not (number := known.get(label_text(action))):
        raise ValueError(f"action must be one of {some(names[1:])}, not {action!r}")
    return number


def as_costs(costs: object, arms: Labels, names: Sequence[str]) -> Costs:
    """From numbers by ([arm,] action); or by the actions' names, where rest may be left out."""
    if isinstance(costs, Mapping | pd.Series | pd.DataFrame):
        costs = _in_action_order(dict(costs.items()), arms, names)
    numbers = as_numbers("costs", costs)
    shape = len(arms), len(names)
    if numbers.shape not in (shape, shape[1:]):
        raise ValueError(
            f"costs must have a number for each of the {len(names)} actions, with rest first: "
            f"shape {shape[1:]}, or by arm {shape}; not {numbers.shape}"
        )
    require("costs", numbers, np.isfinite(numbers) & (numbers >= 0), "0 or more, and not missing")
    if numbers[..., 0].any():
        raise ValueError(f"action 0 ({names[0]!r}) is rest, so its cost must be 0")
    return np.array(np.broadcast_to(numbers, shape))


def _in_action_order(by_name: dict[object, object], arms: Labels, names: Sequence[str]) -> Costs:
    columns = {0: np.zeros(len(arms))}
    for key, cost in by_name.items():
        label = label_text(key)
        if label not in (*names, *map(str, range(len(names)))):
            raise ValueError(
                f"costs has {label!r}, but the actions are {some(names)}. The history's "
                "action_names must list every action, even one that was never taken"
            )
        numbers = as_numbers(f"the cost of {label!r}", by_label("costs", cost, arms))
        if numbers.shape not in ((), (len(arms),)):
            raise ValueError(f"the cost of {label!r} must be one number, or one for each arm")
        columns[names.index(label) if label in names else int(label)] = numbers + np.zeros(
            len(arms)
        )
    if lacking := [name for number, name in enumerate(names) if number not in columns]:
        raise ValueError(f"costs has no cost for the action {some(list(map(repr, lacking)))}")
    return np.column_stack([columns[number] for number in range(len(names))])


def an_action(names: Sequence[str], action: int) -> str:
    """For a sentence: "a pull", or with several, "the action 'visit'"."""
    if action == 0 or len(names) == 2:
        return f"a {TWO_ACTIONS[action]}"
    return f"the action {names[action]!r}"
