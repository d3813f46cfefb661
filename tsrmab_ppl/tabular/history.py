"""The states that were read, and the pulls."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..base.checks import as_numbers, require_type
from ..base.labels import Labels, like, require_rounds_in_order
from ..io import logs
from ..io.cells.rewards import StateLabels
from ..io.files.sources import Source
from ..io.files.tables import as_texts
from ..model import history as two_state
from ..model.belief import NO_READING
from ..model.history import arm_labels, from_pulls, with_columns_in_order
from .arms import MOST_ARM_STATES, Transitions, as_n_states


class History:
    """What was seen of arms with many states.

    Args:
        states: Shaped (round, arm), or (episode, round, arm): each arm's state as the round begins,
            counted from 0, with NaN where there is no reading.
        pulled: Of the same shape: true where the arm was then pulled.
        arm_names: By default, the column names of a DataFrame.
        state_names: One for each state, in order.
        elapsed: The rounds played so far in the last episode, if it is unfinished.

    Attributes:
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
    ) -> None:
        if isinstance(states, pd.DataFrame):
            states, pulled, arm_names = _in_arm_order(states, pulled, arm_names)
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
            np.where(is_read, 0, np.nan), arm_names, pulled=pulled, elapsed=elapsed
        )
        episode, round_, arm, _ = log.events
        coded = np.nan_to_num(numbers.reshape(log.shape), nan=NO_READING)
        events = log.events._replace(reward=coded[episode, round_, arm])
        log = from_pulls(events, log.shape, log.elapsed, log.arm_names, log.acted)
        _fill(self, log, state_names)

    log: two_state.History
    state_names: tuple[str, ...] | None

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

    def _without_lone_episode(self, cube: np.ndarray) -> np.ndarray:
        return cube[0, : self.log.elapsed] if len(cube) == 1 else cube

    def __repr__(self) -> str:
        return repr(self.log)


def _in_arm_order(
    states: pd.DataFrame, pulled: ArrayLike, arm_names: Sequence[object] | None
) -> tuple[pd.DataFrame, np.ndarray, Sequence[object] | None]:
    """The columns of `pulled` are matched to those of `states`, and move with them."""
    require_rounds_in_order("states", states)
    mask = as_numbers("pulled", like("pulled", pulled, states))
    ordered, names = with_columns_in_order(states, arm_names)
    if mask.shape == states.shape:
        mask = mask.take(states.columns.get_indexer(ordered.columns), axis=1)
    return ordered, mask, names


def _fill(history: History, log: two_state.History, state_names: Sequence[object] | None) -> None:
    history.log = log
    history.state_names = None
    if state_names is not None:
        history.state_names = tuple(map(str, state_names))
        if isinstance(state_names, str) or len(set(history.state_names)) < len(state_names):
            raise ValueError(f"state_names must be a list of distinct names, not {state_names!r}")
        require_states(history, len(state_names))


def history_of_log(log: two_state.History, state_names: Sequence[object] | None) -> History:
    """From events whose readings are the numbers of states."""
    history = object.__new__(History)
    _fill(history, log, state_names)
    return history


def read_log(
    source: Source,
    states: Sequence[str | float] | None = None,
    **options: Any,  # noqa: ANN401  # They are passed on, and have types of their own.
) -> History:
    """Read a log whose column of states has any number of labels.

    Args:
        states: The labels, in the order of the states' numbers. By default they are 0, 1, 2, ...
        options: Those of the two-state `read_log`, such as `action`; but not `good` or `bad`.
    """
    if options.get("good") is not None or options.pop("bad", None) is not None:
        raise ValueError(
            "--good and --bad make two states of the labels, so they cannot go with --state"
        )
    if options.pop("entry", "given") != "given":
        raise ValueError("with many states, an arm's first reading is always given; drop --entry")
    if options.get("chance") is not None:
        raise ValueError("--chance serves the weighted effect, which is for two states")
    if states is not None:
        as_n_states(1 if isinstance(states, str) else len(states))
    labels = as_texts(list(range(MOST_ARM_STATES) if states is None else states))
    options["good"] = StateLabels(labels, are_given=states is not None)
    return history_of_log(logs.read_log(source, **options), states)


def as_tabular_history(history: History) -> History:
    require_type("history", history, History, "a tabular.History(states, pulled)")
    return history


def require_states(history: History, n_states: int) -> None:
    readings = history.log.readings
    if len(unknown := np.flatnonzero(readings.reward >= n_states)):
        first = unknown[0]
        raise ValueError(
            f"arm {arm_labels(history.log)[readings.arm[first]]} has the state "
            f"{readings.reward[first]} in round {readings.round[first]}, but the states are 0 to "
            f"{n_states - 1}"
        )
    if history.state_names and len(history.state_names) != n_states:
        raise ValueError(f"the history has {len(history.state_names)} states, not {n_states}")


def state_labels(history: History, n_states: int) -> Labels:
    return history.state_names or range(n_states)


def predict_states(
    transitions: Transitions, states: Float[np.ndarray, "round arm"], pulled: np.ndarray
) -> Float[np.ndarray, "*batch arm state"]:
    """The distribution of each arm's state in the last of these rounds of one episode.

    It starts from the arm's last reading, or without one, from a uniform state in the first round.
    """
    n_states = transitions.shape[-1]
    arm = np.arange(states.shape[1])
    is_read = ~np.isnan(states)
    last_read = np.where(is_read, np.arange(len(states))[:, None], 0).max(axis=0)
    reading = states[last_read, arm, None]
    known = np.where(np.isnan(reading), 1 / n_states, reading == np.arange(n_states))
    belief = np.array(np.broadcast_to(known, (*transitions.shape[:-3], n_states)))
    for round_ in range(last_read.min(), len(states) - 1):
        unread = arm[last_read <= round_]
        chain = transitions[..., unread, pulled[round_, unread].astype(int), :, :]
        belief[..., unread, :] = (belief[..., unread, None, :] @ chain)[..., 0, :]
    return belief
