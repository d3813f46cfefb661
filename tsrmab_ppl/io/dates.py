"""Reading dates as people write them, without guessing the order of day and month."""

import re

import pandas as pd

from .tables import Column

DATE_ORDERS = ("dmy", "mdy", "ymd")
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_NUMERIC = re.compile(r"(\d{1,4})([./-]) ?(\d{1,2})\2 ?(\d{1,4})(?!\d)[.,]?(.*)")
_MONTH_YEAR = re.compile(r"(\d{1,2})[/-](\d{4})")
_YEAR_MONTH = re.compile(r"\d{4}[/-]\d{1,2}")
_MONTH_NAME = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
_OFFSET = re.compile(r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$")


def looks_like_date(texts: list[str]) -> bool:
    if all(_COMPACT.fullmatch(text) for text in texts):
        return True
    first = texts[0]
    if re.fullmatch(r"\d{1,3}(\.\d{3}){2,}", first):
        return False
    patterns = (_NUMERIC, _MONTH_YEAR, _YEAR_MONTH)
    return any(p.match(first) for p in patterns) or bool(_MONTH_NAME.search(first))


def _year_first(text: str, order: str) -> str:
    """A spelling that pandas can read in only one way; empty if this is no whole date."""
    if match := _NUMERIC.fullmatch(text):
        parts = dict(zip("ymd" if len(match[1]) == 4 else order, match.group(1, 3, 4), strict=True))
        year = int(parts["y"])
        if len(parts["y"]) == 2:
            year += 1900 if year > 68 else 2000
        valid = year > 999 and 1 <= int(parts["m"]) <= 12
        return f"{year}-{parts['m']:0>2}-{parts['d']:0>2}{match[5]}" if valid else ""
    if match := _MONTH_YEAR.fullmatch(text):
        return f"{match[2]}-{match[1]:0>2}"
    numbers = re.findall(r"(?<![:\d])\d+(?![:\d])", text)
    has_year = len(numbers) > 1 or any(len(number) == 4 for number in numbers)
    named = _MONTH_NAME.search(text) and has_year
    return text if named or _COMPACT.fullmatch(text) or _YEAR_MONTH.fullmatch(text) else ""


def _parse(texts: list[str]) -> pd.DatetimeIndex:
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    if dates.hasnans:
        dates = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True)
    return dates.tz_localize(None)


def read_dates(
    column: Column, texts: list[str], date_order: str | None
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The time on the local clock, and the same in UTC where an offset is given."""
    short = [m for text in texts if (m := _NUMERIC.fullmatch(text)) and len(m[1]) < 4]
    orders = [date_order or "dmy"]
    if short and not date_order:
        orders += ["mdy", "ymd"] if all(m[2] == "-" and len(m[4]) < 4 for m in short) else ["mdy"]
    spellings = {order: [_year_first(text, order) for text in texts] for order in orders}
    readings = {order: _parse(spelt) for order, spelt in spellings.items()}
    order = min(orders, key=lambda order: readings[order].isna().sum())
    dates = readings[order]
    if dates.hasnans:
        hint = f" in the order {order}, which the other rows follow" if short else ""
        raise column.error(texts[dates.isna().argmax()], f"is not a whole date{hint}")
    for other, rival in readings.items():
        if not rival.hasnans and (differ := rival != dates).any():
            i = differ.argmax()
            raise column.error(
                texts[i],
                f"is ambiguous: it could be {dates[i]:%d %B %Y} or {rival[i]:%d %B %Y}. Say which "
                f"of day and month comes first with --date-order {order} or --date-order {other}",
            )
    local = [_OFFSET.sub(r"\1", text) for text in spellings[order]]
    return dates if local == spellings[order] else _parse(local), dates
