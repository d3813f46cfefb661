"""Logs in which a row's reading is the outcome of that row's pull, as trials often record it.

A `History` has each round's reading before its pull. So such a reading belongs to the next round.
"""

from __future__ import annotations

import numpy as np

from ...base.arrays import concatenated
from ...model.chains import NO_READING
from ...model.history import History, Pulls, from_pulls, kind_of, order_of

TIMINGS = ("before", "after")


def with_readings_a_round_later(history: History, can_lengthen: bool, notes: list[str]) -> History:
    """The episodes gain a round for their last readings, or else those are left out."""
    n_episodes, length, n_arms = history.shape
    readings = history.readings._replace(round=history.readings.round + 1)
    if can_lengthen:
        length += 1
    elif n_lost := np.sum(readings.round == length):
        notes.append(
            f"With --timing after, an episode's last readings fall after its end, so {n_lost:,} "
            "are not used."
        )
        readings = readings.take(readings.round < length)
    shape = n_episodes, length, n_arms

    blank = np.full(history.n_pulls, NO_READING)
    pulls = history.pulls._replace(reward=blank)
    events = Pulls(*concatenated([readings, pulls]))
    action = np.r_[np.zeros(len(readings.arm), dtype=np.int8), history.event_actions[history.acted]]
    # A stable sort leaves a reading just before any pull of its arm in its round.
    order = order_of(events)
    events, action = events.take(order), action[order]
    joins_previous = np.zeros(len(order), dtype=bool)
    joins_previous[1:] = ~np.diff([events.episode, events.round, events.arm]).any(axis=0)
    action = np.where(np.roll(joins_previous, -1), np.roll(action, -1), action)
    kept = ~joins_previous
    elapsed = min(history.elapsed + 1, length)
    names = history.arm_names
    return from_pulls(events.take(kept), shape, elapsed, names, action[kept], *kind_of(history))
