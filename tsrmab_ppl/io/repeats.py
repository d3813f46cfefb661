"""Rows of a log that share an arm and a round. They complete each other, or disagree."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..model.arrays import Array
from ..model.history import Pulls, order_of
from .rewards import MISSING
from .tables import Table


class Entries(NamedTuple):
    """The cells of a log that hold a reading or a pull."""

    events: Pulls
    pulled: Array
    action_stated: Array
    row: Array


def merge_repeats(
    table: Table, entries: Entries, names: list[str], remedy: Callable[[Array], str]
) -> tuple[Pulls, Array]:
    """One event for each arm and round, and whether it is a pull.

    `remedy` says what could tell two rows apart.
    """
    order = order_of(entries.events)
    events, pulled = entries.events.take(order), entries.pulled[order]
    opens = np.ones(len(order), dtype=bool)
    opens[1:] = np.any([np.diff(key) != 0 for key in (events.episode, events.round, events.arm)], 0)
    if opens.all():
        return events, pulled
    row, group = entries.row[order], opens.cumsum()

    def pairs(among: Array) -> Array:
        """Consecutive entries of one arm and round, shaped (pair, 2), in the file's order."""
        chosen = np.flatnonzero(among)
        both = np.c_[chosen[:-1], chosen[1:]][np.diff(group[chosen]) == 0]
        return both[np.argsort(row[both[:, 1]], kind="stable")]

    # A call's own row overrules a "no" beside the reading. Two rows with readings must agree.
    is_read = events.reward != MISSING
    stated = is_read & entries.action_stated[order]
    for what, among, values in (("reward", is_read, events.reward), ("action", stated, pulled)):
        both = pairs(among)
        clashes = both[values[both[:, 0]] != values[both[:, 1]]]
        if len(clashes):
            earlier, later = clashes[0]
            raise table.error(
                row[later],
                f"this row disagrees with {table.place(row[earlier])} on the {what} of arm "
                f"{names[events.arm[later]]!r} in the same round.{remedy(row[clashes[0]])}",
            )
    repeats = np.unique(np.concatenate([pairs(is_read), pairs(pulled)]), axis=0)
    if len(repeats):
        first = repeats[row[repeats[:, 1]].argmin()]
        table.notes.append(
            f"Repeated pulls were counted once: {len(repeats):,}, the first on "
            f"{table.place(row[first[1]])}.{remedy(row[first])}"
        )
    starts = np.flatnonzero(opens)
    merged = events.take(starts)._replace(reward=np.maximum.reduceat(events.reward, starts))
    return merged, np.logical_or.reduceat(pulled, starts)
