"""What lies between an arm's readings: rounds at rest, and pulls that gave no reading."""

from weakref import WeakKeyDictionary

import numpy as np

from .arrays import Array
from .belief import READ, UNSEEN, Memory
from .counts import Counts, count
from .history import History, Pulls, check_cells, next_round, order_of

_COUNTS: WeakKeyDictionary[History, Counts] = WeakKeyDictionary()


def counts_of(history: History) -> Counts:
    if history not in _COUNTS:
        arm, state = history.readings.arm, history.readings.reward
        _COUNTS[history] = count(history.n_arms, arm, memory_before_readings(history), state)
    return _COUNTS[history]


def memory_before_readings(history: History) -> Memory:
    """For each reading, what was known of its arm just before."""
    return _memories(history.events, history.acted)


def _memories(events: Pulls, acted: Array) -> Memory:
    first = (np.diff(events.arm, prepend=-1) != 0) | (np.diff(events.episode, prepend=-1) != 0)
    pulled, state = np.roll(acted, 1), np.roll(events.reward, 1)
    last = np.where(first, UNSEEN, state + READ * ~pulled)
    rest = np.where(first, events.round, events.round - np.roll(events.round, 1) - pulled)
    if (read := events.reward >= 0).all():
        return Memory(last, rest)
    # A gap opens after a reading. Each of its later events follows a pull that gave none.
    opening = np.maximum.accumulate(np.arange(len(read)) * (first | (state >= 0)))[read]
    pulls = np.flatnonzero(read) - opening
    check_cells(
        "the readings by the pulls without one before them", len(pulls), pulls.max(initial=0)
    )
    nth = np.arange(1, pulls.max(initial=0) + 1)[:, None]
    blind = np.where(nth <= pulls, rest[np.minimum(opening + nth, len(rest) - 1)], -1)
    return Memory(last[opening], rest[opening], blind if len(blind) else None)


def memory_now(history: History, episode_length: int | None) -> Memory:
    """What is known of each arm as the round after the history begins."""
    events, arms = history.events, np.arange(history.n_arms)
    episode, round_ = next_round(history, episode_length)
    # Only an arm's last reading and what follows it matter. Ask what a reading now would meet.
    each = np.arange(len(events.arm))
    latest = np.zeros(history.n_arms, dtype=int)
    latest[events.arm[events.reward >= 0]] = each[events.reward >= 0]
    kept = (each >= latest[events.arm]) & (events.episode == episode)
    now = Pulls(0 * arms + episode, 0 * arms + round_, arms, 0 * arms)
    joined = Pulls(*(np.r_[x[kept], y] for x, y in zip(events, now, strict=True)))
    order = order_of(joined)
    joined = joined.take(order)
    memory = _memories(joined, np.r_[history.acted[kept], arms < 0][order])
    return memory.take((order >= kept.sum())[joined.reward >= 0])


def is_undecided(history: History) -> bool:
    """Whether the last round has readings but no pulls, and so is the round to be decided."""
    events = history.events
    last = (events.episode == history.shape[0] - 1) & (events.round == history.elapsed - 1)
    return bool(last.any() and not history.acted[last].any())


def memory_to_decide(history: History, episode_length: int | None) -> tuple[int, Memory]:
    """The round for which advice is wanted, and what is known of each arm in it."""
    if not is_undecided(history):
        return next_round(history, episode_length)[1], memory_now(history, episode_length)
    # Nobody was pulled, so take back the one round of rest that has not happened yet.
    last, rest, blind = memory_now(history, None)
    rests = rest[None] if blind is None else np.vstack([rest, blind])
    rests[(rests >= 0).sum(axis=0) - 1, np.arange(len(rest))] -= 1
    return history.elapsed - 1, Memory(last, rests[0], None if blind is None else rests[1:])
