"""What was pulled when, and what was found."""

import copy
import math
import zlib
from collections import Counter
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .arrays import Array
from .checks import as_count, as_numbers, require, some
from .labels import by_label, label_text, like, require_rounds_in_order

MOST_CELLS = 300_000_000


class Pulls(NamedTuple):
    """One entry per pull, counting from 0, sorted by arm, then episode, then round."""

    episode: Array
    round: Array
    arm: Array
    reward: Array
    """-1 for a pull with no reading."""

    def take(self, index: Array) -> "Pulls":
        return Pulls(*(column[index] for column in self))


def order_of(pulls: Pulls) -> Array:
    """What sorts pulls. One key sorts far faster than three, where it fits an integer."""
    keys = pulls.arm, pulls.episode, pulls.round
    sizes = [int(key.max(initial=0)) + 1 for key in keys]
    if math.prod(sizes) >= 2**63:
        return np.lexsort(keys[::-1])
    return np.argsort(np.ravel_multi_index(keys, sizes), kind="stable")


class History:
    """The pulls of a bandit and their rewards. Memory follows the number of pulls.

    Args:
        rewards: Shaped (episodes, rounds, arms), or (rounds, arms) for one episode: 0 or 1 where
            an arm was read and NaN elsewhere.
        arm_names: One distinct name per arm. By default, the column names of a DataFrame.
        elapsed: The rounds played so far in the last episode, if it is unfinished. So
            `History(h.rewards, h.arm_names, pulled=h.pulled, elapsed=h.elapsed)` copies `h`.
        pulled: Shaped like `rewards`: true where an arm was pulled. By default, where it was read.

    Attributes:
        pulls: The arrays `episode`, `round`, `arm` and `reward`, which is -1 without a reading.
        readings: The same for the readings, whether the arm was pulled or not.
        events, acted: The pulls and readings together, and which of them are pulls.
        shape: (episodes, rounds, arms), where rounds is the length of the longest episode.
        elapsed: The rounds played so far in the last episode.
        arm_names: A tuple of strings, or None.
        notes: For a history from `read_log`, sentences that say how the log was understood.
        n_new: How many of the arms, at the end, were added to the log as new.
        calendar: For a log, what gives the dates or numbers that it has for some rounds.
    """

    pulls: Pulls
    readings: Pulls
    events: Pulls
    acted: Array
    shape: tuple[int, int, int]
    elapsed: int
    arm_names: tuple[str, ...] | None
    notes: tuple[str, ...] = ()
    n_new: int = 0
    calendar: Any = None

    def __init__(
        self,
        rewards: Any,
        arm_names: Sequence[Any] | None = None,
        *,
        pulled: Any = None,
        elapsed: int | None = None,
    ) -> None:
        if isinstance(rewards, pd.Series):
            raise ValueError("rewards must have a row a round and a column an arm; use .to_frame()")
        if isinstance(rewards, pd.DataFrame) and rewards.shape[1]:
            require_rounds_in_order("rewards", rewards)
            rewards, arm_names = _with_columns_in_order(rewards, arm_names)
        cube = as_numbers("rewards", rewards)
        if cube.ndim not in (2, 3) or cube.shape[-1] == 0:
            raise ValueError(
                "rewards must have shape (episodes, rounds, arms) or (rounds, arms), with at "
                f"least one arm, not {cube.shape}"
            )
        require("rewards", cube, np.isnan(cube) | (cube == 0) | (cube == 1), "0, 1 or NaN")
        if isinstance(pulled, pd.DataFrame) and pulled.shape == cube.shape[-2:]:
            pulled = _pulled_in_order(pulled, rewards, as_names(arm_names, cube.shape[-1]))
        acted = ~np.isnan(cube) if pulled is None else as_numbers("pulled", pulled)
        if acted.shape != cube.shape:
            raise ValueError(f"pulled has shape {acted.shape} but rewards has shape {cube.shape}")
        require("pulled", acted, (acted == 0) | (acted == 1), "true or false")
        cube, acted = (x if x.ndim == 3 else x[None] for x in (cube, acted == 1))
        where = np.nonzero(acted | ~np.isnan(cube))
        episode, round_, arm = where
        if elapsed is None:
            elapsed = cube.shape[1]
        least = int(round_[episode == len(cube) - 1].max(initial=0)) + (cube.size > 0)
        if not least <= as_count("elapsed", elapsed, least=0) <= cube.shape[1]:
            raise ValueError(
                f"elapsed must be between {least} and {cube.shape[1]}, which takes in the last "
                f"episode's pulls, not {elapsed}"
            )
        events = Pulls(episode, round_, arm, np.nan_to_num(cube[where], nan=-1))
        _fill(self, events, cube.shape, elapsed, arm_names, acted[where])

    @property
    def n_arms(self) -> int:
        return self.shape[2]

    @property
    def n_pulls(self) -> int:
        return len(self.pulls.arm)

    @property
    def rewards(self) -> Array:
        """The array (episodes, rounds, arms), NaN where not read; built on each use."""
        check_cells("the array of rewards", *self.shape)
        cube = np.full(self.shape, np.nan)
        cube[self.readings[:3]] = self.readings.reward
        return cube

    @property
    def pulled(self) -> Array:
        """The array (episodes, rounds, arms), true where pulled; built on each use."""
        check_cells("the array of pulls", *self.shape)
        cube = np.zeros(self.shape, dtype=bool)
        cube[self.pulls[:3]] = True
        return cube

    def __repr__(self) -> str:
        return "History({:,} episodes, {:,} rounds, {:,} arms, {:,} pulls)".format(
            *self.shape, self.n_pulls
        )


def _with_columns_in_order(
    rewards: pd.DataFrame, arm_names: Sequence[Any] | None
) -> tuple[pd.DataFrame, Sequence[Any] | None]:
    """The frame in the arms' order, and their names. Other names than its own rename columns."""
    columns = [label_text(label) for label in rewards.columns]
    if arm_names is not None:
        names = as_names(arm_names, len(columns)) or ()
        is_renaming = set(names) != set(columns)
        return rewards if is_renaming else by_label("rewards", rewards, names), names
    numbers = range(len(columns))
    if rewards.columns.dtype.kind in "iu" and set(rewards.columns) == set(numbers):
        return rewards.sort_index(axis=1), None
    are_names = rewards.columns.dtype.kind in "iu" or any(
        isinstance(label, str) for label in rewards.columns
    )
    return rewards, columns if are_names else None


def _pulled_in_order(
    pulled: pd.DataFrame, rewards: object, names: tuple[str, ...] | None
) -> pd.DataFrame:
    """`pulled` is labelled as `rewards` is, or else by the arms' names."""
    has_names = set(map(label_text, pulled.columns)) == set(names or ())
    if not isinstance(rewards, pd.DataFrame):
        require_rounds_in_order("pulled", pulled)
        return by_label("pulled", pulled, names or range(pulled.shape[1]))
    if names and has_names and not pulled.columns.equals(rewards.columns):
        pulled = by_label("pulled", pulled, names).set_axis(rewards.columns, axis=1)
    return like("pulled", pulled, rewards)


def from_pulls(
    events: Pulls, shape: Any, elapsed: int, names: Sequence[Any] | None, acted: Array = None
) -> History:
    """A history from events that are already checked, in any order. By default all are pulls."""
    return _fill(object.__new__(History), events, shape, elapsed, names, acted)


def _fill(
    history: History, events: Pulls, shape: Any, elapsed: int, names: Any, acted: Array
) -> History:
    order = order_of(events)
    history.events = events = Pulls(*(np.asarray(x, dtype=np.int64)[order] for x in events))
    history.acted = np.ones(len(order), dtype=bool) if acted is None else acted[order] == 1
    history.pulls, history.readings = (
        events if kept.all() else events.take(kept) for kept in (history.acted, events.reward >= 0)
    )
    for column in (*events, *history.pulls, *history.readings, history.acted):
        column.flags.writeable = False
    history.shape = (int(shape[0]), int(shape[1]), int(shape[2]))
    history.elapsed = int(elapsed)
    history.arm_names = as_names(names, history.n_arms)
    return history


def of_arms(history: History, arms: slice) -> History:
    """The history of some arms, numbered from 0."""
    if arms == slice(0, history.n_arms):
        return history
    mine = slice(*np.searchsorted(history.events.arm, [arms.start, arms.stop]))
    events, shape = history.events.take(mine), (*history.shape[:2], arms.stop - arms.start)
    events = events._replace(arm=events.arm - arms.start)
    return from_pulls(events, shape, history.elapsed, None, history.acted[mine])


def before(history: History, time: int) -> History:
    """The history up to a round that is counted as in `timeline`."""
    if time >= timeline(history).stop:
        return history
    (episode, round_), events = divmod(time, history.shape[1]), history.events
    kept = events.episode * history.shape[1] + events.round < time
    shape = episode + 1, *history.shape[1:]
    return from_pulls(events.take(kept), shape, round_, history.arm_names, history.acted[kept])


def with_new_arms(history: History, names: Sequence[str]) -> History:
    """The same history with more arms, of which it has seen nothing."""
    wider = copy.copy(history)
    wider.shape = *history.shape[:2], history.n_arms + len(names)
    wider.arm_names = as_names([*labels(history), *names], wider.n_arms)
    wider.n_new = history.n_new + len(names)
    return wider


def is_separate(history: History) -> bool:
    """Whether there is a reading at rest, or a pull with no reading."""
    return not history.n_pulls == len(history.readings.arm) == len(history.acted)


def share_read_at_rest(history: History) -> float:
    """Of the rounds at rest between each arm's first and last events, the share with a reading."""
    events = history.events
    gaps = np.diff(events.round)[(np.diff(events.arm) == 0) & (np.diff(events.episode) == 0)] - 1
    read = np.count_nonzero(~history.acted)
    return read / max(read + gaps.sum(), 1)


def arms_that_left(history: History) -> Array:
    """By arm, whether it was read in nearly every round, but not in the last two with readings."""
    readings = history.readings
    times, time = np.unique(
        readings.episode * history.shape[1] + readings.round, return_inverse=True
    )
    first = np.full(history.n_arms, len(times))
    last = np.full(history.n_arms, -1)
    np.minimum.at(first, readings.arm, time)
    np.maximum.at(last, readings.arm, time)
    was_read = last >= 0
    reads_every_round = len(time) >= 0.8 * (last - first + 1)[was_read].sum()
    return was_read & (last < len(times) - 2) & reads_every_round


def pulls_per_arm(history: History) -> Array:
    return np.bincount(history.pulls.arm, minlength=history.n_arms)


def no_history(n_arms: int, names: Sequence[Any] | None = None) -> History:
    return History(np.empty((0, 0, n_arms)), names)


def as_history(history: Any) -> History:
    if not isinstance(history, History):
        raise ValueError(
            f"history must be a History, not {type(history).__name__}; "
            "use History(rewards) for an array or read_log(source) for a table"
        )
    return history


def as_names(names: Sequence[Any] | None, n_arms: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    if isinstance(names, str) or len(names) != n_arms:
        raise ValueError(f"arm_names must list one name for each of {n_arms} arms, not {names!r}")
    texts = tuple(str(name) for name in names)
    name, times = Counter(texts).most_common(1)[0]
    if times > 1:
        raise ValueError(f"arm_names must be distinct, but {name!r} occurs {times} times")
    return texts


def check_cells(what: str, *shape: int) -> None:
    """Refuse to build an array that would not fit in memory."""
    if np.prod(shape, dtype=float) > MOST_CELLS:
        sizes = " x ".join(f"{size:,}" for size in shape)
        raise ValueError(f"{what} would have {sizes} cells; the limit is {MOST_CELLS:,}")


def labels(history: History) -> list[Any]:
    """The arms' names, or else their numbers."""
    return list(history.arm_names or range(history.n_arms))


def require_same_names(what: str, names: tuple[str, ...] | None, history: History) -> None:
    """Where both sides name their arms, the names must agree in order too."""
    if names and history.arm_names and names != history.arm_names:
        raise ValueError(
            f"{what} has the arms {some(names)}, but they must be {some(history.arm_names)}, "
            "in that order"
        )


def timeline(history: History) -> range:
    """The rounds played, counted through all episodes as `episode * rounds + round`."""
    return range(
        max(history.shape[0] - 1, 0) * history.shape[1] + history.elapsed * (history.shape[0] > 0)
    )


def round_names(history: History, times: Array) -> list[str]:
    """For rounds counted as in `timeline`, the log's own dates or numbers if it has any."""
    if history.calendar:
        return history.calendar(times)
    places = zip(*np.divmod(times, max(history.shape[1], 1)), strict=True)
    if history.shape[0] > 1:
        return [f"episode {episode + 1}, round {round_ + 1}" for episode, round_ in places]
    return [f"round {time + 1}" for time in times]


def rng_after(history: History, seed: int) -> np.random.Generator:
    """Random numbers for what follows a history. They change whenever it grows."""
    content = zlib.crc32(b"".join(column.astype("<i8").tobytes() for column in history.events))
    content = zlib.crc32(np.flatnonzero(~history.acted).astype("<i8").tobytes(), content)
    rounds = timeline(history).stop
    return np.random.default_rng([seed, rounds, content] if rounds else seed)


def arm_numbers(history: History, arms: Sequence[Any] | None) -> list[int]:
    """The positions of arms that are given by name or by number; by default, of all."""
    if arms is None:
        return list(range(history.n_arms))
    named = {str(label): k for k, label in enumerate(labels(history))}
    known: dict[Any, int] = {**named, **{k: k for k in range(history.n_arms)}}
    arms = [arms] if isinstance(arms, str | Integral) else arms
    for arm in arms:
        if isinstance(arm, bool | np.bool_):
            raise ValueError("arms are listed by name or number, and these are true or false")
        if not isinstance(arm, str) and named.get(str(arm), arm) != arm:
            raise ValueError(
                f"arm {arm} could be a position or a name; give names as text, such as '{arm}'"
            )
    if unknown := [arm for arm in arms if arm not in known]:
        raise ValueError(f"there is no arm {unknown[0]!r}; the arms are {some(labels(history))}")
    return [known[arm] for arm in arms]


def next_round(history: History, episode_length: int | None) -> tuple[int, int]:
    """The episode and round that come after the history."""
    episodes = history.shape[0]
    if episodes == 0 or history.elapsed == episode_length:
        return episodes, 0
    return episodes - 1, history.elapsed
