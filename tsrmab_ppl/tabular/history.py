"""The states that were read, and the pulls."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..base.arrays import Array, concatenated
from ..base.checks import as_numbers, require_type, some
from ..base.labels import Labels, like, require_rounds_in_order
from ..io import logs
from ..io.cells.headers import split_lists
from ..io.cells.rewards import StateLabels
from ..io.cells.values import plain_value
from ..io.files.sources import Source
from ..io.files.tables import as_texts
from ..model import history as two_state
from ..model.belief import NO_READING
from ..model.history import (
    Pulls,
    arm_labels,
    cells_of,
    from_pulls,
    round_names,
    times_of,
    with_columns_in_order,
)
from ..model.memory import NO_BLIND_PULL, Memory, memory_in_round
from .arms import MOST_ARM_STATES, Transitions, as_n_states

_Chains = TypeVar("_Chains", bound=Array)

StateChoice: TypeAlias = str | float | Collection[str | float]
"""One state or several, by name or number."""


class History:
    """What was seen of arms with many states.

    Args:
        states: Shaped (round, arm), or (episode, round, arm): each arm's state as the round begins,
            counted from 0, with NaN where there is no reading.
        pulled: Of the same shape: true where the arm was then pulled.
        arm_names: By default, the column names of a DataFrame.
        state_names: One for each state, in order.
        elapsed: The rounds played so far in the last episode, if it is unfinished.
        final: The states that nobody leaves, by name or number, such as having died.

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
        _fill(self, log, state_names, _final_numbers(final, state_names))

    log: two_state.History
    state_names: tuple[str, ...] | None
    final: tuple[int, ...] = ()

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


def _fill(
    history: History,
    log: two_state.History,
    state_names: Sequence[object] | None,
    final: tuple[int, ...],
) -> None:
    history.log = log
    history.final = final
    history.state_names = None
    if state_names is not None:
        history.state_names = tuple(map(str, state_names))
        if isinstance(state_names, str) or len(set(history.state_names)) < len(state_names):
            raise ValueError(f"state_names must be a list of distinct names, not {state_names!r}")
        require_states(history, len(state_names))
    _require_staying(history)


def _final_numbers(final: StateChoice | None, names: Sequence[object] | None) -> tuple[int, ...]:
    """A name comes before a number."""
    known = [plain_value(name) for name in as_texts(None if names is None else list(names))]
    numbers = set()
    for label in split_lists(known, [plain_value(text) for text in as_texts(final)]):
        label = plain_value(label)
        if label in known:
            numbers.add(known.index(label))
        elif label.isdecimal() and int(label) < (len(known) or MOST_ARM_STATES):
            numbers.add(int(label))
        else:
            states = some(known) if known else "numbered from 0"
            raise ValueError(f"final has {label!r}, but the states are {states}")
    return tuple(sorted(numbers))


def _require_staying(history: History) -> None:
    readings = history.log.readings
    leaves = (np.diff(readings.arm) == 0) & (np.diff(readings.reward) != 0)
    if len(places := np.flatnonzero(leaves & np.isin(readings.reward[:-1], history.final))):
        pair = readings.take(slice(places[0], places[0] + 2))
        first, second = round_names(history.log, times_of(pair, history.log))
        labels = state_labels(history, MOST_ARM_STATES)
        raise ValueError(
            f"the state {labels[pair.reward[0]]!r} is final, but arm "
            f"{arm_labels(history.log)[pair.arm[0]]} is in it in {first}, and in "
            f"{labels[pair.reward[1]]!r} in {second}; correct one of those rows. If only a reset "
            "ends that state, give its moves a concentration of 0 instead"
        )


def last_readings(log: two_state.History) -> Pulls:
    """Of the arms that have any."""
    return log.readings.take(np.diff(log.readings.arm, append=-1) != 0)


def _staying_in_final_states(log: two_state.History, final: tuple[int, ...]) -> two_state.History:
    """With a reading for each arm that has reached one, in every later round that reads any arm."""
    last = last_readings(log)
    last = last.take(np.isin(last.reward, final))
    times = np.unique(times_of(log.readings, log))
    story, later = np.nonzero(times_of(last, log)[:, None] < times)
    added = Pulls(*np.divmod(times[later], log.shape[1]), last.arm[story], last.reward[story])
    # Such an arm may have been pulled since, and then has an event already.
    is_replaced = np.isin(cells_of(log.events, log), cells_of(added, log))
    events = Pulls(*concatenated([log.events.take(~is_replaced), added]))
    acted = np.isin(cells_of(events, log), cells_of(log.pulls, log))
    filled = from_pulls(events, log.shape, log.elapsed, log.arm_names, acted)
    filled.notes, filled.n_new, filled.calendar = log.notes, log.n_new, log.calendar
    return filled


def history_of_log(
    log: two_state.History, state_names: Sequence[object] | None, final: tuple[int, ...] = ()
) -> History:
    """From events whose readings are the numbers of states."""
    history = object.__new__(History)
    _fill(history, log, state_names, final)
    return history


def read_log(
    source: Source,
    states: Sequence[str | float] | None = None,
    *,
    final: StateChoice | None = None,
    **options: Any,  # noqa: ANN401  # They are passed on, and have types of their own.
) -> History:
    """Read a log whose column of states has any number of labels.

    Args:
        states: The labels, in the order of the states' numbers. By default they are 0, 1, 2, ...
        final: The labels of states that nobody leaves. An arm stays in one after its rows stop.
        options: Those of the two-state `read_log`, such as `action`; but not `good` or `bad`.
    """
    if options.get("good") is not None or options.pop("bad", None) is not None:
        raise ValueError(
            "--good and --bad make two states of the labels, so they cannot go with --state"
        )
    if options.pop("entry", "given") != "given":
        raise ValueError("with many states, an arm's first reading is always given; drop --entry")
    for name in ("chance", "eligible"):
        if options.get(name) is not None:
            raise ValueError(f"--{name} serves the weighted effect, which is for two states")
    if states is not None:
        as_n_states(1 if isinstance(states, str) else len(states))
    labels = as_texts(list(range(MOST_ARM_STATES) if states is None else states))
    options["good"] = StateLabels(labels, are_given=states is not None)
    numbers = _final_numbers(final, states)
    log = logs.read_log(source, **options)
    return history_of_log(
        _staying_in_final_states(log, numbers) if numbers else log, states, numbers
    )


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
    if history.final and max(history.final) >= n_states:
        raise ValueError(f"the state {max(history.final)} is final, but there are only {n_states}")
    if history.state_names and len(history.state_names) != n_states:
        raise ValueError(f"the history has {len(history.state_names)} states, not {n_states}")


def state_labels(history: History, n_states: int) -> Labels:
    return history.state_names or range(n_states)


def without_states(log: two_state.History) -> two_state.History:
    """With every reading 0. Its memories then say only which actions followed a reading."""
    events = log.events._replace(reward=np.minimum(log.events.reward, 0))
    return from_pulls(events, log.shape, log.elapsed, None, log.acted)


class Known(NamedTuple):
    """What a history says of each arm in some round."""

    at_last_reading: Float[np.ndarray, "arm state"]
    """Its state then; without a reading in this episode, its distribution at the start."""
    memory: Memory
    """Of the actions since."""


def known_in_round(
    history: History, episode: int, round_: int, start: Float[np.ndarray, "arm state"]
) -> Known:
    """For a round that has no pulls yet, and nothing after it. An episode opens from `start`."""
    last = last_readings(history.log)
    last = last.take((last.episode == episode) | np.isin(last.reward, history.final))
    at_last_reading = start.copy()
    at_last_reading[last.arm] = last.reward[:, None] == np.arange(start.shape[1])
    return Known(at_last_reading, memory_in_round(without_states(history.log), episode, round_))


def predict_states(transitions: Transitions, known: Known) -> Float[np.ndarray, "*batch arm state"]:
    """The distribution of each arm's state now."""
    belief = np.array(np.broadcast_to(known.at_last_reading, transitions[..., 0, 0, :].shape))

    def move(arms: np.ndarray, chains: np.ndarray) -> None:
        belief[..., arms, :] = (belief[..., arms, None, :] @ chains)[..., 0, :]

    for is_pulled, n_rests in stretches_of(known.memory):
        move(is_pulled, transitions[..., is_pulled, 1, :, :])
        # Rest by squaring the chain, once for each binary digit of the number of rests.
        arms = np.flatnonzero(n_rests)
        chains, n_rests = transitions[..., arms, 0, :, :], n_rests[arms]
        while len(arms):
            is_odd, has_more = n_rests % 2 == 1, n_rests > 1
            move(arms[is_odd], chains[..., is_odd, :, :])
            arms, n_rests, chains = (
                arms[has_more],
                n_rests[has_more] // 2,
                chains[..., has_more, :, :],
            )
            chains = squared(chains)
    return belief


def stretches_of(memory: Memory) -> list[tuple[np.ndarray, np.ndarray]]:
    """The actions in some memories `without_states`, in order: a pull or none, then some rests."""
    later = [] if memory.blind is None else list(np.asarray(memory.blind))
    first = np.asarray(memory.last == 0), np.asarray(memory.rest)
    return [first, *((rests != NO_BLIND_PULL, rests.clip(0)) for rests in later)]


def squared(chains: _Chains) -> _Chains:
    """Rescaled, or the rounding of a row's sum would double each time."""
    two_steps = chains @ chains
    return cast(_Chains, two_steps / two_steps.sum(axis=-1, keepdims=True))
