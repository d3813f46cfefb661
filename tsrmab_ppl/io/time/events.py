"""Event logs: the readings set the rhythm, and every other row joins the round in which it falls.

A round runs from an arm's reading to the time at which its next is due. So a call on Wednesday
follows Monday's reading, and precedes the next Monday's. Here an event is a row with no reading.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .dates import DAY, Dates
from .stamps import Stamps
from .steps import Step, positions
from .timeline import NO_TIME

OFF_BEAT = 0.1
"""The part of a step by which a time can miss a reading's, and still be made with it."""

_MOST_JITTER = 0.3
"""Readings that stray further than this from a whole number of steps apart keep no rhythm."""
_ROUNDING = 1e-6
"""A difference in time that only arithmetic can have caused."""
_FULL_PANEL = 0.9
"""A log with rows for this share of all arms and times was meant to have them all."""
_FEWEST_PANEL_TIMES = 3
"""Any two times are evenly spaced."""


class Rows(NamedTuple):
    arm: Int[np.ndarray, " row"]
    position: Float[np.ndarray, " row"]
    """The time in steps, such that the calendar's periods begin at whole numbers."""


def readings_set_rhythm(
    stamps: Stamps,
    arm: Int[np.ndarray, " row"],
    is_event: Bool[np.ndarray, " row"],
    step_is_given: bool,
) -> bool:
    """They do unless they all have one time, or the rows spell out every round for every arm."""
    n_reading_times = len(stamps.of_rows(~is_event).texts)
    if step_is_given:
        return n_reading_times > 0
    if n_reading_times < 2 or not isinstance(stamps.times, Dates):
        return False
    is_dated = stamps.code != NO_TIME
    return not _is_full_panel(arm[is_dated], stamps.times.seconds()[stamps.code[is_dated]])


def _is_full_panel(arm: np.ndarray, seconds: np.ndarray) -> bool:
    """Whether nearly every arm has a row at each of some evenly spaced times."""
    times = np.unique(seconds)
    if len(times) < _FEWEST_PANEL_TIMES or np.ptp(np.diff(times)) > _ROUNDING:
        return False
    return len(arm) >= _FULL_PANEL * len(times) * len(np.unique(arm))


def positions_and_leeway(
    stamps: Stamps, is_event: Bool[np.ndarray, " row"], step: Step
) -> tuple[Float[np.ndarray, " time"], float]:
    """Each distinct time in steps; and how long before a reading an event still goes with it.

    Times of day count only in rounds of up to a day, and if both kinds of row have them.
    """
    times = stamps.times
    if not isinstance(times, Dates):
        return (times - times.min()) / step.size, 0.0
    midnights = times.clock.normalize()
    # The code `NO_TIME` picks the last entry.
    has_time_of_day = np.append(times.clock != midnights, False)[stamps.code]
    both_timed = has_time_of_day[is_event].any() and has_time_of_day[~is_event].any()
    if step.length < DAY or (step.length == DAY and both_timed):
        return positions(times, step)[0], OFF_BEAT
    return positions(times._replace(clock=midnights), step)[0], 0.0


def place_events(
    events: Rows, readings: Rows, rounds: Int[np.ndarray, " reading"], leeway: float
) -> Int[np.ndarray, " event"]:
    """The round of each event, given the `rounds` of the readings. It may be negative.

    An event at most `leeway` steps before its arm's reading counts as made with that reading.
    An arm that was never read goes by the first reading of each round, whoever's that is.
    """
    own = pd.DataFrame({"arm": readings.arm, "position": readings.position, "round": rounds})
    extent = own.groupby("round", as_index=False)["position"].agg(["min", "max"])
    pooled = pd.DataFrame({"arm": 0, "position": extent["min"], "round": extent["round"]})
    by_pooled = _place(events._replace(arm=np.zeros_like(events.arm)), pooled, leeway)
    all_read_at_once = (extent["min"] == extent["max"]).all()
    if all_read_at_once:
        return by_pooled.astype(np.int64)
    by_own = _place(events, own, leeway)
    return np.where(np.isnan(by_own), by_pooled, by_own).astype(np.int64)


def _place(events: Rows, readings: pd.DataFrame, leeway: float) -> np.ndarray:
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
    previous = pd.merge_asof(keys, readings, on="position", by="arm", direction="backward")
    following = pd.merge_asof(keys, readings, on="position", by="arm", direction="forward")
    anchor = previous.fillna(following)
    counted = anchor["round"] + np.floor(position - anchor["origin"] + jitter + _ROUNDING)

    # Whatever the count, an event stays between the readings on either side of it.
    rounds = np.empty(len(order))
    rounds[order] = np.fmax(np.fmin(counted, following["round"] - 1), previous["round"])
    return rounds
