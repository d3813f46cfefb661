"""From whole numbers or dates to rounds that count from 0."""

import re
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..model.arrays import Array
from .dates import looks_like_date, read_dates
from .tables import Column

LARGEST_ROUND = 10**15
_NUMBER = re.compile(r"[+-]?\d+([.,]\d*)?(e[+-]?\d{1,2})?", re.IGNORECASE)
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([.,'\s]\d{3})+")
_YEAR_AND_PART = re.compile(r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])")
_UNITS = {"second": "s", "minute": "min", "hour": "h", "day": "D"}
_ADVERBS = {
    "hourly": "hour",
    "daily": "day",
    "weekly": "week",
    "monthly": "month",
    "yearly": "year",
}
_SHORT = {"s": "second", "min": "minute", "h": "hour", "d": "day", "w": "week", "y": "year"}


class Rounds(NamedTuple):
    number: Array
    """For each cell; -1 where it is blank."""
    description: str
    notes: list[str]


def read_rounds(column: Column, step: str | int | None, date_order: str | None) -> Rounds:
    texts = [text for text in column.texts if text]
    if looks_like_date(texts):
        number, unit = _from_dates(column, texts, step, date_order)
    else:
        number, unit = _from_integers(column, texts, step)
    first, last = texts[number.argmin()], texts[number.argmax()]
    number = number - number.min()
    full = np.full(len(column.texts), -1)
    full[[bool(text) for text in column.texts]] = number
    return Rounds(
        full[column.codes], f"from {first} to {last}, step {unit}", _doubts(number, texts)
    )


def _doubts(number: Array, texts: list[str]) -> list[str]:
    """Notes on gaps that suggest another step, or a mistyped round."""
    rounds, place = np.unique(number, return_index=True)
    gaps, notes = np.diff(rounds), list[str]()
    if len(gaps) < 3:
        return notes
    sizes, times = np.unique(gaps, return_counts=True)
    for share, apart in (("All", np.gcd.reduce(gaps)), ("Most", sizes[times.argmax()])):
        if apart > 1 and np.mean(gaps % apart == 0) >= 0.8:
            notes.append(
                f"{share} gaps are multiples of {apart:,} steps. If that is one round, give --step."
            )
            break
    if len(gaps) >= 10 and gaps.max() > gaps.sum() / 2:
        before, after = (texts[place[gaps.argmax() + i]] for i in (0, 1))
        notes.append(f"The gap from {before} to {after} is over half the log. Is one mistyped?")
    return notes


def _from_integers(column: Column, texts: list[str], step: str | int | None) -> tuple[Array, str]:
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

    number = np.array([read(text) for text in texts], dtype=np.int64)
    if step is None:
        if len(texts) > 3 and all(map(_YEAR_AND_PART.fullmatch, texts)) and np.ptp(number // 100):
            cause = "looks like a year with a month or week; write dates, or give --step 1"
            raise column.error(texts[0], cause)
        return number, "1"
    if not str(step).isdecimal() or not 0 < int(step) <= LARGEST_ROUND:
        raise ValueError(f"step must be a positive whole number for numbered rounds, not {step!r}")
    number, off = np.divmod(number - number.min(), int(step))
    if off.any():
        raise column.error(texts[off.argmax()], f"is not a whole number of steps of {step} on")
    return number, str(step)


def _from_dates(
    column: Column, texts: list[str], step: str | int | None, date_order: str | None
) -> tuple[Array, str]:
    clock, instant = read_dates(column, texts, date_order)
    size, unit = _as_step(step) if step is not None else _infer_step(column, texts, clock, instant)
    if unit in ("month", "year"):
        ticks = clock.year.to_numpy(np.int64)
        ticks = ticks * 12 + clock.month.to_numpy() if unit == "month" else ticks
    elif unit in ("day", "week"):
        ticks = clock.to_numpy().astype("datetime64[D]").astype(np.int64)
        ticks = (ticks + 3) // 7 if unit == "week" else ticks  # Weeks start on Monday.
    else:
        ticks = ((instant - pd.Timestamp(0)) // pd.Timedelta(size, _UNITS[unit])).to_numpy()
        return ticks, f"{size} {unit}{'s' * (size > 1)}"
    return (ticks - ticks.min()) // size, f"{size} {unit}{'s' * (size > 1)}"


def _as_step(step: str | int) -> tuple[int, str]:
    match = re.fullmatch(r"([1-9]\d{0,5})?\s*([a-z]+)", str(step).strip().lower())
    word = match[2] if match else ""
    unit = _ADVERBS.get(word) or _SHORT.get(word) or word.removesuffix("s")
    if not match or unit not in (*_UNITS, "week", "month", "year"):
        raise ValueError(
            f"step must be like day, week, month, '2 weeks' or '15 minutes' for dates, not {step!r}"
        )
    return int(match[1] or 1), unit


def _infer_step(
    column: Column, texts: list[str], clock: pd.DatetimeIndex, instant: pd.DatetimeIndex
) -> tuple[int, str]:
    of_day = clock - clock.normalize()
    odd = of_day != of_day.value_counts().index[0]
    if not odd.any():
        if clock.nunique() == 1:
            return 1, "day"
        if (clock.day == np.minimum(clock.day.max(), clock.days_in_month)).all():
            return 1, "year" if clock.month.nunique() == 1 else "month"
        return 1, "week" if clock.day_of_week.nunique() == 1 else "day"
    if odd.mean() < 0.2:
        cause = "is not at the usual time of day; say how long a round is, such as --step day"
        raise column.error(texts[odd.argmax()], cause)
    order = np.argsort(instant)
    seconds = np.diff((instant[order] - instant.min()).total_seconds())
    shortest = seconds[seconds > 0].min(initial=86400)
    uneven = (seconds % shortest != 0) | (shortest % 1 != 0)
    if uneven.any():
        cause = "makes the times uneven; say how long a round is, such as --step day"
        raise column.error(texts[order[uneven.argmax() + 1]], cause)
    length, unit = next(
        u for u in ((3600, "hour"), (60, "minute"), (1, "second")) if shortest % u[0] == 0
    )
    return int(shortest // length), unit
