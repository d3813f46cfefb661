"""Reading dates as people and programs write them, without guessing the order of day and month."""

import re
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from .tables import Column

DATE_ORDERS = ("dmy", "mdy", "ymd")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = re.compile("|".join(MONTHS), re.I)
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(?:T?([01]\d|2[0-3])([0-5]\d)?([0-5]\d)?Z?)?"
)
_NUMERIC = re.compile(r"(\d{1,4})([./-]) ?(\d{1,2})\2 ?(\d{1,4})(?!\d)[.,]?(.*)")
_NAMED = re.compile(
    rf"(?:[a-z]+,? )?(\d\d?[-/. ]*)?({'|'.join(MONTHS)})[a-z]*[-/., ]*(\d\d?[-/., ]+)?(\d\d)( .*)?",
    re.I,
)
_MONTH_YEAR = re.compile(r"(\d{1,2})[/-](\d{4})")
_YEAR_MONTH = re.compile(r"\d{4}[/-]\d{1,2}")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_WEEK_WORD = rf"(?P<opens>{'|'.join(_WEEKDAYS)})?[CK]?W(?:eek|k)?[ .]?(?P<week>\d\d?)"
_WEEK = re.compile(rf"(?P<year>\d{{4}})[-/ ]?{_WEEK_WORD}(?:-?(?P<day>[1-7]))?", re.I)
_WEEK_FIRST = re.compile(rf"({_WEEK_WORD})(?:[-/ ]|, )(?P<year>\d{{4}})", re.I)
_QUARTER = re.compile(r"(\d{4})[-/ ]?Q([1-4])|Q([1-4])[-/ ]?(\d{4})", re.I)
_DOTTED_TIME = re.compile(r"(?<=\d)(,? +\d\d?)[.h](\d\d)(?:\.(\d\d))?((?: ?[AP]M)?)$", re.I)
_OFFSET = re.compile(
    r"(:\d\d(?:[.,]\d+)?(?: ?[AaPp][Mm])?) ?"
    r"(?:(?:UTC|GMT)? ?([+-])(\d\d?):?(\d\d)?(?: [A-Z]{3,5})?|Z|UTC|GMT)(?: ?[(\[].*[)\]])?$"
)
_EPOCH = re.compile(r"\d{9,19}(\.\d+)?")
_DAY_NUMBER = re.compile(r"[3-5]\d{4}([.,]\d+)?")
"""A spreadsheet's count of days, from 1982 to 2064."""


class Dates(NamedTuple):
    clock: pd.DatetimeIndex
    """The time on the local clock."""
    instant: pd.DatetimeIndex
    """The same in UTC, where an offset is given."""
    zoned: bool = False
    unit: str | None = None
    """The span that each names, for weeks and quarters."""


def looks_like_date(texts: list[str]) -> bool:
    if all(_COMPACT.fullmatch(text) for text in texts):
        return True
    first = texts[0]
    if re.fullmatch(r"\d{1,3}(\.\d{3}){2,}", first):
        return False
    patterns = (_NUMERIC, _MONTH_YEAR, _YEAR_MONTH, _WEEK, _WEEK_FIRST, _QUARTER)
    return any(p.match(first) for p in patterns) or bool(_MONTH_NAME.search(first))


def is_date(text: str) -> bool:
    """Whether one text is a whole date, in some order of day and month."""
    if not re.search(r"\d\d", text) or not looks_like_date([text]):
        return False
    clock = _split_offset(text)[0]
    return not _parse([_year_first([clock], order)[0] for order in DATE_ORDERS]).isna().all()


def from_epoch(texts: list[str]) -> Dates | None:
    """Unix times from 1980 to 2100, in seconds, milliseconds, microseconds or nanoseconds."""
    if not all(map(_EPOCH.fullmatch, texts)):
        return None
    seconds = np.array(texts, dtype=float)
    seconds /= 1000 ** max(round(np.log10(max(seconds[0], 1)) / 3 - 3), 0)
    if seconds.min() < 3.15e8 or seconds.max() > 4.1e9:
        return None
    dates = pd.to_datetime(np.round(seconds * 1e3).astype(np.int64), unit="ms")
    return Dates(dates, dates, zoned=True)


def are_day_numbers(texts: list[str]) -> bool:
    return all(map(_DAY_NUMBER.fullmatch, texts))


def from_day_numbers(texts: list[str]) -> Dates:
    """A spreadsheet counts days from 30 December 1899, and the time of day as a fraction."""
    days = np.array([text.replace(",", ".") for text in texts], dtype=float)
    dates = pd.Timestamp("1899-12-30") + pd.to_timedelta(np.round(days * 86_400), "s")
    return Dates(dates, dates)


def _week_code(text: str) -> re.Match[str] | None:
    if swapped := _WEEK_FIRST.fullmatch(text):
        text = swapped["year"] + swapped[1]
    return _WEEK.fullmatch(text)


def _day_in_week(code: re.Match[str]) -> str:
    """Empty if the year has no such week. Week 1 holds 4 January, on whichever day weeks open."""
    opens = _WEEKDAYS.index((code["opens"] or "mon").lower())

    def first_day(year: int) -> date:
        fourth = date(year, 1, 4)
        return fourth - timedelta((fourth.weekday() - opens) % 7)

    year, week = int(code["year"]), int(code["week"])
    if not (1000 < year < 9999 and week):
        return ""
    day = first_day(year) + timedelta(weeks=week - 1, days=int(code["day"] or 1) - 1)
    return str(day) if day < first_day(year + 1) else ""


def _split_offset(text: str) -> tuple[str, float]:
    """The text without its offset from UTC, and that in minutes; NaN if it has none."""
    if not (match := _OFFSET.search(text)):
        return _DOTTED_TIME.sub(lambda m: f"{m[1]}:{m[2]}:{m[3] or '00'}{m[4]}", text), np.nan
    minutes = 60 * int(match[3] or 0) + int(match[4] or 0)
    return text[: match.end(1)], -minutes if match[2] == "-" else minutes


def _fields(text: str, order: str) -> tuple[str, str, str, str] | None:
    """The year, month, day and time of a date that pandas could read in several ways."""
    if match := _NUMERIC.fullmatch(text):
        parts = dict(zip("ymd" if len(match[1]) == 4 else order, match.group(1, 3, 4), strict=True))
        return parts["y"], parts["m"], parts["d"], match[5]
    if (match := _NAMED.fullmatch(text)) and bool(match[1]) != bool(match[3]):
        day, year = (match[1] or match[3]).strip("-/., "), match[4]
        if not re.search(r"\d{4}", match[5] or ""):
            day, year = (year, day) if order == "ymd" and match[1] else (day, year)
            return year, str(MONTHS.index(match[2].lower()) + 1), day, match[5] or ""
    return None


def _centuries(years: set[str]) -> dict[str, int]:
    """Two-digit years, as the shortest stretch that holds them all and ends by 2068."""
    short = sorted(int(year) for year in years if len(year) == 2)
    full = {year: int(year) for year in years}
    if short:
        first = short[int(np.diff(short, prepend=short[-1] - 100).argmax())]
        base = first + (1900 if short[-1] > 68 else 2000)
        full |= {f"{year:02}": base + (year - first) % 100 for year in short}
    return full


def _year_first(texts: list[str], order: str) -> list[str]:
    """Spellings that pandas can read in only one way; empty for what is no whole date."""
    fields = [_fields(text, order) for text in texts]
    year = _centuries({found[0] for found in fields if found})

    def spell(y: str, m: str, d: str, time: str) -> str:
        return f"{year[y]}-{m:0>2}-{d:0>2}{time}" if year[y] > 999 and 1 <= int(m) <= 12 else ""

    return [spell(*f) if f else _unambiguous(text) for f, text in zip(fields, texts, strict=True)]


def _unambiguous(text: str) -> str:
    if match := _COMPACT.fullmatch(text):
        return "{}-{}-{} {}:{}:{}".format(*match.groups("00"))
    if match := _MONTH_YEAR.fullmatch(text):
        return f"{match[2]}-{match[1]:0>2}"
    if match := _QUARTER.fullmatch(text):
        return f"{match[1] or match[4]}-{3 * int(match[2] or match[3]) - 2:02}"
    if code := _week_code(text):
        return _day_in_week(code)
    numbers = re.findall(r"(?<![:\d])\d+(?![:\d])", text)
    has_year = len(numbers) > 1 or any(len(number) == 4 for number in numbers)
    return text if (_MONTH_NAME.search(text) and has_year) or _YEAR_MONTH.fullmatch(text) else ""


def _parse(texts: list[str]) -> pd.DatetimeIndex:
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    if dates.hasnans:
        dates = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True)
    return dates.tz_localize(None)


def read_dates(column: Column, texts: list[str], date_order: str | None) -> Dates:
    clocks, minutes = map(list, zip(*map(_split_offset, texts), strict=True))
    short = [m for text in clocks if (m := _NUMERIC.fullmatch(text)) and len(m[1]) < 4]
    two_digits = not date_order and len((_fields(clocks[0], "dmy") or ("",))[0]) == 2
    orders = [date_order or "dmy"] + ["mdy"] * bool(short and not date_order) + ["ymd"] * two_digits
    readings = {order: _parse(_year_first(clocks, order)) for order in orders}
    if two_digits and not (short and all(m[2] == "-" for m in short)):
        # A short year seldom comes first here, so that reading counts only if it is the tighter.
        spans = {order: dates.max() - dates.min() for order, dates in readings.items()}
        if readings["ymd"].hasnans or any(spans[o] <= spans["ymd"] for o in orders[:-1]):
            del readings["ymd"]
    order = min(readings, key=lambda order: readings[order].isna().sum())
    dates = readings[order]
    if dates.hasnans:
        text = texts[dates.isna().argmax()]
        if _week_code(text):
            raise column.error(text, "is not an ISO week of that year; write each week's date")
        hint = f" in the order {order}, which the other rows follow" if short else ""
        raise column.error(text, f"is not a whole date{hint}")
    for other, rival in readings.items():
        if not rival.hasnans and (differ := rival != dates).any():
            i = differ.argmax()
            raise column.error(
                texts[i],
                f"is ambiguous: it could be {dates[i]:%d %B %Y} or {rival[i]:%d %B %Y}. Say which "
                f"of day and month comes first with --date-order {order} or --date-order {other}",
            )
    zoned = ~np.isnan(minutes)
    if zoned.any() and not zoned.all():
        plain = texts[zoned.argmin()]
        column.table.notes.append(f"Times with no offset, such as {plain}, were taken as UTC.")
    weeks = all((code := _week_code(text)) and not code["day"] for text in texts)
    unit = "week" if weeks else "quarter" if all(map(_QUARTER.fullmatch, texts)) else None
    instants = dates - pd.to_timedelta(np.nan_to_num(minutes), "min")
    return Dates(dates, instants, bool(zoned.any()), unit)
