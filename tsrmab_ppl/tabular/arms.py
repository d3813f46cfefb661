"""A system of arms, each a Markov decision process with two actions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from ..base.checks import as_count, as_numbers, counted, require_type
from .labels import ACTIONS, StateOrder

Transitions: TypeAlias = Float[np.ndarray, "*batch arm action state next_state"]
Rewards: TypeAlias = Float[np.ndarray, "*batch arm action state"]

MOST_ARM_STATES = 1000
"""An index costs the cube of the states, and an arm takes 16 MB at this limit."""
_MOST_STATES_TO_LOOP = 12
"""NumPy sums slowly along so short an axis."""
_ROW_TOLERANCE = 1e-6
"""Single precision misses 1 by about a tenth of this."""
_ROUNDED_DIGITS = range(3, 9)
"""Published matrices are rounded. With two digits, a miss is as likely to be a slip."""
_MOST_ROUNDING = 0.005


@dataclass(frozen=True, eq=False, repr=False)
class Arms:
    """Markov chains with up to 1,000 states, whose moves and rewards depend on the action.

    Attributes:
        transitions: P(next state | state, action), shaped (arm, action, state, next state). Axes
            for draws may come first. Rows that miss a sum of 1 by rounding are rescaled.
        rewards: What an arm earns in a round, shaped (arm, action, state). Arms may share them as
            (action, state), or as (state,) if the action makes no difference.
        initial: The distribution of an episode's first state, by (arm, state) or by state. It is
            uniform by default.

    Matrices may be SciPy's sparse ones, or have labels, as in pandas or xarray. Then the first sets
    the order of the states, and all else is matched to it by label.
    """

    transitions: Transitions
    rewards: Rewards
    initial: Float[np.ndarray, "*batch arm state"]

    def __init__(
        self, transitions: ArrayLike, rewards: ArrayLike, initial: ArrayLike | None = None
    ) -> None:
        order = StateOrder()
        checked = as_transitions("transitions", order.matrices("transitions", transitions))
        vars(self).update(
            transitions=checked,
            rewards=as_rewards(order.vectors("rewards", rewards), checked.shape[:-1]),
            initial=_as_initial(initial, checked, order),
            _state_names=order.names,
        )

    @property
    def n_arms(self) -> int:
        return self.transitions.shape[-4]

    @property
    def n_states(self) -> int:
        return self.transitions.shape[-1]

    def __repr__(self) -> str:
        batch = self.transitions.shape[:-4]
        draws = f"; draws of shape {batch}" if batch else ""
        return f"Arms({counted(self.n_arms, 'arm')}, {self.n_states} states{draws})"


def in_state_order(argument: str, arms: Arms, order: StateOrder) -> Arms:
    """`arms` with their states in that order, if they were made with labels."""
    if not (names := vars(arms).get("_state_names")):
        return arms
    places = order.places(argument, pd.Index(names))
    transitions = arms.transitions[..., places, :][..., places]
    return Arms(transitions, arms.rewards[..., places], arms.initial[..., places])


def as_n_states(n_states: object) -> int:
    count = as_count("n_states", n_states, least=2)
    if count > MOST_ARM_STATES:
        raise ValueError(f"an arm has {count:,} states, and the limit is {MOST_ARM_STATES:,}")
    return count


def as_transitions(name: str, values: object) -> Transitions:
    numbers = as_numbers(name, values)
    shape = numbers.shape
    if numbers.ndim < 4 or shape[-1] != shape[-2] or shape[-3] != len(ACTIONS) or not numbers.size:
        raise ValueError(
            f"{name} must have shape (arm, action, state, next state), with the two actions rest "
            f"and pull, not {shape}"
        )
    as_n_states(shape[-1])
    return _as_distributions(name, numbers, ["arm", "action", "state"])


def _as_initial(
    initial: object, transitions: Transitions, order: StateOrder
) -> Float[np.ndarray, "*batch arm state"]:
    *draws, n_arms, _, n_states, _ = transitions.shape
    full_shape = *draws, n_arms, n_states
    if initial is None:
        initial = np.full(n_states, 1 / n_states)
    numbers = order.vectors("initial", initial)
    if numbers.shape not in ((n_states,), (n_arms, n_states), full_shape):
        raise ValueError(f"initial must have shape ({n_arms}, {n_states}), not {numbers.shape}")
    return _as_distributions("initial", np.broadcast_to(numbers, full_shape), ["arm"])


def _as_distributions(name: str, rows: np.ndarray, axes: list[str]) -> np.ndarray:
    """Probabilities that sum to 1 along the last axis. `axes` names those just before it."""
    totals = rows @ np.ones(rows.shape[-1])
    is_whole = np.abs(totals - 1) <= _ROW_TOLERANCE
    if is_whole.all() and rows.min() >= 0:
        return np.divide(rows, totals[..., None], order="C")
    rows = np.where((rows < 0) & (rows > -_ROW_TOLERANCE), 0, rows)  # As from 1 - 0.9 - 0.1.
    totals = rows.sum(axis=-1)
    is_whole = np.abs(totals - 1) <= _ROW_TOLERANCE + _rounding_of(rows)
    if is_whole.all() and rows.min() >= 0:
        return np.divide(rows, totals[..., None], order="C")
    at = tuple(np.argwhere(~is_whole | (rows < 0).any(axis=-1))[0])
    fault = f"it has {rows[at].min():g}" if is_whole[at] else f"it sums to {totals[at]:.8g}"
    raise ValueError(
        f"each row of {name} must be probabilities that sum to 1, but for "
        f"{place_of(at, axes)} {fault}"
    )


def _rounding_of(rows: np.ndarray) -> np.ndarray:
    """How far each row's sum can be off, if the digits that it has are rounded ones."""
    unit = np.zeros(rows.shape[:-1])
    for digits in reversed(_ROUNDED_DIGITS):
        has_no_more = np.abs(rows - rows.round(digits)).max(axis=-1) < 1e-12
        unit = np.where(has_no_more, 10.0**-digits, unit)
    return np.minimum(rows.shape[-1] * unit / 2, _MOST_ROUNDING)


def place_of(index: Sequence[int], axes: list[str]) -> str:
    """Such as "draw 3, arm 0, state 2". Axes before those named are of draws."""
    names = ["draw"] * (len(index) - len(axes)) + axes
    return ", ".join(f"{name} {i}" for name, i in zip(names, index, strict=True))


def as_rewards(rewards: object, shape: tuple[int, ...]) -> Rewards:
    """For transitions whose rows have this `shape`."""
    numbers = as_numbers("rewards", rewards)
    if numbers.shape not in (shape, shape[-3:], shape[-2:], shape[-1:]):
        raise ValueError(
            f"rewards must have shape (arm, action, state), which is {shape[-3:]}, or {shape[-2:]} "
            f"or {shape[-1:]} for all arms; not {numbers.shape}"
        )
    full = np.broadcast_to(numbers, shape)
    if not np.isfinite(numbers).all():
        at = tuple(np.argwhere(~np.isfinite(full))[0])
        place = place_of(at, ["arm", "action", "state"])
        raise ValueError(f"rewards must be finite, but for {place} it is {full[at]}")
    return np.array(full, order="C")


def as_tabular(name: str, arms: Arms, batched: bool = False) -> Arms:
    require_type(name, arms, Arms, "tabular.Arms(transitions, rewards)")
    if arms.transitions.ndim > 4 and not batched:
        raise ValueError(f"{name} must be one system, but has shape {arms.transitions.shape}")
    return arms


def row_numbers(
    shape: tuple[int, ...], pulled: Bool[np.ndarray, "run arm"], states: Int[np.ndarray, "run arm"]
) -> Int[np.ndarray, "run arm"]:
    """Where each arm is in a flattened array of this `shape`: ([system,] arm, action, state).

    Looking up one such number is several times as quick as looking up four.
    """
    *systems, n_arms, n_actions, n_states = shape
    arm = np.arange(math.prod(systems) * n_arms).reshape(-1, n_arms)
    return (arm * n_actions + pulled) * n_states + states


def draw_states(
    probabilities: Float[np.ndarray, "*batch state"], uniform: Float[np.ndarray, "*batch"]
) -> Int[np.ndarray, "*batch"]:
    """By inversion, a state from each distribution on the last axis."""
    n_states = probabilities.shape[-1]
    if n_states > _MOST_STATES_TO_LOOP:
        return (probabilities[..., :-1].cumsum(axis=-1) <= uniform[..., None]).sum(axis=-1)
    cumulative = probabilities[..., 0]
    states = (cumulative <= uniform).astype(int)
    for state in range(1, n_states - 1):
        cumulative = cumulative + probabilities[..., state]
        states += cumulative <= uniform
    return states
