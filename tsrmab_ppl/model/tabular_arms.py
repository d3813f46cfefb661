"""A system of arms, each a Markov decision process."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..base.arrays import Array, Floats, Ints, is_traced, namespace
from ..base.checks import as_count, as_numbers, counted, require_type
from ..base.source_digests import ADDED_FIELD
from .actions import Costs, as_costs, as_n_actions, default_names
from .arms import for_each_arm
from .chains import Chains
from .state_labels import StateOrder

Transitions: TypeAlias = Float[np.ndarray, "*batch arm action state next_state"]
Rewards: TypeAlias = Float[np.ndarray, "*batch arm action state"]

MOST_ARM_STATES = 1000
"""An index costs the cube of the states, and an arm takes 16 MB at this limit."""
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
        emissions: P(reading | state), by (arm, state, reading) or by (state, reading). With them
            the states are hidden: a history holds readings, and an arm starts from `initial`.
        costs: Of each action, shaped ([arm,] action), where action 0 rests and costs nothing. With
            them, a budget is the most that a round may spend. Plans for over two actions need them.

    Matrices may be SciPy's sparse ones, or have labels, as in pandas or xarray. Then the first sets
    the order of the states, and all else is matched to it by label.
    """

    transitions: Transitions
    rewards: Rewards
    initial: Float[np.ndarray, "*batch arm state"]

    emissions: Float[np.ndarray, "*batch arm state reading"] | None = field(
        default=None, metadata=ADDED_FIELD
    )
    costs: Costs | None = field(default=None, metadata=ADDED_FIELD)

    def __init__(
        self,
        transitions: ArrayLike,
        rewards: ArrayLike,
        initial: ArrayLike | None = None,
        *,
        emissions: ArrayLike | None = None,
        costs: ArrayLike | None = None,
    ) -> None:
        vars(self).update(_has_start=initial is not None or emissions is not None)
        if is_traced((transitions, rewards, initial, emissions)):
            given = {"rewards": rewards, "initial": initial, "emissions": emissions}
            vars(self).update(_traced_fields(jnp.asarray(transitions), given))
            return
        order = StateOrder()
        checked = as_transitions("transitions", order.matrices("transitions", transitions))
        vars(self).update(
            transitions=checked,
            rewards=as_rewards(order.vectors("rewards", rewards), checked.shape[:-1]),
            initial=_as_initial(initial, checked, order),
            emissions=None if emissions is None else as_emissions(emissions, checked, order),
            _state_names=order.names,
        )
        if costs is not None:
            vars(self).update(
                costs=as_costs(costs, range(self.n_arms), default_names(self.n_actions))
            )

    @property
    def n_actions(self) -> int:
        return self.transitions.shape[-3]

    @property
    def n_arms(self) -> int:
        return self.transitions.shape[-4]

    @property
    def n_states(self) -> int:
        return self.transitions.shape[-1]

    def __repr__(self) -> str:
        batch = self.transitions.shape[:-4]
        draws = f"; draws of shape {batch}" if batch else ""
        states = "states" if self.emissions is None else "hidden states"
        actions = "" if self.n_actions == 2 else f", {self.n_actions} actions"
        return f"Arms({counted(self.n_arms, 'arm')}, {self.n_states} {states}{actions}{draws})"


TabularArms = Arms
"""Its name in the rest of the library, where `Arms` have two states."""


def _traced_fields(transitions: jax.Array, given: dict[str, ArrayLike | None]) -> dict[str, Any]:
    """Inside compiled code only shapes can be checked. What the arms share stays shared."""
    require_shape_of_transitions("transitions", transitions.shape)
    n_states = transitions.shape[-1]
    if given["initial"] is None:
        given["initial"] = np.full(n_states, 1 / n_states)
    fields: dict[str, Any] = {"transitions": transitions, "rewards": given["rewards"]}
    for name, n_axes in (("initial", 1), ("emissions", 2)):
        if (values := given[name]) is None:
            fields[name] = None
            continue
        array = jnp.asarray(values)
        _require_shape(name, array.shape, transitions, (n_states, *array.shape[-1:])[:n_axes])
        fields[name] = array.reshape(
            (1,) * (transitions.ndim - 3 + n_axes - array.ndim) + array.shape
        )
    return fields


def chains_of_tabular(arms: Arms) -> Chains:
    """For a simulation, which starts from `initial`."""
    return Chains(arms.transitions, arms.emissions, arms.initial, arms.n_arms)


def has_start(arms: Arms) -> bool:
    """Whether `initial` was given, or is needed because the states are hidden."""
    return vars(arms)["_has_start"]


def with_rewards(chains: Chains, rewards: ArrayLike, costs: ArrayLike | None = None) -> Arms:
    values = for_each_arm(chains)
    initial, emissions = values.get("initial"), values.get("emissions")
    return Arms(values["transitions"], rewards, initial, emissions=emissions, costs=costs)


def in_state_order(argument: str, arms: Arms, order: StateOrder) -> Arms:
    """`arms` with their states in that order, if they were made with labels."""
    if not (names := vars(arms).get("_state_names")):
        return arms
    places = order.places(argument, pd.Index(names))
    transitions = arms.transitions[..., places, :][..., places]
    emissions = None if arms.emissions is None else arms.emissions[..., places, :]
    if emissions is not None and emissions.shape[-1] == arms.n_states:
        emissions = emissions[..., places]  # The readings have the states' labels.
    initial = arms.initial[..., places] if has_start(arms) else None
    return Arms(
        transitions, arms.rewards[..., places], initial, emissions=emissions, costs=arms.costs
    )


def as_n_states(n_states: object) -> int:
    count = as_count("n_states", n_states, least=2)
    if count > MOST_ARM_STATES:
        raise ValueError(f"an arm has {count:,} states, and the limit is {MOST_ARM_STATES:,}")
    return count


def as_transitions(name: str, values: object) -> Transitions:
    numbers = as_numbers(name, values)
    require_shape_of_transitions(name, numbers.shape)
    return as_distributions(name, numbers, ["arm", "action", "state"])


def require_shape_of_transitions(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) < 4 or shape[-1] != shape[-2] or shape[-3] < 2 or 0 in shape:
        raise ValueError(
            f"{name} must have shape (arm, action, state, next state), with at least the two "
            f"actions rest and pull, not {shape}"
        )
    as_n_actions(shape[-3])
    as_n_states(shape[-1])


def _require_shape(
    name: str, shape: tuple[int, ...], transitions: Array, of_one_arm: tuple[int, ...]
) -> None:
    *draws, n_arms = transitions.shape[:-3]
    if shape not in (of_one_arm, (n_arms, *of_one_arm), (*draws, n_arms, *of_one_arm)):
        raise ValueError(f"{name} must have shape {(n_arms, *of_one_arm)}, not {shape}")


def _as_initial(
    initial: object, transitions: Transitions, order: StateOrder
) -> Float[np.ndarray, "*batch arm state"]:
    n_states = transitions.shape[-1]
    if initial is None:
        initial = np.full(n_states, 1 / n_states)
    numbers = order.vectors("initial", initial)
    _require_shape("initial", numbers.shape, transitions, (n_states,))
    full = np.broadcast_to(numbers, (*transitions.shape[:-3], n_states))
    return as_distributions("initial", full, ["arm"])


def as_emissions(
    emissions: object, transitions: Transitions, order: StateOrder
) -> Float[np.ndarray, "*batch arm state reading"]:
    numbers = order.matrices("emissions", emissions)
    if numbers.ndim < 2 or not 2 <= numbers.shape[-1] <= MOST_ARM_STATES:
        raise ValueError(
            f"emissions must have shape ([arm,] state, reading), with 2 to {MOST_ARM_STATES:,} "
            f"readings, not {numbers.shape}"
        )
    of_one_arm = transitions.shape[-1], numbers.shape[-1]
    _require_shape("emissions", numbers.shape, transitions, of_one_arm)
    full = np.broadcast_to(numbers, (*transitions.shape[:-3], *of_one_arm))
    return as_distributions("emissions", full, ["arm", "state"])


def as_distributions(name: str, rows: np.ndarray, axes: list[str]) -> np.ndarray:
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


def with_final_states(rows: Array, final: Sequence[int]) -> Array:
    """Transitions, or their concentration, with every way out of the `final` states closed."""
    if not final:
        return rows
    n_states = rows.shape[-1]
    is_final = np.isin(np.arange(n_states), final)
    return namespace(rows).where(is_final[:, None], np.eye(n_states), rows)


def rewards_at(rewards: Rewards, state: Ints, action: Ints) -> Floats:
    """For one system's rewards. One flat index is several times as quick as three."""
    n_arms, n_actions, n_states = rewards.shape
    return rewards.take((np.arange(n_arms) * n_actions + action) * n_states + state)
