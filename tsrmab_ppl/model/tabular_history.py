"""The states that were read, and the pulls."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from numbers import Real
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..base.arrays import concatenated
from ..base.checks import as_numbers, require_type, some
from ..base.labels import Labels, label_text, like, require_rounds_in_order
from . import history as two_state
from .chains import NO_READING
from .history import (
    Pulls,
    StateSet,
    actions_in,
    arm_labels,
    as_history,
    cells_of,
    round_names,
    times_of,
    with_columns_in_order,
    with_entry,
    with_events,
)
from .tabular_arms import MOST_ARM_STATES

StateChoice: TypeAlias = str | float | Collection[str | float]
"""One state or several, by name or number."""


class History:
    """What was seen of arms with many states.

    Args:
        states: Shaped (round, arm), or (episode, round, arm): each arm's state as the round begins,
            counted from 0, with NaN where there is no reading. For hidden states, its reading.
        pulled: Of the same shape: true where the arm was then pulled; or the action's number.
        arm_names: By default, the column names of a DataFrame.
        state_names: One for each state, in order.
        elapsed: The rounds played so far in the last episode, if it is unfinished.
        final: The states that nobody leaves, by name or number, such as having died.
        action_names: One for each action, with rest first.
        chance, propensity: As for the two-state `History`. `evaluate` needs one of them.

    Attributes:
        final: Those states' numbers. Every prior then gives them no way out.
        log: The events, their calendar and the arms' names, for the library. It may change.
    """

    def __init__(
        self,
        states: ArrayLike,
        pulled: ArrayLike,
        arm_names: Sequence[object] | None = None,
        state_names: Sequence[object] | None = None,
        *,
        elapsed: int | None = None,
        final: StateChoice | None = None,
        action_names: Sequence[object] | None = None,
        chance: ArrayLike | None = None,
        propensity: ArrayLike | None = None,
    ) -> None:
        if isinstance(states, pd.DataFrame):
            require_rounds_in_order("states", states)
            as_given = states
            states, arm_names = with_columns_in_order(as_given, arm_names)
            pulled = _moved_with("pulled", pulled, as_given, states)
            if chance is not None:
                chance = _moved_with("chance", chance, as_given, states)
            if propensity is not None:
                propensity = _moved_with("propensity", propensity, as_given, states)
        numbers = as_numbers("states", states)
        if numbers.ndim not in (2, 3) or np.shape(pulled) != numbers.shape:
            raise ValueError(
                "states and pulled must both have shape (round, arm) or (episode, round, arm), "
                f"not {numbers.shape} and {np.shape(pulled)}"
            )
        is_read = ~np.isnan(numbers)
        is_state = (numbers >= 0) & (numbers < MOST_ARM_STATES) & (numbers == np.floor(numbers))
        if (is_read & ~is_state).any():
            at = tuple(np.argwhere(is_read & ~is_state)[0])
            raise ValueError(
                f"arm {at[-1]} has the state {numbers[at]:g} in round {at[-2]}; states are whole "
                f"numbers from 0 to {MOST_ARM_STATES - 1}, or NaN"
            )
        # The two-state history checks the rest, and lists the events.
        log = two_state.History(
            np.where(is_read, 0, np.nan),
            arm_names,
            pulled=pulled,
            elapsed=elapsed,
            action_names=action_names,
            chance=chance,
            propensity=propensity,
        )
        episode, round_, arm, _ = log.events
        coded = np.nan_to_num(numbers.reshape(log.shape), nan=NO_READING)
        events = log.events._replace(reward=coded[episode, round_, arm])
        log = with_events(log, events, log.event_actions)
        self.log = as_tabular_log(log, state_names, final_numbers(final, state_names))

    log: two_state.History

    @property
    def state_names(self) -> tuple[str, ...] | None:
        return state_set_of(self.log).names

    @property
    def final(self) -> tuple[int, ...]:
        return state_set_of(self.log).final

    @property
    def n_arms(self) -> int:
        return self.log.n_arms

    @property
    def arm_names(self) -> tuple[str, ...] | None:
        return self.log.arm_names

    @property
    def notes(self) -> tuple[str, ...]:
        """For a history from `read_log`, how the log was understood."""
        return self.log.notes

    @property
    def states(self) -> np.ndarray:
        """Shaped (round, arm), or with several episodes, (episode, round, arm)."""
        return self._without_lone_episode(self.log.rewards)

    @property
    def pulled(self) -> np.ndarray:
        """Shaped like `states`."""
        return self._without_lone_episode(self.log.pulled)

    @property
    def actions(self) -> np.ndarray:
        """The same with each action's number, where 0 is a rest."""
        return self._without_lone_episode(self.log.actions)

    @property
    def action_names(self) -> tuple[str, ...] | None:
        return self.log.action_names

    def _without_lone_episode(self, cube: np.ndarray) -> np.ndarray:
        return cube[0, : self.log.elapsed] if len(cube) == 1 else cube

    def __repr__(self) -> str:
        return repr(self.log)


TabularHistory = History
AnyHistory: TypeAlias = two_state.History | History


def as_log(history: AnyHistory) -> two_state.History:
    """The one store of events, from either kind of history."""
    return history.log if isinstance(history, History) else as_history(history)


def as_users_know_it(log: two_state.History) -> AnyHistory:
    return history_of_log(log) if log.state_set else log


def _moved_with(
    name: str, values: ArrayLike, states: pd.DataFrame, ordered: pd.DataFrame
) -> np.ndarray:
    """The columns of `values` are matched to those of `states`, and put in the same order."""
    numbers = as_numbers(name, like(name, values, states))
    if numbers.shape != states.shape:
        return numbers
    return numbers.take(states.columns.get_indexer(ordered.columns), axis=1)


def state_set_of(log: two_state.History) -> StateSet:
    return log.state_set or StateSet()


def as_tabular_log(
    log: two_state.History, state_names: Sequence[object] | None, final: tuple[int, ...] = ()
) -> two_state.History:
    """From events whose readings are the numbers of states."""
    names = None if state_names is None else tuple(map(str, state_names))
    if names is not None and (isinstance(state_names, str) or len(set(names)) < len(names)):
        raise ValueError(f"state_names must be a list of distinct names, not {state_names!r}")
    log = with_entry(log, "given")
    log.state_set = StateSet(names, final)
    if names is not None:
        require_states(log, len(names))
    _require_staying(log, final)
    return log


def _folded(label: object) -> str:
    return " ".join(label_text(label).casefold().split())


def final_numbers(
    final: StateChoice | None,
    names: Sequence[object] | None,
    plain: Callable[[object], str] = _folded,
) -> tuple[int, ...]:
    """Labels are compared in their `plain` form. A name comes before a number."""
    known = [] if names is None else [plain(name) for name in names]
    given = [] if final is None else [final] if isinstance(final, str | Real) else final
    labels: list[str] = []
    for label in map(plain, cast(Collection[object], given)):
        labels += [label] if label in known else map(plain, label.split(","))
    numbers = set()
    for label in labels:
        if label in known:
            numbers.add(known.index(label))
        elif label.isdecimal() and int(label) < (len(known) or MOST_ARM_STATES):
            numbers.add(int(label))
        else:
            states = some(known) if known else "numbered from 0"
            raise ValueError(f"final has {label!r}, but the states are {states}")
    return tuple(sorted(numbers))


def _require_staying(log: two_state.History, final: tuple[int, ...]) -> None:
    readings = log.readings
    leaves = (np.diff(readings.arm) == 0) & (np.diff(readings.reward) != 0)
    if len(places := np.flatnonzero(leaves & np.isin(readings.reward[:-1], final))):
        pair = readings.take(slice(places[0], places[0] + 2))
        first, second = round_names(log, times_of(pair, log))
        labels = state_set_of(log).names or range(MOST_ARM_STATES)
        raise ValueError(
            f"the state {labels[pair.reward[0]]!r} is final, but arm "
            f"{arm_labels(log)[pair.arm[0]]} is in it in {first}, and in "
            f"{labels[pair.reward[1]]!r} in {second}; correct one of those rows. If only a reset "
            "ends that state, give its moves a concentration of 0 instead"
        )


def last_readings(log: two_state.History) -> Pulls:
    """Of the arms that have any."""
    return log.readings.take(np.diff(log.readings.arm, append=-1) != 0)


def staying_in_final_states(log: two_state.History, final: tuple[int, ...]) -> two_state.History:
    """With a reading for each arm that has reached one, in every later round that reads any arm."""
    last = last_readings(log)
    last = last.take(np.isin(last.reward, final))
    times = np.unique(times_of(log.readings, log))
    story, later = np.nonzero(times_of(last, log)[:, None] < times)
    added = Pulls(*np.divmod(times[later], log.shape[1]), last.arm[story], last.reward[story])
    # Such an arm may have been pulled since, and then has an event already.
    is_replaced = np.isin(cells_of(log.events, log), cells_of(added, log))
    events = Pulls(*concatenated([log.events.take(~is_replaced), added]))
    return with_events(log, events, actions_in(log, cells_of(events, log)))


def history_of_log(log: two_state.History) -> History:
    history = object.__new__(History)
    history.log = log
    return history


def as_tabular_history(history: History) -> History:
    require_type("history", history, History, "a tabular.History(states, pulled)")
    return history


def require_states(log: two_state.History, n_states: int) -> None:
    """With hidden states, `n_states` counts the values of a reading."""
    readings = log.readings
    names, final = state_set_of(log)
    if len(unknown := np.flatnonzero(readings.reward >= n_states)):
        first = unknown[0]
        raise ValueError(
            f"arm {arm_labels(log)[readings.arm[first]]} has the state {readings.reward[first]} "
            f"in round {readings.round[first]}, but the states are 0 to {n_states - 1}"
        )
    if final and max(final) >= n_states:
        raise ValueError(f"the state {max(final)} is final, but there are only {n_states}")
    if names and len(names) != n_states:
        raise ValueError(f"the history has {len(names)} states, not {n_states}")


def state_labels(log: two_state.History, n_states: int) -> Labels:
    """Hidden states have the readings' names, if there are as many."""
    names = state_set_of(log).names
    return names if names and len(names) == n_states else range(n_states)
