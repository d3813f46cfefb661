"""Event logs: the readings set the rhythm, and every other row joins the round in which it falls.

A round runs from an arm's reading to the time at which its next is due. So a call on Wednesday
follows Monday's reading, and precedes the next Monday's.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..model.arrays import Array

_MOST_JITTER = 0.3
"""Readings that stray further than this from a whole number of steps apart keep no rhythm."""
_ROUNDING = 1e-6


class Rows(NamedTuple):
    arm: Array
    position: Array
    """The time in steps, such that the calendar's periods begin at whole numbers."""


def place_events(events: Rows, readings: Rows, rounds: Array, leeway: float) -> Array:
    """The round of each event, given the `rounds` of the readings. It may be negative.

    An event at most `leeway` steps before its arm's reading counts as made with that reading.
    """
    table = pd.DataFrame({"arm": readings.arm, "position": readings.position, "round": rounds})
    starts = table.groupby("round", as_index=False)["position"].agg(["min", "max"])
    everyone = pd.DataFrame({"arm": 0, "position": starts["min"], "round": starts["round"]})
    by_anyone = _place(events._replace(arm=np.zeros_like(events.arm)), everyone, leeway)
    if (starts["min"] == starts["max"]).all():  # All arms are read at once.
        return by_anyone.astype(np.int64)
    by_own_readings = _place(events, table, leeway)
    return np.asarray(np.where(np.isnan(by_own_readings), by_anyone, by_own_readings), np.int64)


def _place(events: Rows, readings: pd.DataFrame, leeway: float) -> Array:
    """Count the steps from the arm's last reading, or else from its next; NaN if it has none."""
    readings = readings.astype({"arm": np.int64}).sort_values("position", kind="stable")
    gaps = readings.groupby("arm")[["position", "round"]].diff().dropna()
    jitter = np.abs(gaps["position"] - gaps["round"]).to_numpy().max(initial=0)
    if jitter > _MOST_JITTER:  # Then rounds are the calendar's periods.
        readings["origin"] = np.floor(readings["position"] + _ROUNDING)
        jitter = 0
    else:
        readings["origin"] = readings["position"]

    order = np.argsort(events.position, kind="stable")
    position = events.position[order]
    keys = pd.DataFrame({"arm": events.arm[order].astype(np.int64)})
    keys["position"] = position + leeway + _ROUNDING
    last, following = (
        pd.merge_asof(keys, readings, on="position", by="arm", direction=direction)
        for direction in ("backward", "forward")
    )
    anchor = last.fillna(following)
    counted = anchor["round"] + np.floor(position - anchor["origin"] + jitter + _ROUNDING)
    between = np.fmax(np.fmin(counted, following["round"] - 1), last["round"])
    placed = np.empty(len(order))
    placed[order] = between
    return placed


def is_full_panel(arm: Array, position: Array) -> bool:
    """Whether nearly every arm has a row at each of some evenly spaced times."""
    times = np.unique(position)
    if len(times) < 3 or np.ptp(np.diff(times)) > _ROUNDING:
        return False
    return len(arm) >= 0.9 * len(times) * len(np.unique(arm))
