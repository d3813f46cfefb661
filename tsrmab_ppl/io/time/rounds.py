"""From a column of whole numbers or dates to rounds that count from 0."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ..files.tables import Column
from .dates import DAY, HOUR, Dates
from .events import OFF_BEAT, Rows, place_events, positions_and_leeway, readings_set_rhythm
from .stamps import LARGEST_ROUND, Stamps, count_rows, read_stamps
from .steps import Calendar, Step, as_step, calendar_of, step_near
from .timeline import NO_TIME, RoundByRow, Timeline

_YEAR_AND_PART = re.compile(r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])")  # 202603 or 202652
_FEWEST_YEAR_CODES = 4
"""Fewer numbers could look like 202603 by chance."""
_MOST_RHYTHMS = 4
"""The best, and the few rivals that are plausible enough to name in a note."""
_MOSTLY = 0.8
"""The share of gaps that must be multiples of a longer step, for a note to suggest it."""
_LONG_MEAN_GAP = 5
"""In rounds. A log that is emptier than this suggests a longer step."""
_FEWEST_GAPS_FOR_STRAY = 10
"""Among fewer, one gap may well be half of the log."""

# Clocks change in the small hours of a Sunday, in spring and autumn.
_SUNDAY = 6
_SMALL_HOURS = 3
_CLOCK_CHANGE_MONTHS = (3, 4, 9, 10, 11)


class Rounds(NamedTuple):
    number: RoundByRow
    """`NO_TIME` where the row's time is blank."""
    first: str
    last: str
    """The earliest and the latest time, as the log has them."""
    step: Step
    notes: list[str]
    calendar: Calendar | None

    @property
    def description(self) -> str:
        return f"from {self.first} to {self.last}, step {self.step}"


def read_rounds(
    column: Column,
    arm: Int[np.ndarray, " row"],
    step: str | int | None,
    date_order: str | None,
    is_reading: Bool[np.ndarray, " row"] | None = None,
) -> Rounds:
    """Each row's round.

    Args:
        arm: Tells the rows' arms apart.
        is_reading: In an event log, the rows that set the rhythm. By default all do.
    """
    notes: list[str] = []
    stamps = read_stamps(column, arm, step, date_order, notes)
    if date_order is not None and not isinstance(stamps.times, Dates):
        notes.append("The rounds are numbers, so --date-order changes nothing in the log.")
    if is_reading is not None:
        is_event = (stamps.code != NO_TIME) & ~is_reading
        step_is_given = step is not None
        if is_event.any() and readings_set_rhythm(stamps, arm, is_event, step_is_given):
            of_readings = _rounds_of(column, stamps.of_rows(~is_event), arm, step, notes)
            return _with_events(of_readings, stamps, arm, is_event, step_is_given)
    return _rounds_of(column, stamps, arm, step, notes)


def _rounds_of(
    column: Column, stamps: Stamps, arm: np.ndarray, given_step: str | int | None, notes: list[str]
) -> Rounds:
    """The rounds of the rows that have `stamps`, all of which set the rhythm."""
    texts, times, code = stamps
    timeline = Timeline(times, code, arm, notes)
    if isinstance(times, Dates):
        number, step = _from_dates(column, texts, times, timeline, given_step or times.unit)
        if step.length <= HOUR and not times.zoned:
            notes += _notes_on_clock_change(times.clock, code)
    else:
        number, step = _from_integers(column, texts, timeline, given_step)

    with_spare = np.empty(len(texts) + 1, dtype=np.int64)  # The spare last entry takes `NO_TIME`.
    with_spare[code] = number
    round_of_text = with_spare[:-1]
    notes += _notes_on_gaps(round_of_text, texts, any("--step" in note for note in notes))
    calendar = calendar_of(round_of_text, times.clock if isinstance(times, Dates) else times, step)
    first = texts[timeline.time.argmin()]
    last = texts[timeline.time.argmax()]
    return Rounds(number, first, last, step, notes, calendar)


def _with_events(
    rounds: Rounds, stamps: Stamps, arm: np.ndarray, is_event: np.ndarray, step_is_given: bool
) -> Rounds:
    """Fill in the rounds of the events, between those of the readings."""
    assert rounds.calendar
    number = rounds.number
    is_read = number != NO_TIME
    position, leeway = positions_and_leeway(stamps, is_event, rounds.step)
    events = Rows(arm[is_event], position[stamps.code[is_event]])
    readings = Rows(arm[is_read], position[stamps.code[is_read]])
    number[is_event] = place_events(events, readings, number[is_read], leeway)

    # An event may precede the first reading, and then it opens round 0.
    is_dated = stamps.code != NO_TIME
    earliest = number[is_dated].min()
    number[is_dated] -= earliest
    calendar = rounds.calendar._replace(rounds=rounds.calendar.rounds - earliest)

    steps_on = events.position - readings.position[0]
    if not step_is_given and (np.abs(steps_on - np.round(steps_on)) > OFF_BEAT).any():
        rounds.notes.append(
            f"The readings set the length of a round, {rounds.step}, and each other row counts "
            "in the round in which it falls. For another length, give --step."
        )
    if earliest < 0 or number[is_event].max() > number[is_read].max():
        first = stamps.texts[position.argmin()]
        last = stamps.texts[position.argmax()]
        return rounds._replace(first=first, last=last, calendar=calendar)
    return rounds._replace(calendar=calendar)


def _from_integers(
    column: Column, texts: list[str], timeline: Timeline, given_step: str | int | None
) -> tuple[RoundByRow, Step]:
    if given_step is None:
        if _look_like_year_codes(texts):
            cause = "looks like a year with a month or week; write dates, or give --step 1"
            raise column.error(texts[0], cause)
        return timeline.exactly(Step(1, ""))
    if not str(given_step).isdecimal() or not 0 < int(given_step) <= LARGEST_ROUND:
        raise ValueError(
            f"step must be a positive whole number for numbered rounds, not {given_step!r}"
        )
    step = Step(int(given_step), "")
    remainders = timeline.time % step.size
    if not remainders.any():
        return timeline.by_calendar(step), step
    rhythm = timeline.fit(step)
    if rhythm and (rounded := timeline.roughly([rhythm])):
        return rounded
    cause = f"is not a whole number of steps of {given_step} on"
    raise column.error(texts[remainders.argmax()], cause)


def _look_like_year_codes(texts: list[str]) -> bool:
    """As counts, 202652 and 202701 would be 49 rounds apart. Within one year no harm is done."""
    if len(texts) < _FEWEST_YEAR_CODES or not all(map(_YEAR_AND_PART.fullmatch, texts)):
        return False
    return len({text[:4] for text in texts}) > 1


def _from_dates(
    column: Column, texts: list[str], dates: Dates, timeline: Timeline, given_step: str | int | None
) -> tuple[RoundByRow, Step]:
    if given_step is not None:
        step = as_step(given_step)
        return timeline.with_step(step), step
    time_of_day = dates.clock - dates.clock.normalize()
    if time_of_day.nunique() == 1:
        return timeline.exactly(Step(1, _calendar_unit(dates.clock)))

    order = np.argsort(timeline.time)
    gaps = np.diff(timeline.time[order])  # In seconds.
    shortest = gaps[gaps > 0].min(initial=DAY)
    is_uneven = (gaps % shortest != 0) | (shortest % 1 != 0)
    if not is_uneven.any() and shortest < DAY:
        return timeline.exactly(step_near(shortest))
    if rounded := timeline.roughly(timeline.rhythms(grain=0)[:_MOST_RHYTHMS]):
        return rounded
    cause = "makes the times uneven; say how long a round is, such as --step day"
    raise column.error(texts[order[is_uneven.argmax() + 1]], cause)


def _calendar_unit(days: pd.DatetimeIndex) -> str:
    """The longest unit such that all the days are a whole number of it apart."""
    if days.nunique() == 1:
        return "day"
    # The 31st of each month is the last day of a shorter one.
    same_day_of_month = (days.day == np.minimum(days.day.max(), days.days_in_month)).all()
    if same_day_of_month:
        return "year" if days.month.nunique() == 1 else "month"
    return "week" if days.day_of_week.nunique() == 1 else "day"


def _notes_on_gaps(round_of_text: np.ndarray, texts: list[str], step_is_noted: bool) -> list[str]:
    """Notes on gaps that suggest another step, or a mistyped round."""
    rounds, text_of_round = np.unique(round_of_text, return_index=True)
    gaps = np.diff(rounds)
    if len(gaps) < 2:
        return []
    has_stray = len(gaps) >= _FEWEST_GAPS_FOR_STRAY and gaps.max() > gaps.sum() / 2
    notes = []
    if not step_is_noted and (doubt := _doubt_on_step(gaps, has_stray)):
        notes.append(f"{doubt} give --step.")
    if has_stray:
        before = texts[text_of_round[gaps.argmax()]]
        after = texts[text_of_round[gaps.argmax() + 1]]
        notes.append(f"The gap from {before} to {after} is over half the log. Is one mistyped?")
    return notes


def _doubt_on_step(gaps: np.ndarray, has_stray: bool) -> str | None:
    sizes, counts = np.unique(gaps, return_counts=True)
    for how_many, factor in (("All", np.gcd.reduce(gaps)), ("Most", sizes[counts.argmax()])):
        if factor > 1 and np.mean(gaps % factor == 0) >= _MOSTLY:
            return f"{how_many} gaps are multiples of {factor:,} steps. If that is one round,"
    if gaps.mean() > _LONG_MEAN_GAP and not has_stray:
        return f"Only 1 round in {gaps.mean():,.0f} has a row. If a round is longer,"
    return None


def _notes_on_clock_change(clock: pd.DatetimeIndex, code: np.ndarray) -> list[str]:
    """Local times with no offset skip an hour in spring, and repeat one in autumn."""
    n_rows = pd.Series(count_rows(code, len(clock))).groupby(clock.floor("h")).sum()
    hours = n_rows.index

    def n_rows_after(n_hours: int) -> np.ndarray:
        return n_rows.reindex(hours + pd.Timedelta(hours=n_hours)).to_numpy()

    next_is_skipped = np.isnan(n_rows_after(1)) & (n_rows_after(2) > 0)
    is_doubled = (n_rows >= 2 * n_rows_after(-1)) & (n_rows >= 2 * n_rows_after(1))
    clocks_may_change = (
        (hours.day_of_week == _SUNDAY)
        & (hours.hour < _SMALL_HOURS)
        & hours.month.isin(_CLOCK_CHANGE_MONTHS)
    )
    suspects = hours[(next_is_skipped | is_doubled.to_numpy()) & clocks_may_change]
    if suspects.empty:
        return []
    return [
        f"An hour is missing or doubled on {suspects[0]:%Y-%m-%d}. If the clocks changed then, "
        "write the times in UTC or with their offsets."
    ]
