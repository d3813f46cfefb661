"""What was pulled when, and what was read.

A *time* counts rounds through all episodes, as `episode * rounds + round`.
"""

from __future__ import annotations

import copy
import math
import zlib
from collections import Counter
from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from ..base.checks import (
    as_choice,
    as_count,
    as_numbers,
    check_cells,
    counted,
    require,
    some,
    type_name,
)
from ..base.display import MOST_ROWS, card
from ..base.labels import by_label, label_text, like, require_rounds_in_order
from .actions import MOST_ACTIONS, TWO_ACTIONS, as_action_names, as_actions, default_names
from .chains import NO_READING, Rounds
from .chances import Chances, Lots, as_chances, as_propensities, require_one_kind_of_chance

ENTRIES = ("stationary", "given")

_NEARLY_ALL = 0.8
"""The share of its rounds in which an arm must be read, for silence to mean that it has left."""
_SILENT_ROUNDS = 2


class Pulls(NamedTuple):
    """One entry per pull or reading, counting from 0, sorted by arm, then episode, then round."""

    episode: Int[np.ndarray, " event"]
    round: Int[np.ndarray, " event"]
    arm: Int[np.ndarray, " event"]
    reward: Int[np.ndarray, " event"]
    """The reading; -1 for a pull with none."""

    def take(self, index: np.ndarray | slice) -> Pulls:
        return Pulls(*(column[index] for column in self))


class FirstReadings(NamedTuple):
    """The first reading of each arm in each episode, in order of time."""

    time: Int[np.ndarray, " story"]
    is_good: Bool[np.ndarray, " story"]


class StateSet(NamedTuple):
    """What the history of tabular arms says of its states. Its readings are their numbers."""

    names: tuple[str, ...] | None = None
    final: tuple[int, ...] = ()


class RoundNames(Protocol):
    def __call__(self, times: np.ndarray, /) -> list[str]:
        """A log's own dates or numbers for some times."""


class History:
    """The pulls of a bandit and their rewards. Memory follows the number of pulls.

    Args:
        rewards: Shaped (episodes, rounds, arms), or (rounds, arms) for one episode: 0 or 1 where
            an arm was read and NaN elsewhere.
        arm_names: One distinct name per arm. By default, the column names of a DataFrame.
        elapsed: The rounds played so far in the last episode, if it is unfinished. So
            `History(h.rewards, h.arm_names, pulled=h.pulled, elapsed=h.elapsed)` copies the events
            of `h`.
        pulled: Shaped like `rewards`: true where an arm was pulled. By default, where it was read.
            With several actions, each action's number, where 0 is a rest.
        action_names: One for each action, with rest first.
        entry: How an arm's story starts. With "stationary", each episode opens with a draw from
            the arm's resting chain. With "given", it starts at the arm's first reading of the
            episode, which teaches nothing about its chain. That suits members who enrol.
        chance: Shaped like `rewards`: the probability with which each pull was to be made; NaN, 0
            or 1 where it was not randomised. `weighted_effect` needs it.
        propensity: In place of `chance`, the probability of the action that was taken.

    Attributes:
        pulls: The arrays `episode`, `round`, `arm` and `reward`, which is -1 without a reading.
        readings: The same for the readings, whether the arm was pulled or not.
        events, acted: The pulls and readings together, and which of them are pulls.
        event_actions, state_set: For the library: each event's action, where 0 is a rest; and
            None, unless this is the log behind a `tabular.History`.
        shape: (episodes, rounds, arms), where rounds is the length of the longest episode.
        elapsed: The rounds played so far in the last episode.
        arm_names: A tuple of strings, or None.
        notes: For a history from `read_log`, sentences that say how the log was understood.
        n_new: How many of the arms, at the end, were added to the log as new.
        calendar: For a log, what gives the dates or numbers that it has for some rounds.
        chances: The arrays `episode`, `round`, `arm` and `chance`, where that is known; or None.
        propensities: With several actions, the same for the action that was taken.
        lots: For the library: a lottery's own record, in order of arm and time; or None.
    """

    pulls: Pulls
    readings: Pulls
    events: Pulls
    event_actions: Int[np.ndarray, " event"]
    acted: Bool[np.ndarray, " event"]
    shape: tuple[int, int, int]
    elapsed: int
    arm_names: tuple[str, ...] | None
    notes: tuple[str, ...] = ()
    n_new: int = 0
    calendar: RoundNames | None = None
    chances: Chances | None = None
    propensities: Chances | None = None
    lots: Lots | None = None
    action_names: tuple[str, ...] | None = None
    state_set: StateSet | None = None
    _entry: str = "stationary"

    def __init__(
        self,
        rewards: ArrayLike,
        arm_names: Sequence[object] | None = None,
        *,
        pulled: ArrayLike | None = None,
        elapsed: int | None = None,
        entry: str = "stationary",
        chance: ArrayLike | None = None,
        action_names: Sequence[object] | None = None,
        propensity: ArrayLike | None = None,
    ) -> None:
        if isinstance(rewards, pd.DataFrame) and rewards.shape[1]:
            require_rounds_in_order("rewards", rewards)
            rewards, arm_names = with_columns_in_order(rewards, arm_names)
        readings = _as_readings(rewards)

        def like_rewards(name: str, values: object) -> np.ndarray:
            if isinstance(values, pd.DataFrame) and values.shape == readings.shape[-2:]:
                values = _in_arm_order(name, values, rewards, as_names(arm_names, values.shape[1]))
            numbers = as_numbers(name, values)
            if numbers.shape != readings.shape:
                raise ValueError(
                    f"{name} has shape {numbers.shape} but rewards has shape {readings.shape}"
                )
            return numbers

        taken = ~np.isnan(readings) if pulled is None else like_rewards("pulled", pulled)
        self.action_names = None if action_names is None else as_action_names(action_names)
        actions = as_actions("pulled", taken, len(self.action_names or ()) or MOST_ACTIONS)
        if actions.max(initial=0) >= self.n_actions:
            self.action_names = default_names(int(actions.max()) + 1)
        require_one_kind_of_chance(chance, propensity, self.n_actions)
        if chance is not None:
            self.chances = as_chances(like_rewards("chance", chance), actions > 0)
        if readings.ndim == 2:
            cube, actions = readings[None], actions[None]
        else:
            cube = readings

        episode, round_, arm = cells = np.nonzero((actions > 0) | ~np.isnan(cube))
        events = Pulls(episode, round_, arm, np.nan_to_num(cube[cells], nan=NO_READING))
        elapsed = _as_elapsed(elapsed, events, cube.shape)
        _fill(self, events, cube.shape, elapsed, arm_names, actions[cells], entry)
        if propensity is not None:
            set_propensities(self, as_propensities(like_rewards("propensity", propensity)))

    @property
    def n_actions(self) -> int:
        """With rest."""
        return len(self.action_names or TWO_ACTIONS)

    @property
    def entry(self) -> str:
        return self._entry

    @property
    def n_arms(self) -> int:
        return self.shape[2]

    @property
    def n_pulls(self) -> int:
        return len(self.pulls.arm)

    @property
    def rewards(self) -> Float[np.ndarray, "episode round arm"]:
        """The array (episodes, rounds, arms), NaN where not read; built on each use."""
        check_cells("the array of rewards", *self.shape)
        cube = np.full(self.shape, np.nan)
        cube[self.readings.episode, self.readings.round, self.readings.arm] = self.readings.reward
        return cube

    @property
    def pulled(self) -> Bool[np.ndarray, "episode round arm"]:
        """The array (episodes, rounds, arms), true where pulled; built on each use."""
        return self.actions > 0

    @property
    def actions(self) -> Int[np.ndarray, "episode round arm"]:
        """The same with each action's number, where 0 is a rest."""
        check_cells("the array of pulls", *self.shape)
        cube = np.zeros(self.shape, dtype=np.int8)
        cube[self.events.episode, self.events.round, self.events.arm] = self.event_actions
        return cube

    @property
    def chance(self) -> Float[np.ndarray, "episode round arm"] | None:
        """The array (episodes, rounds, arms), NaN where not known; built on each use."""
        return None if self.chances is None else self.chances.as_cube(self.shape)

    @property
    def propensity(self) -> Float[np.ndarray, "episode round arm"] | None:
        """The same for the action that was taken."""
        if (chance := self.chance) is not None:
            return np.where(self.pulled, chance, 1 - chance)
        return None if self.propensities is None else self.propensities.as_cube(self.shape)

    def _repr_html_(self) -> str:
        episodes, rounds, n_arms = self.shape
        facts = {
            "arms": f"{n_arms:,}",
            "rounds": f"{counted(episodes, 'episode')} of {rounds:,}",
            "pulls": f"{self.n_pulls:,}",
            "readings": f"{len(self.readings.arm):,}",
            "entry": self.entry,
        }
        facts |= {f"note {number}": note for number, note in enumerate(self.notes[:MOST_ROWS], 1)}
        n_read = np.bincount(self.readings.arm, minlength=n_arms)
        n_good = np.bincount(self.readings.arm, self.readings.reward, n_arms)
        columns = {"pulls": pulls_per_arm(self), "readings": n_read, "good": n_good.astype(int)}
        return card("History", facts, pd.DataFrame(columns, pd.Index(arm_labels(self), name="arm")))

    def __repr__(self) -> str:
        episodes, rounds, arms = self.shape
        return (
            f"History({episodes:,} episodes, {rounds:,} rounds, {arms:,} arms, "
            f"{self.n_pulls:,} pulls)"
        )


# Checking what the user gave.


def _as_readings(rewards: object) -> np.ndarray:
    readings = as_numbers("rewards", rewards)
    if readings.ndim not in (2, 3) or readings.shape[-1] == 0:
        raise ValueError(
            "rewards must have shape (episodes, rounds, arms) or (rounds, arms), with at "
            f"least one arm, not {readings.shape}"
        )
    is_valid = np.isnan(readings) | (readings == 0) | (readings == 1)
    require("rewards", readings, is_valid, "0, 1 or NaN")
    return readings


def _as_elapsed(elapsed: int | None, events: Pulls, shape: tuple[int, ...]) -> int:
    episodes, rounds, _ = shape
    if elapsed is None:
        return rounds
    least = 0
    if episodes and rounds:
        least = int(events.round[events.episode == episodes - 1].max(initial=0)) + 1
    if not least <= as_count("elapsed", elapsed, least=0) <= rounds:
        raise ValueError(
            f"elapsed must be between {least} and {rounds}, which takes in the last episode's "
            f"pulls, not {elapsed}"
        )
    return elapsed


def with_columns_in_order(
    rewards: pd.DataFrame, arm_names: Sequence[object] | None
) -> tuple[pd.DataFrame, Sequence[object] | None]:
    """The frame in the arms' order, and their names. Other names than its own rename columns."""
    columns = [label_text(label) for label in rewards.columns]
    if names := as_names(arm_names, len(columns)):
        is_renaming = set(names) != set(columns)
        return rewards if is_renaming else by_label("rewards", rewards, names), names
    are_integers = rewards.columns.dtype.kind in "iu"
    if are_integers and set(rewards.columns) == set(range(len(columns))):
        return rewards.sort_index(axis=1), None
    are_names = are_integers or any(isinstance(label, str) for label in rewards.columns)
    return rewards, columns if are_names else None


def _in_arm_order(
    name: str, frame: pd.DataFrame, rewards: object, names: tuple[str, ...] | None
) -> pd.DataFrame:
    """`frame` is labelled as `rewards` is, or else by the arms' names."""
    if not isinstance(rewards, pd.DataFrame):
        require_rounds_in_order(name, frame)
        return by_label(name, frame, names or range(frame.shape[1]))
    has_names = set(map(label_text, frame.columns)) == set(names or ())
    if names and has_names and not frame.columns.equals(rewards.columns):
        frame = by_label(name, frame, names).set_axis(rewards.columns, axis=1)
    return like(name, frame, rewards)


def as_history(history: object) -> History:
    if not isinstance(history, History):
        raise ValueError(
            f"history must be a History, not {type_name(history)}; "
            "use History(rewards) for an array or read_log(source) for a table"
        )
    return history


def check_episode_length(history: History, episode_length: int | None) -> None:
    if episode_length is not None and history.shape[1] > episode_length:
        raise ValueError(
            f"episode_length is {episode_length} but history has episodes of {history.shape[1]} "
            "rounds; use episode_length=None if the system never resets"
        )


# Histories from events, and from other histories.


def order_of(events: Pulls) -> np.ndarray:
    """What sorts events. One key sorts far faster than three, where it fits an integer."""
    keys = events.arm, events.episode, events.round
    sizes = [int(key.max(initial=0)) + 1 for key in keys]
    if math.prod(sizes) > np.iinfo(np.int64).max:
        return np.lexsort(keys[::-1])
    return np.argsort(np.ravel_multi_index(keys, sizes), kind="stable")


def from_pulls(
    events: Pulls,
    shape: Sequence[int],
    elapsed: int,
    names: Sequence[object] | None,
    actions: np.ndarray | None = None,
    entry: str = "stationary",
    state_set: StateSet | None = None,
    action_names: tuple[str, ...] | None = None,
) -> History:
    """A history from events that are already checked, in any order. By default all are pulls."""
    history = object.__new__(History)
    history.state_set, history.action_names = state_set, action_names
    _fill(history, events, shape, elapsed, names, actions, entry)
    return history


def with_events(history: History, events: Pulls, actions: np.ndarray) -> History:
    """Other events for the same arms and rounds. All else that is known of the log stays."""
    changed = copy.copy(history)
    vars(changed).pop("_first_readings", None)
    extent = history.shape, history.elapsed, history.arm_names
    _fill(changed, events, *extent, actions, history.entry)
    return changed


def kind_of(history: History) -> tuple[str, StateSet | None, tuple[str, ...] | None]:
    """The last arguments of `from_pulls`, which every part of a history shares."""
    return history.entry, history.state_set, history.action_names


def action_labels(history: History) -> tuple[str, ...]:
    return history.action_names or TWO_ACTIONS


def with_n_actions(history: History, n_actions: int) -> History:
    """For parameters with this many actions, of which the history need not have taken all."""
    if history.n_actions > n_actions:
        raise ValueError(
            f"the history has {history.n_actions} actions ({some(action_labels(history))}), but "
            f"the prior or the arms have {n_actions}; a built-in tabular prior takes "
            f"n_actions={history.n_actions}"
        )
    if history.n_actions == n_actions:
        return history
    wider, named = copy.copy(history), history.action_names or ()
    wider.action_names = *named, *default_names(n_actions)[len(named) :]
    return wider


def set_propensities(history: History, known: Chances) -> None:
    """With two actions they give the chances of a pull, for which there are more checks."""
    if history.n_actions > 2:
        history.propensities = known
        return
    pulled = drawn_in(history, cells_of(known, history)) > 0
    history.chances = known._replace(chance=np.where(pulled, known.chance, 1 - known.chance))


def propensities_of(history: History) -> Chances:
    """The probability of the action that was drawn, from either form."""
    if (known := history.chances) is None:
        assert history.propensities is not None
        return history.propensities
    pulled = drawn_in(history, cells_of(known, history)) > 0
    return known._replace(chance=np.where(pulled, known.chance, 1 - known.chance))


def is_randomised(history: History) -> bool:
    return history.chances is not None or history.propensities is not None


def _fill(
    history: History,
    events: Pulls,
    shape: Sequence[int],
    elapsed: int,
    names: Sequence[object] | None,
    actions: np.ndarray | None,
    entry: str,
) -> None:
    vars(history).update(_entry=as_choice("entry", entry, ENTRIES))
    order = order_of(events)
    events = Pulls(*(np.asarray(column, dtype=np.int64)[order] for column in events))
    is_read = events.reward != NO_READING
    history.events = events
    actions = np.ones(len(order)) if actions is None else actions[order]
    history.event_actions = actions.astype(np.int8)
    history.acted = history.event_actions > 0
    history.pulls = events if history.acted.all() else events.take(history.acted)
    history.readings = events if is_read.all() else events.take(is_read)
    for column in (
        *events,
        *history.pulls,
        *history.readings,
        history.event_actions,
        history.acted,
    ):
        column.flags.writeable = False
    history.shape = (int(shape[0]), int(shape[1]), int(shape[2]))
    history.elapsed = int(elapsed)
    history.arm_names = as_names(names, history.n_arms)


def no_history(
    n_arms: int,
    names: Sequence[object] | None = None,
    entry: str = "stationary",
    state_set: StateSet | None = None,
) -> History:
    history = History(np.empty((0, 0, n_arms)), names, entry=entry)
    history.state_set = state_set
    return history


def unread_history(shape: Sequence[int], names: Sequence[object] | None = None) -> History:
    """Episodes, rounds and arms in which nothing happened."""
    return from_pulls(Pulls(*np.empty((4, 0), dtype=int)), shape, shape[1], names)


def with_entry(history: History, entry: str) -> History:
    changed = copy.copy(history)
    vars(changed).update(_entry=as_choice("entry", entry, ENTRIES))
    return changed


def entries_of(arm: np.ndarray, start: int, stop: int) -> slice:
    """Where the arms from `start` up to `stop` lie in the sorted array `arm`."""
    return slice(*np.searchsorted(arm, [start, stop]))


def of_arms(history: History, arms: slice) -> History:
    """The history of some arms, numbered from 0."""
    if arms == slice(0, history.n_arms):
        return history
    entries = entries_of(history.events.arm, arms.start, arms.stop)
    events = history.events.take(entries)
    events = events._replace(arm=events.arm - arms.start)
    shape = *history.shape[:2], arms.stop - arms.start
    return _part_of(history, events, shape, None, history.event_actions[entries])


def _part_of(
    whole: History,
    events: Pulls,
    shape: Sequence[int],
    names: Sequence[object] | None,
    actions: np.ndarray,
) -> History:
    part = from_pulls(events, shape, whole.elapsed, names, actions, *kind_of(whole))
    if whole.entry == "given":
        vars(part).update(_first_readings=first_readings(whole))
    return part


def first_readings(history: History) -> FirstReadings:
    """Of all the arms, even in a history of some of them: they show how arms enrol."""
    if (known := vars(history).get("_first_readings")) is None:
        first = history.readings.take(opens_story(history.readings))
        times = times_of(first, history)
        order = np.argsort(times, kind="stable")
        known = FirstReadings(times[order], first.reward[order] == 1)
        vars(history).update(_first_readings=known)
    return known


def sample_of_arms(
    history: History, most_arms: int, most_readings: int, rng: np.random.Generator
) -> History:
    """The history of some random arms that have readings. It has at least one."""
    n_readings = np.bincount(history.readings.arm, minlength=history.n_arms)
    candidates = rng.permutation(np.flatnonzero(n_readings))[:most_arms]
    n_that_fit = np.searchsorted(n_readings[candidates].cumsum(), most_readings)
    return of_chosen_arms(history, np.sort(candidates[: max(int(n_that_fit), 1)]))


def of_chosen_arms(history: History, arms: Int[np.ndarray, " chosen"]) -> History:
    """The history of some arms, which are listed in ascending order."""
    kept = np.isin(history.events.arm, arms)
    events = history.events.take(kept)
    events = events._replace(arm=np.searchsorted(arms, events.arm))
    names = np.array(arm_labels(history))[arms].tolist()
    shape = *history.shape[:2], len(arms)
    return _part_of(history, events, shape, names, history.event_actions[kept])


def history_before(history: History, time: int) -> History:
    if time >= rounds_played(history):
        return history
    episode, round_ = divmod(time, history.shape[1])
    kept = times_of(history.events, history) < time
    shape = episode + 1, *history.shape[1:]
    events, actions = history.events.take(kept), history.event_actions[kept]
    names = history.arm_names
    return from_pulls(events, shape, round_, names, actions, *kind_of(history))


def history_at_choice(history: History, time: int) -> History:
    """All that was known when a round's pulls were to be chosen, with that round's readings."""
    episode, round_ = divmod(time, history.shape[1])
    times = times_of(history.events, history)
    kept = (times < time) | ((times == time) & (history.events.reward != NO_READING))
    events, actions = history.events.take(kept), (history.event_actions * (times < time))[kept]
    shape = episode + 1, *history.shape[1:]
    return from_pulls(events, shape, round_ + 1, history.arm_names, actions, *kind_of(history))


def with_new_arms(history: History, names: Sequence[str]) -> History:
    """The same history with more arms, of which it has seen nothing."""
    wider = copy.copy(history)
    wider.shape = *history.shape[:2], history.n_arms + len(names)
    wider.arm_names = as_names([*arm_labels(history), *names], wider.n_arms)
    wider.n_new = history.n_new + len(names)
    return wider


# Time.


def times_of(events: Pulls | Chances | Lots, history: History) -> Int[np.ndarray, " event"]:
    return events.episode * history.shape[1] + events.round


def cells_of(events: Pulls | Chances | Lots, history: History) -> Int[np.ndarray, " event"]:
    """One number for each arm and time. It ascends along a history's events."""
    return events.arm * math.prod(history.shape[:2]) + times_of(events, history)


def cells_in_round(history: History, time: int) -> Int[np.ndarray, " arm"]:
    return np.arange(history.n_arms) * math.prod(history.shape[:2]) + time


def _look_up(
    cells: np.ndarray, known: np.ndarray, values: np.ndarray, otherwise: np.ndarray | int
) -> Int[np.ndarray, " cell"]:
    """The `values` belong to the `known` cells, which ascend."""
    place = np.searchsorted(known, cells)
    return np.where(np.r_[known, -1][place] == cells, np.r_[values, 0][place], otherwise)


def readings_at(history: History, cells: np.ndarray) -> Int[np.ndarray, " cell"]:
    """The reading in each of some `cells_of` the history, or `NO_READING`."""
    readings = history.readings
    return _look_up(cells, cells_of(readings, history), readings.reward, NO_READING)


def actions_in(history: History, cells: np.ndarray) -> Int[np.ndarray, " cell"]:
    """The action in each of some `cells_of` the history."""
    return _look_up(cells, cells_of(history.events, history), history.event_actions, 0)


def drawn_in(history: History, cells: np.ndarray) -> Int[np.ndarray, " cell"]:
    """The same, but where a lottery kept a record, the action that it drew."""
    taken, lots = actions_in(history, cells), history.lots
    return taken if lots is None else _look_up(cells, cells_of(lots, history), lots.drawn, taken)


def rounds_played(history: History) -> int:
    """In all episodes together."""
    episodes, rounds, _ = history.shape
    return (episodes - 1) * rounds + history.elapsed if episodes else 0


def next_round(history: History, episode_length: int | None) -> tuple[int, int]:
    """The episode and round that come after the history."""
    episodes = history.shape[0]
    if episodes == 0 or history.elapsed == episode_length:
        return episodes, 0
    return episodes - 1, history.elapsed


def rounds_of(history: History, n_rounds: int, width: int = 0) -> Rounds:
    """The first `n_rounds`, which take in every event. Past the history, cells are empty."""
    shape = max(n_rounds, 1), width or history.n_arms
    check_cells("the readings by round and arm", *shape)
    cells = times_of(history.events, history), history.events.arm
    reading = np.full(shape, NO_READING, dtype=np.int16)
    reading[cells] = history.events.reward
    action = np.zeros(shape, dtype=np.int8)
    action[cells] = history.event_actions
    first = history.readings.take(opens_story(history.readings))
    is_first = np.zeros(shape, dtype=bool)
    is_first[times_of(first, history), first.arm] = True
    episode_starts = np.arange(max(history.shape[0], 1)) * history.shape[1]
    return Rounds(reading, action, is_first, np.isin(np.arange(shape[0]), episode_starts))


def round_names(history: History, times: ArrayLike) -> list[str]:
    """The log's own dates or numbers for these times, if it has any."""
    times = np.asarray(times)
    if history.calendar:
        return history.calendar(times)
    if history.shape[0] <= 1:
        return [f"round {time + 1}" for time in times]
    places = zip(*np.divmod(times, max(history.shape[1], 1)), strict=True)
    return [f"episode {episode + 1}, round {round_ + 1}" for episode, round_ in places]


# The arms' names.


def as_names(names: Sequence[object] | None, n_arms: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    if isinstance(names, str) or len(names) != n_arms:
        raise ValueError(f"arm_names must list one name for each of {n_arms} arms, not {names!r}")
    texts = tuple(str(name) for name in names)
    name, times = Counter(texts).most_common(1)[0]
    if times > 1:
        raise ValueError(f"arm_names must be distinct, but {name!r} occurs {times} times")
    return texts


def arm_labels(history: History) -> list[str] | list[int]:
    """The arms' names, or else their numbers."""
    return list(history.arm_names) if history.arm_names else list(range(history.n_arms))


def require_same_names(what: str, names: tuple[str, ...] | None, history: History) -> None:
    """Where both sides name their arms, the names must agree in order too."""
    if names and history.arm_names and names != history.arm_names:
        raise ValueError(
            f"{what} has the arms {some(names)}, but they must be {some(history.arm_names)}, "
            "in that order"
        )


def arm_numbers(history: History, arms: Sequence[object] | str | int | None) -> list[int]:
    """The positions of arms that are given by name or by number; by default, of all."""
    if arms is None:
        return list(range(history.n_arms))
    labels = arm_labels(history)
    by_name = {str(label): k for k, label in enumerate(labels)}
    known: dict[object, int] = {k: k for k in range(history.n_arms)}
    known.update(by_name.items())
    numbers = []
    for arm in [arms] if isinstance(arms, str | int | Integral) else arms:
        if isinstance(arm, bool | np.bool_):
            raise ValueError("arms are listed by name or number, and these are true or false")
        if not isinstance(arm, str) and by_name.get(str(arm), arm) != arm:
            raise ValueError(
                f"arm {arm} could be a position or a name; give names as text, such as '{arm}'"
            )
        if arm not in known:
            raise ValueError(f"there is no arm {arm!r}; the arms are {some(labels)}")
        numbers.append(known[arm])
    return numbers


# Summaries.


def actions_at_readings(history: History) -> Int[np.ndarray, " reading"]:
    return history.event_actions[history.events.reward != NO_READING]


def pulls_per_arm(history: History) -> Int[np.ndarray, " arm"]:
    return np.bincount(history.pulls.arm, minlength=history.n_arms)


def opens_story(events: Pulls) -> Bool[np.ndarray, " event"]:
    """Whether each is the first of its arm in its episode."""
    return (np.diff(events.arm, prepend=-1) != 0) | (np.diff(events.episode, prepend=-1) != 0)


def is_given(history: History) -> Bool[np.ndarray, " reading"]:
    """Whether each reading is conditioned on, and so has no term in the likelihood."""
    if history.entry == "given":
        return opens_story(history.readings)
    return np.zeros(len(history.readings.arm), dtype=bool)


def is_before_entry(history: History) -> Bool[np.ndarray, " event"]:
    """Whether each event is a pull before its arm's story starts."""
    events = history.events
    number = np.arange(len(events.arm))
    if history.entry != "given":
        return np.zeros(len(number), dtype=bool)
    last_opening = np.maximum.accumulate(np.where(opens_story(events), number, 0))
    last_reading = np.maximum.accumulate(np.where(events.reward != NO_READING, number, -1))
    return last_reading < last_opening


def has_unread_rounds(history: History) -> bool:
    """Whether any arm lacks a reading in some round of its story."""
    readings = history.readings
    if history.entry != "given":
        return len(readings.arm) < rounds_played(history) * history.n_arms
    first = readings.take(opens_story(readings))
    story_ends = np.where(first.episode == history.shape[0] - 1, history.elapsed, history.shape[1])
    return len(readings.arm) < (story_ends - first.round).sum()


def readings_differ_from_pulls(history: History) -> bool:
    """Whether there is a reading at rest, or a pull with no reading."""
    return not history.n_pulls == len(history.readings.arm) == len(history.acted)


def share_read_at_rest(history: History) -> float:
    """Of the rounds at rest between each arm's first and last events, the share with a reading."""
    events = history.events
    is_same_story = (np.diff(events.arm) == 0) & (np.diff(events.episode) == 0)
    n_unread = (np.diff(events.round)[is_same_story] - 1).sum()
    n_read = np.count_nonzero(~history.acted)
    return n_read / max(n_read + n_unread, 1)


def arms_that_left(history: History) -> Bool[np.ndarray, " arm"]:
    """Whether each was read in nearly every round, but not in the last rounds with readings."""
    readings = history.readings
    distinct_times, time = np.unique(times_of(readings, history), return_inverse=True)
    first = np.full(history.n_arms, len(distinct_times))
    last = np.full(history.n_arms, -1)
    np.minimum.at(first, readings.arm, time)
    np.maximum.at(last, readings.arm, time)
    was_read = last >= 0
    reads_every_round = len(time) >= _NEARLY_ALL * (last - first + 1)[was_read].sum()
    return was_read & (last < len(distinct_times) - _SILENT_ROUNDS) & reads_every_round


def rng_after(history: History, seed: int) -> np.random.Generator:
    """Random numbers for what follows a history. They change whenever it grows."""
    rounds = rounds_played(history)
    if not rounds:
        return np.random.default_rng(seed)
    checksum = zlib.crc32(b"".join(column.astype("<i8").tobytes() for column in history.events))
    checksum = zlib.crc32(np.flatnonzero(~history.acted).astype("<i8").tobytes(), checksum)
    return np.random.default_rng([seed, rounds, checksum])
