"""Reading dates as people and programs write them, without guessing the order of day and month."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..files.tables import Column
from .spellings import (
    NUMERIC,
    QUARTER,
    ambiguous_fields,
    look_like_dates,
    split_offset,
    week_code,
    year_first,
)

DATE_ORDERS = ("dmy", "mdy", "ymd")
MINUTE = 60
HOUR = 3600
DAY = 86_400

_UNIX_TIME = re.compile(r"\d{9,19}(\.\d+)?")  # 1772442000, or the same down to nanoseconds
_EARLIEST_UNIX_TIME = 3.15e8
_LATEST_UNIX_TIME = 4.1e9
"""In seconds, 1980 and 2100. A number outside them is likelier to be a count."""
_DAY_NUMBER = re.compile(r"[3-5]\d{4}([.,]\d+)?")
"""A spreadsheet's count of days, such as 46027, from 1982 to 2064."""


class Dates(NamedTuple):
    clock: pd.DatetimeIndex
    """The time on the local clock."""
    instant: pd.DatetimeIndex
    """The same in UTC, where an offset is given."""
    zoned: bool = False
    unit: str | None = None
    """The span that each names, for weeks and quarters."""

    def seconds(self) -> Float[np.ndarray, " time"]:
        """The time that has elapsed at each, since the earliest."""
        return (self.instant - self.instant.min()).total_seconds().to_numpy()


def is_date(text: str) -> bool:
    """Whether one text is a whole date, in some order of day and month."""
    if not re.search(r"\d\d", text) or not look_like_dates([text]):
        return False
    clock, _ = split_offset(text)
    readings = _parse([year_first([clock], order)[0] for order in DATE_ORDERS])
    return not readings.isna().all()


def from_unix_times(texts: list[str]) -> Dates | None:
    """Unix times from 1980 to 2100, in seconds, milliseconds, microseconds or nanoseconds."""
    if not all(map(_UNIX_TIME.fullmatch, texts)):
        return None
    ticks = np.array(texts, dtype=float)
    # In seconds such a time is near 1000**3, and each finer unit multiplies it by 1000.
    power_of_1000 = np.log10(max(ticks[0], 1)) / 3
    seconds = ticks / 1000 ** max(round(power_of_1000 - 3), 0)
    if seconds.min() < _EARLIEST_UNIX_TIME or seconds.max() > _LATEST_UNIX_TIME:
        return None
    dates = pd.to_datetime(np.round(seconds * 1e3).astype(np.int64), unit="ms")
    return Dates(dates, dates, zoned=True)


def are_day_numbers(texts: list[str]) -> bool:
    return all(map(_DAY_NUMBER.fullmatch, texts))


def from_day_numbers(texts: list[str]) -> Dates:
    """A spreadsheet counts days from 30 December 1899, and the time of day as a fraction."""
    days = np.array([text.replace(",", ".") for text in texts], dtype=float)
    dates = pd.Timestamp("1899-12-30") + pd.to_timedelta(np.round(days * DAY), "s")
    return Dates(dates, dates)


def read_dates(column: Column, texts: list[str], date_order: str | None) -> Dates:
    """Some of a column's `texts` as dates. They must all fit one order, and no rival order."""
    clocks, offset_minutes = zip(*map(split_offset, texts), strict=True)
    separators = _separators_of_ambiguous(clocks)
    if date_order:
        readings = {date_order: _parse(year_first(clocks, date_order))}
    else:
        readings = _plausible_readings(clocks, separators)
    order = min(readings, key=lambda order: readings[order].isna().sum())
    dates = readings[order]
    if dates.hasnans:
        text = texts[dates.isna().argmax()]
        if week_code(text):
            raise column.error(text, "is not an ISO week of that year; write each week's date")
        hint = f" in the order {order}, which the other rows follow" if separators else ""
        raise column.error(text, f"is not a whole date{hint}")
    _refuse_rivals(column, texts, readings, order)

    has_offset = ~np.isnan(offset_minutes)
    if has_offset.any() and not has_offset.all():
        example = texts[has_offset.argmin()]
        column.table.notes.append(f"Times with no offset, such as {example}, were taken as UTC.")
    instants = dates - pd.to_timedelta(np.nan_to_num(offset_minutes), "min")
    return Dates(dates, instants, bool(has_offset.any()), _unit_named(texts))


def _separators_of_ambiguous(clocks: Sequence[str]) -> set[str]:
    """The separators of the numeric dates that do not open with a full year, as 2/3/26 does not."""
    matches = filter(None, map(NUMERIC.fullmatch, clocks))
    return {match["separator"] for match in matches if len(match["first"]) < 4}


def _plausible_readings(clocks: Sequence[str], separators: set[str]) -> dict[str, pd.DatetimeIndex]:
    """The dates in each order that they could be in, with NaT where one does not fit."""
    orders = ["dmy", "mdy"] if separators else ["dmy"]
    readings = {order: _parse(year_first(clocks, order)) for order in orders}
    first = ambiguous_fields(clocks[0], "dmy")
    if first is None or len(first.year) != 2:
        return readings

    ymd = _parse(year_first(clocks, "ymd"))
    if separators != {"-"}:
        # A short year seldom comes first here, so that reading counts only if it is the tighter.
        ymd_span = ymd.max() - ymd.min()
        if ymd.hasnans or any(dates.max() - dates.min() <= ymd_span for dates in readings.values()):
            return readings
    return readings | {"ymd": ymd}


def _refuse_rivals(
    column: Column, texts: list[str], readings: dict[str, pd.DatetimeIndex], order: str
) -> None:
    """Ask, if another order also fits every text and gives other dates."""
    dates = readings[order]
    for rival_order, rival in readings.items():
        if rival.hasnans:
            continue
        differs = rival != dates
        if differs.any():
            i = differs.argmax()
            raise column.error(
                texts[i],
                f"is ambiguous: it could be {dates[i]:%d %B %Y} or {rival[i]:%d %B %Y}. Say which "
                f"of day and month comes first with --date-order {order} or "
                f"--date-order {rival_order}",
            )


def _unit_named(texts: list[str]) -> str | None:
    if all(code and not code["day"] for code in map(week_code, texts)):
        return "week"
    if all(map(QUARTER.fullmatch, texts)):
        return "quarter"
    return None


def _parse(texts: list[str]) -> pd.DatetimeIndex:
    """NaT for what is no date. ISO is tried first, because it is far faster."""
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    if dates.hasnans:
        dates = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True)
    return dates.tz_localize(None)
