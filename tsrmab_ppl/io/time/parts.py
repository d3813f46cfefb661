"""Time that is spread over several columns, such as a date and a time, or a year and a week."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ..cells.headers import SPANS, span_of
from ..cells.values import has_digit, plain_number
from ..files.tables import HEADER, Column, Table
from .rounds import Rounds, read_rounds
from .spellings import MONTHS, look_like_dates, month_number, names_month
from .stamps import read_integers
from .timeline import NO_TIME

_DAY_SPANS = ("year", "month", "day")
_CLOCK_SPANS = ("hour", "minute", "second")
_SUBDIVISIONS = ("week", "month", "quarter", "day", "period")
"""What may divide a longer span, in order of preference."""

# 9:30, 9h30 or 9 pm, but not the date 9.03.2026
_CLOCK = re.compile(r"\d\d?[:.h]\d\d(?![./-]\d{4}).*|\d\d? ?[ap]m", re.IGNORECASE)
_NOT_MIDNIGHT = re.compile(r":(?!00)\d\d|[1-9]\d?:00:")  # In 00:30 or 09:00:00
_MIDNIGHT = re.compile(r"[T ]00:00(:00)?$")
_HHMM = re.compile(r"^(\d\d?)(\d\d)$")  # 930 or 0930
# The spans that spell a date of the calendar, such as "year week" or "date hour minute"
_CALENDAR_SPANS = re.compile(
    r"year (quarter|week( day)?|month)|(date|year month day) ?(time|hour.*)?"
)


def find_parts(table: Table, round_: int, others: list[int], is_named: bool) -> list[int]:
    """The columns that together give the time, longest span first: `round_`, and some `others`.

    If the user named `round_`, another joins it only where it would be misread alone.
    """
    named_as_spans = [i for i in others if span_of(table.header[i])]
    if not named_as_spans:
        return [round_]
    own_span = _span_held(table, round_)
    if not own_span:
        return [round_]
    # Of several columns with one span, `round_` wins, and then the leftmost.
    column_of = {_span_held(table, i): i for i in reversed(named_as_spans)}
    column_of[own_span] = round_

    available = set(column_of)
    if "date" in available or available.issuperset(_DAY_SPANS):
        spans = _spans_of_moment(available, own_span)
        if own_span not in spans or (is_named and own_span == "date"):
            return [round_]
    else:
        spans = _nested_spans(available, own_span, is_named)
    return [column_of[span] for span in spans]


def _spans_of_moment(available: set[str], own_span: str) -> list[str]:
    """The spans that give the day, then any that give the time within it."""
    day = ["date"] if "date" in available else list(_DAY_SPANS)
    if "time" in available:
        return [*day, "time"]
    if "hour" in available:
        return day + [span for span in _CLOCK_SPANS if span in available]
    if own_span == "period":
        return [*day, "period"]
    return day


def _nested_spans(available: set[str], own_span: str, is_named: bool) -> list[str]:
    """`own_span`, with the longest span that holds it, or else one that divides it."""
    place = SPANS.index(own_span)
    longer = [span for span in SPANS[:place] if span in available and span != "quarter"]
    if longer:
        return [longer[0], own_span]
    shorter = [span for span in _SUBDIVISIONS if span in available and span in SPANS[place + 1 :]]
    if shorter and not is_named:
        return [own_span, shorter[0]]
    return [own_span]


def _span_held(table: Table, column: int) -> str:
    """What a column holds, by its name and its cells; empty if it is no part of a time."""
    texts = table.read(column).filled_texts()
    span = span_of(table.header[column]) or "period"
    if not texts:
        return ""
    if all(map(_CLOCK.fullmatch, texts)) and not look_like_dates(texts):
        return "time"
    if span == "month" and all(map(names_month, texts)):
        return span
    if span == "year" and sum(bool(plain_number(text.lower())) for text in texts) > len(texts) / 2:
        return span  # A mistyped year must be refused, and not hide the column.
    if look_like_dates(texts):
        is_whole_timestamp = _NOT_MIDNIGHT.search("".join(texts))
        return "" if is_whole_timestamp else "date"

    # For weeks: 7, 7.0, week 7, w7 or 7e+00
    numbered = re.compile(rf"({span}|{span[0]}|wk)? ?\d{{1,4}}(\.0+)?|\d\.?\d*e\+?0?[0-3]", re.I)
    if not all(map(numbered.fullmatch, texts)):
        return ""
    could_be_hhmm = all(len(text) > 2 for text in texts)
    if span == "date" or (span == "time" and not could_be_hhmm):
        return "period"
    return span


def read_time(
    table: Table,
    parts: list[int],
    arm: Int[np.ndarray, " row"],
    step: str | int | None,
    date_order: str | None,
    is_reading: Bool[np.ndarray, " row"] | None = None,
) -> tuple[list[int], Rounds]:
    """Those of the columns `parts` that were used, and each row's round. See `read_rounds`."""

    def rounds_in(column: Column) -> Rounds:
        return read_rounds(column, arm, step, date_order, is_reading)

    if len(parts) == 1:
        return parts, rounds_in(table.read(*parts))
    spans = [_span_held(table, i) for i in parts]
    outer = table.read(parts[0])
    if spans[0] == "year" and not all(text[0].isalpha() for text in outer.filled_texts()):
        read_integers(outer)  # Refuses a mistyped year.
    if len(parts) == 2 and spans[0] != "date" and not _restarts(table, parts, arm):
        return [parts[1]], rounds_in(table.read(parts[1]))
    if spans[0] == "year" and any(len(text) < 4 for text in outer.filled_texts()):
        spans[0] = "period"  # The years of a study, not of the calendar.

    names = table.listed(parts)
    if _CALENDAR_SPANS.fullmatch(" ".join(spans)):
        if "week" in spans:
            table.notes.append(f"Read {names} as ISO weeks, of which some years have 53.")
        return parts, rounds_in(table.joined(parts, lambda *texts: _spell_date(spans, texts)))
    if len(parts) > 2 or not all(spans):
        raise table.error(HEADER, f"columns {names} do not make a time; join them into one column")

    outer_step = "day" if spans[0] == "date" else 1
    outer_round = read_rounds(outer, arm, outer_step, date_order).number
    count = _count_through(table, parts, outer_round)
    rounds = rounds_in(_as_column(table, parts[1], count))
    as_written = table.joined(parts, "{} {}".format)
    first = as_written.text_at((count == count[count != NO_TIME].min()).argmax())
    last = as_written.text_at(count.argmax())
    return parts, rounds._replace(first=first, last=last, calendar=None)


def _count_through(table: Table, parts: list[int], outer_round: np.ndarray) -> np.ndarray:
    """One count for two nested columns, such as terms and the lessons in each."""
    inner = _numbers(table.read(parts[1]))
    is_known = (outer_round != NO_TIME) & (inner >= 0)
    lowest = min(int(inner[is_known].min()), 1)
    highest = int(inner[is_known].max())
    outer_name, inner_name = table.headings(parts)
    table.notes.append(
        f"Each {outer_name!r} is taken to hold {inner_name!r} {lowest} to {highest}. If it holds "
        "more, add a row for the last with a blank reward."
    )
    return np.where(is_known, outer_round * (highest - lowest + 1) + inner - lowest, NO_TIME)


def _as_column(table: Table, column: int, count: np.ndarray) -> Column:
    """`count`, as if it stood in a column of the table."""
    codes, distinct = pd.factorize(count)
    texts = ["" if number < 0 else str(number) for number in distinct.tolist()]
    return Column(table, [column], codes, texts)


def _restarts(table: Table, parts: list[int], arm: np.ndarray) -> bool:
    """Whether the second column needs the first, as a month does its year.

    It does not if it counts on through the first, or if the first only describes each arm.
    """
    outer, inner = (_numbers(table.read(i)) for i in parts)
    inner_texts = table.read(parts[1]).filled_texts()
    if not all(text.removesuffix(".0").isdecimal() for text in inner_texts):
        return True
    is_known = (outer >= 0) & (inner >= 0)
    extents = pd.Series(inner[is_known]).groupby(outer[is_known]).agg(["min", "max"])
    lowest, highest = extents.to_numpy().T
    changes_within_arms = pd.Series(outer[is_known]).groupby(arm[is_known]).nunique().max() > 1
    return bool(changes_within_arms and (lowest[1:] <= highest[:-1]).any())


def _numbers(column: Column) -> np.ndarray:
    """Each cell's number; `NO_TIME` where it is blank."""
    if not all(has_digit(text) or text[:3].lower() in MONTHS for text in column.filled_texts()):
        read_integers(column)  # Refuses the text that is no number.
    return column.per_cell([_number(text) if text else NO_TIME for text in column.texts])


def _number(text: str) -> int:
    """The 3 in "3.0", "week 3" or "March"."""
    if text.isalpha():
        return month_number(text)
    return int(float(plain_number(text.lower()) or re.findall(r"\d+", text)[0]))


def _spell_date(spans: list[str], texts: tuple[str, ...]) -> str:
    """The spelling of a date that is given in parts."""
    text_of = dict(zip(spans, texts, strict=True))
    number = {span: _number(text) for span, text in text_of.items() if span not in ("date", "time")}
    if "week" in number:
        week = f"{number['year']}-W{number['week']:02}"
        return f"{week}-{number['day']}" if "day" in number else week
    if "quarter" in number:
        return f"{number['year']}-Q{number['quarter']}"

    if "date" in text_of:
        day = _MIDNIGHT.sub("", text_of["date"])
    else:
        day = "-".join(f"{number[span]:02}" for span in _DAY_SPANS if span in number)
    if "hour" in number:
        time = ":".join(f"{number.get(span, 0):02}" for span in _CLOCK_SPANS)
    else:
        time = _HHMM.sub(r"\1:\2", text_of.get("time", ""))
    return f"{day} {time}".strip()
