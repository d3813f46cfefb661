"""Time that is spread over several columns, such as a date and a time, or a year and a week."""

import re

import numpy as np
import pandas as pd

from ..model.arrays import Array
from .dates import MONTHS, looks_like_date
from .headers import plain
from .rewards import plain_number
from .rounds import Rounds, read_integers, read_rounds
from .tables import Column, Table

# From the longest span to the shortest. Any other name of a round ranks as "period".
_SPANS = (
    "year", "quarter", "month", "week", "date", "day", "period", "time", "hour", "minute", "second"
)  # fmt: skip
_SYNONYMS = {"yr": "year", "qtr": "quarter", "wk": "week", "timeofday": "time", "min": "minute"}
_SYNONYMS |= dict.fromkeys(("slot", "timeslot"), "period")
_CLOCK = re.compile(r"\d\d?[:.h]\d\d(?![./-]\d{4}).*|\d\d? ?[ap]m", re.IGNORECASE)


def span_of(name: str) -> str | None:
    """The part of a time that a column's name stands for."""
    word = re.sub(r"^(iso|epi|calendar)|(of(year|month)|number|num|no)$", "", plain(name))
    word = _SYNONYMS.get(word, word)
    return word if word in _SPANS else None


def _filled(table: Table, column: int) -> list[str]:
    return [text for text in table.read(column).texts if text]


def _kind(table: Table, column: int) -> str:
    """What a column holds, by its name and its cells; empty if it is no part of a time."""
    texts, span = _filled(table, column), span_of(table.header[column]) or "period"
    if not texts:
        return ""
    if all(map(_CLOCK.fullmatch, texts)) and not looks_like_date(texts):
        return "time"
    if span == "month" and all(text.isalpha() and text[:3].lower() in MONTHS for text in texts):
        return span
    if span == "year" and 2 * sum(bool(plain_number(text.lower())) for text in texts) > len(texts):
        return span  # A mistyped year must be refused, and not hide the column.
    if looks_like_date(texts):
        return "" if re.search(r":(?!00)\d\d|[1-9]\d?:00:", "".join(texts)) else "date"
    numbered = re.compile(rf"({span}|{span[0]}|wk)? ?\d{{1,4}}(\.0+)?|\d\.?\d*e\+?0?[0-3]", re.I)
    if all(map(numbered.fullmatch, texts)):
        hhmm = all(len(text) > 2 for text in texts)
        return "period" if span == "date" or (span == "time" and not hhmm) else span
    return ""


def find_parts(table: Table, round_: int, others: list[int], named: bool) -> list[int]:
    """The columns that together give the time, longest span first: `round_`, and some `others`.

    If the user `named` the column, another joins it only where it would be misread alone.
    """
    others = [i for i in others if span_of(table.header[i])]
    kind = _kind(table, round_) if others else ""
    if not kind:
        return [round_]
    found = {_kind(table, i): i for i in reversed(others)} | {kind: round_}
    if {"year", "month", "day"} <= found.keys() and "date" not in found:
        spans = ["year", "month", "day"]
    elif "date" in found:
        spans = ["date"]
    else:
        longer = [s for s in _SPANS[: _SPANS.index(kind)] if s in found and s != "quarter"]
        within = found.keys() & set(_SPANS[_SPANS.index(kind) + 1 :])
        shorter = [s for s in ("week", "month", "quarter", "day", "period") if s in within]
        spans = [*longer, kind, *shorter[: not named]]
        return [found[span] for span in (spans if len(spans) < 3 else [spans[0], kind])]
    clock = ["time"] if "time" in found else ["hour", "minute", "second"] * ("hour" in found)
    spans += [span for span in clock or ["period"] * (kind == "period") if span in found]
    if kind not in spans or (named and kind == "date"):
        return [round_]
    return [found[span] for span in spans]


def _number(text: str) -> int:
    if text.isalpha():
        return MONTHS.index(text[:3].lower()) + 1
    return int(float(plain_number(text.lower()) or re.findall(r"\d+", text)[0]))


def _date(spans: list[str], *texts: str) -> str:
    """The spelling of a date that is given in parts."""
    part = dict(zip(spans, texts, strict=True))
    number = {span: _number(text) for span, text in part.items() if span not in ("date", "time")}
    if "week" in part:
        return f"{number['year']}-W{number['week']:02}" + f"-{number.get('day')}" * ("day" in part)
    if "quarter" in part:
        return f"{number['year']}-Q{number['quarter']}"
    day = re.sub(r"[T ]00:00(:00)?$", "", part.get("date", ""))
    day = day or "-".join(f"{number[span]:02}" for span in ("year", "month", "day") if span in part)
    if "hour" in part:
        return f"{day} " + ":".join(f"{number.get(s, 0):02}" for s in ("hour", "minute", "second"))
    time = re.sub(r"^(\d\d?)(\d\d)$", r"\1:\2", part.get("time", ""))
    return f"{day} {time}".strip()


def read_time(
    table: Table,
    parts: list[int],
    arm: Array,
    step: str | int | None,
    order: str | None,
    is_reading: Array = None,
) -> tuple[list[int], Rounds]:
    """The columns that were used, and each row's round."""
    spans = [_kind(table, i) for i in parts] if len(parts) > 1 else []
    names = " and ".join(repr(table.header[i]) for i in parts)
    if spans[:1] == ["year"] and not all(t[0].isalpha() for t in _filled(table, parts[0])):
        read_integers(table.read(parts[0]), _filled(table, parts[0]))
    if len(parts) == 2 and spans[0] != "date" and not _restarts(table, parts, arm):
        parts, spans = parts[1:], []
    if not spans:
        return parts, read_rounds(table.read(parts[0]), arm, step, order, is_reading)
    if spans[0] == "year" and any(len(text) < 4 for text in _filled(table, parts[0])):
        spans[0] = "period"  # The years of a study, not of the calendar.
    calendar = r"year (quarter|week( day)?|month)|(date|year month day) ?(time|hour.*)?"
    if re.fullmatch(calendar, " ".join(spans)):
        if "week" in spans:
            table.notes.append(f"Read {names} as ISO weeks, of which some years have 53.")
        column = table.joined(parts, lambda *texts: _date(spans, *texts))
        return parts, read_rounds(column, arm, step, order, is_reading)
    if len(parts) > 2 or not all(spans):
        raise table.error(-1, f"columns {names} do not make a time; join them into one column")

    outer = read_rounds(table.read(parts[0]), arm, "day" if spans[0] == "date" else 1, order).number
    inner = _numbers(table.read(parts[1]))
    known = (outer >= 0) & (inner >= 0)
    first = min(int(inner[known].min()), 1)
    size = int(inner[known].max()) - first + 1
    number = np.where(known, outer * size + inner - first, -1)
    codes, distinct = pd.factorize(number)
    column = Column(table, parts[1:], codes, [str(n) * (n >= 0) for n in distinct.tolist()])
    rounds, both = (
        read_rounds(column, arm, step, order, is_reading),
        table.joined(parts, "{} {}".format),
    )
    ends = (
        both.texts[both.codes[(number == n).argmax()]] for n in (number[known].min(), number.max())
    )
    table.notes.append(
        f"Each {table.header[parts[0]]!r} is taken to hold {table.header[parts[1]]!r} {first} to "
        f"{first + size - 1}. If it holds more, add a row for the last with a blank reward."
    )
    step_text = rounds.description.rpartition(", ")[2]
    return parts, rounds._replace(
        calendar=None, description="from {} to {}, {}".format(*ends, step_text)
    )


def _numbers(column: Column) -> Array:
    """Each cell's number; -1 where it is blank."""
    if not all(
        re.search(r"\d", text) or text[:3].lower() in (*MONTHS, "") for text in column.texts
    ):
        read_integers(column, [text for text in column.texts if text])
    return np.array([_number(text) if text else -1 for text in column.texts])[column.codes]


def _restarts(table: Table, parts: list[int], arm: Array) -> bool:
    """Whether the second column needs the first, as a month does its year.

    It does not if it counts on through the first, or if the first only describes each arm.
    """
    outer, inner = (_numbers(table.read(i)) for i in parts)
    known = (outer >= 0) & (inner >= 0)
    if not all(text.removesuffix(".0").isdecimal() for text in _filled(table, parts[1])):
        return True
    spans = pd.Series(inner[known]).groupby(outer[known]).agg(["min", "max"]).to_numpy()
    changes = pd.Series(outer[known]).groupby(arm[known]).nunique().max() > 1
    return bool(changes and (spans[1:, 0] <= spans[:-1, 1]).any())
