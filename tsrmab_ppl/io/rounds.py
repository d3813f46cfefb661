"""From a column of whole numbers or dates to rounds that count from 0."""

import itertools
import re
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..model.arrays import Array
from .calendar import Calendar, calendar_of
from .dates import (
    Dates,
    are_day_numbers,
    from_day_numbers,
    from_epoch,
    looks_like_date,
    read_dates,
)
from .events import Rows, is_full_panel, place_events
from .headers import plain
from .rewards import plain_number
from .steps import Step, as_step, positions, step_near
from .tables import Column
from .timing import Timeline

LARGEST_ROUND = 10**15
_DAY = 86_400
_OFF_BEAT = 0.1
"""The part of a step by which a time can miss a reading's, and still be made with it."""
_COUNTERS = (
    "round",
    "t",
    "step",
    "timestep",
    "slot",
    "timeslot",
    "index",
    "time",
    "hour",
    "second",
)
"""Under these names, a number such as 46027 counts rounds and is no spreadsheet's date."""
_NUMBER = re.compile(r"[+-]?\d+([.,]\d*)?(e[+-]?\d{1,2})?", re.IGNORECASE)
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([.,'\s]\d{3})+")
_YEAR_AND_PART = re.compile(r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])")


class Rounds(NamedTuple):
    number: Array
    """For each cell; -1 where it is blank."""
    description: str
    notes: list[str]
    calendar: Calendar | None = None


def read_rounds(
    column: Column, arm: Array, step: str | int | None, order: str | None, is_reading: Array = None
) -> Rounds:
    """Each row's round.

    Args:
        arm: Tells the rows' arms apart.
        order: Of day and month.
        is_reading: In an event log, the rows that set the rhythm. By default all do.
    """
    texts = [text for text in column.texts if text]
    filled = np.array([bool(text) for text in column.texts])
    code = np.where(filled, filled.cumsum() - 1, -1)[column.codes]
    notes: list[str] = []
    times = _times_of(column, texts, code, arm, step, order, notes)
    stamps = _Stamps(texts, times, code)
    is_event = np.zeros(len(code), bool) if is_reading is None else (code >= 0) & ~is_reading
    if not is_event.any() or not _readings_set_rhythm(stamps, arm, is_event, step):
        return _by_rhythm(column, stamps, arm, step, notes)

    readings = stamps.of_rows(~is_event)
    number, description, notes, calendar = _by_rhythm(column, readings, arm, step, notes)
    assert calendar
    position, leeway = _positions(stamps, is_event, calendar.step)
    is_read = number >= 0
    number[is_event] = place_events(
        Rows(arm[is_event], position[code[is_event]]),
        Rows(arm[is_read], position[code[is_read]]),
        number[is_read],
        leeway,
    )
    earliest = number[code >= 0].min()
    number[code >= 0] -= earliest
    calendar = calendar._replace(rounds=calendar.rounds - earliest)
    steps_on = position[code[is_event]] - position[code[is_read.argmax()]]
    if step is None and (np.abs(steps_on - np.round(steps_on)) > _OFF_BEAT).any():
        notes.append(
            f"The readings set the length of a round, {calendar.step}, and each other row counts "
            "in the round in which it falls. For another length, give --step."
        )
    first, last = (texts[i] for i in (position.argmin(), position.argmax()))
    if earliest < 0 or number[is_event].max() > number[is_read].max():
        description = f"from {first} to {last}, step {calendar.step}"
    return Rounds(number, description, notes, calendar)


class _Stamps(NamedTuple):
    """Row i has the distinct time `code[i]`, or none if that is -1."""

    texts: list[str]
    times: Dates | Array
    code: Array

    def of_rows(self, rows: Array) -> "_Stamps":
        """The same, as if only these rows had a time."""
        is_used = np.bincount(self.code[rows] + 1, minlength=len(self.texts) + 1)[1:] > 0
        code = np.where(rows & (self.code >= 0), (is_used.cumsum() - 1)[self.code], -1)
        texts = list(itertools.compress(self.texts, is_used))
        if not isinstance(self.times, Dates):
            return _Stamps(texts, self.times[is_used], code)
        clock, instant = self.times.clock[is_used], self.times.instant[is_used]
        return _Stamps(texts, self.times._replace(clock=clock, instant=instant), code)


def _times_of(
    column: Column,
    texts: list[str],
    code: Array,
    arm: Array,
    step: str | int | None,
    order: str | None,
    notes: list[str],
) -> Dates | Array:
    """The distinct texts as dates, or else as whole numbers."""
    if looks_like_date(texts):
        return read_dates(column, texts, order)
    if str(step).isdecimal():
        return read_integers(column, texts)
    dates = from_epoch(texts)
    if dates and (step is not None or Timeline(dates, code, arm, notes).usual_gap() >= 1):
        notes.append(f"Read the rounds as Unix times, from {dates.clock.min()} UTC.")
        return dates
    counts_rounds = plain(column.table.header[column.columns[0]]) in _COUNTERS
    are_whole = all(float(plain_number(text) or 0).is_integer() for text in texts)
    if are_day_numbers(texts) and (step is not None or not (counts_rounds and are_whole)):
        dates = from_day_numbers(texts)
        notes.append(
            f"Read the rounds as a spreadsheet's day numbers, from {dates.clock.min():%Y-%m-%d}. "
            "If they count rounds, give --step 1."
        )
        return dates
    return read_integers(column, texts)


def _readings_set_rhythm(
    stamps: _Stamps, arm: Array, is_event: Array, step: str | int | None
) -> bool:
    """They do unless they all have one time, or the rows spell out every round for every arm."""
    if len(stamps.of_rows(~is_event).texts) < (2 if step is None else 1):
        return False
    if not isinstance(stamps.times, Dates):
        return step is not None
    seconds = (stamps.times.instant - stamps.times.instant.min()).total_seconds().to_numpy()
    dated = stamps.code >= 0
    return step is not None or not is_full_panel(arm[dated], seconds[stamps.code[dated]])


def _positions(stamps: _Stamps, is_event: Array, step: Step) -> tuple[Array, float]:
    """Each distinct time in steps; and how long before a reading an event still goes with it.

    Times of day count only in rounds of up to a day, and if both kinds of row have them.
    """
    times = stamps.times
    if not isinstance(times, Dates):
        return (times - times.min()) / step.size, 0.0
    days = times.clock.normalize()
    has_time = np.append(times.clock != days, False)[stamps.code]
    both_timed = has_time[is_event].any() and has_time[~is_event].any()
    if step.length < _DAY or (step.length == _DAY and both_timed):
        return positions(times, step)[0], _OFF_BEAT
    return positions(times._replace(clock=days), step)[0], 0.0


def _by_rhythm(
    column: Column, stamps: _Stamps, arm: Array, step: str | int | None, notes: list[str]
) -> Rounds:
    texts, times, code = stamps
    timeline = Timeline(times, code, arm, notes)
    if isinstance(times, Dates):
        number, unit = _from_dates(column, texts, times, timeline, step or times.unit)
        if unit.length <= 3600 and not times.zoned:
            notes += _clock_changes(times.clock, code)
    else:
        number, unit = _from_integers(column, texts, timeline, step)
    of_text = np.empty(len(texts) + 1, dtype=np.int64)
    of_text[code] = number
    first, last = texts[timeline.time.argmin()], texts[timeline.time.argmax()]
    notes += _doubts(of_text[:-1], texts, any("--step" in note for note in notes))
    calendar = calendar_of(of_text[:-1], times.clock if isinstance(times, Dates) else times, unit)
    return Rounds(number, f"from {first} to {last}, step {unit}", notes, calendar)


def _doubts(number: Array, texts: list[str], step_noted: bool) -> list[str]:
    """Notes on gaps that suggest another step, or a mistyped round."""
    rounds, place = np.unique(number, return_index=True)
    gaps, notes = np.diff(rounds), list[str]()
    if len(gaps) < 2:
        return notes
    sizes, times = np.unique(gaps, return_counts=True)
    for share, apart in (("All", np.gcd.reduce(gaps)), ("Most", sizes[times.argmax()])):
        if apart > 1 and np.mean(gaps % apart == 0) >= 0.8:
            notes.append(f"{share} gaps are multiples of {apart:,} steps. If that is one round,")
    stray = len(gaps) >= 10 and gaps.max() > gaps.sum() / 2
    if gaps.mean() > 5 and not stray:
        notes.append(f"Only 1 round in {gaps.mean():,.0f} has a row. If a round is longer,")
    notes = [f"{note} give --step." for note in notes[: not step_noted]]
    if stray:
        before, after = (texts[place[gaps.argmax() + i]] for i in (0, 1))
        notes.append(f"The gap from {before} to {after} is over half the log. Is one mistyped?")
    return notes


def _clock_changes(clock: pd.DatetimeIndex, code: Array) -> list[str]:
    """Local times with no offset skip an hour in spring, and repeat one in autumn."""
    rows = pd.Series(np.bincount(code + 1)[1:]).groupby(clock.floor("h")).sum()
    hours, hour = rows.index, pd.Timedelta(hours=1)
    before, after, later = (rows.reindex(hours + n * hour).to_numpy() for n in (-1, 1, 2))
    odd = (np.isnan(after) & (later > 0)) | ((rows >= 2 * before) & (rows >= 2 * after))
    night = (hours.day_of_week == 6) & (hours.hour < 3) & hours.month.isin((3, 4, 9, 10, 11))
    return [
        f"An hour is missing or doubled on {day:%Y-%m-%d}. If the clocks changed then, write the "
        "times in UTC or with their offsets."
        for day in hours[odd.to_numpy() & night][:1]
    ]


def read_integers(column: Column, texts: list[str]) -> Array:
    some_plain = any(text.lstrip("-").isdecimal() for text in texts)

    def read(text: str) -> int:
        if text.isdecimal() and len(text) < 15:
            return int(text)
        if _GROUPED.fullmatch(text):
            if not some_plain and _NUMBER.fullmatch(text):
                raise column.error(text, "could be thousands or a decimal; write plain integers")
            value = Decimal(re.sub(r"[^-\d]", "", text))
        elif _NUMBER.fullmatch(text):
            value = Decimal(text.replace(",", "."))
        else:
            raise column.error(text, "is neither a whole number nor a date, so it is not a round")
        if abs(value) > LARGEST_ROUND:
            raise column.error(text, f"is beyond the largest round, {LARGEST_ROUND:,}")
        if value % 1:
            raise column.error(text, "is not a whole number, so it is not a round")
        return int(value)

    return np.array([read(text) for text in texts], dtype=np.int64)


def _from_integers(
    column: Column, texts: list[str], timeline: Timeline, step: str | int | None
) -> tuple[Array, Step]:
    if step is None:
        years = {text[:4] for text in texts}
        if len(texts) > 3 and all(map(_YEAR_AND_PART.fullmatch, texts)) and len(years) > 1:
            cause = "looks like a year with a month or week; write dates, or give --step 1"
            raise column.error(texts[0], cause)
        return timeline.exactly(Step(1, ""))
    if not str(step).isdecimal() or not 0 < int(step) <= LARGEST_ROUND:
        raise ValueError(f"step must be a positive whole number for numbered rounds, not {step!r}")
    given = Step(int(step), "")
    if not (off := timeline.time % given.size).any():
        return timeline.by_calendar(given), given
    if not (found := timeline.roughly(timeline.fit(given))):
        raise column.error(texts[off.argmax()], f"is not a whole number of steps of {step} on")
    return found


def _from_dates(
    column: Column, texts: list[str], dates: Dates, timeline: Timeline, step: str | int | None
) -> tuple[Array, Step]:
    if step is not None:
        return timeline.with_step(as_step(step)), as_step(step)
    clock = dates.clock
    if (clock - clock.normalize()).nunique() == 1:
        if clock.nunique() == 1:
            return timeline.exactly(Step(1, "day"))
        if (clock.day == np.minimum(clock.day.max(), clock.days_in_month)).all():
            return timeline.exactly(Step(1, "year" if clock.month.nunique() == 1 else "month"))
        return timeline.exactly(Step(1, "week" if clock.day_of_week.nunique() == 1 else "day"))
    order = np.argsort(timeline.time)
    seconds = np.diff(timeline.time[order])
    shortest = seconds[seconds > 0].min(initial=86400)
    uneven = (seconds % shortest != 0) | (shortest % 1 != 0)
    if not uneven.any() and shortest < 86400:
        return timeline.exactly(step_near(shortest))
    if not (found := timeline.roughly(*timeline.rhythms(0)[:4])):
        cause = "makes the times uneven; say how long a round is, such as --step day"
        raise column.error(texts[order[uneven.argmax() + 1]], cause)
    return found
