"""What a column of times holds: dates, Unix times, a spreadsheet's day numbers, or counts."""

import calendar
import itertools
import re
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..cells.headers import plain_name
from ..cells.values import plain_number
from ..files.tables import Column
from .dates import Dates, are_day_numbers, from_day_numbers, from_unix_times, read_dates
from .spellings import look_like_dates
from .timeline import NO_TIME, Timeline

LARGEST_ROUND = 10**15
"""A float still holds every whole number up to here."""

_COUNTERS = (
    "round", "t", "step", "timestep", "slot", "timeslot", "index", "time", "hour", "second"
)  # fmt: skip
"""Under these names, a number such as 46027 counts rounds and is no spreadsheet's date."""
_SAFE_DIGITS = 14
"""A number with no more digits than this is below `LARGEST_ROUND`."""
_NUMBER = re.compile(r"[+-]?\d+([.,]\d*)?(e[+-]?\d{1,2})?", re.IGNORECASE)  # -3, 7,0 or 1e3
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([.,'\s]\d{3})+")  # 1,234 or 1.234.567
_NUMBERED_LABEL = re.compile(  # week_3, visit 12 or 6_months; but not day -1
    r"(?P<before>\D*)(?<![ _]-)(?<!^-)(?P<number>\d{1,6})(?P<after>\D*)"
)
_STUDY_ARM = re.compile(r"_arm_\d+$| \(arm \d+.*\)$")  # As REDCap ends the names of events
_MONTH_NAMES = [name.casefold() for name in calendar.month_name]
_BASELINES = ("baseline", "enrolment", "enrollment")


class Stamps(NamedTuple):
    """A column's distinct times. Row i has the one at `code[i]`, unless that is `NO_TIME`."""

    texts: list[str]
    times: Dates | Int[np.ndarray, " time"]
    code: Int[np.ndarray, " row"]

    def of_rows(self, is_kept: Bool[np.ndarray, " row"]) -> "Stamps":
        """The same, as if only these rows had a time."""
        is_used = count_rows(self.code[is_kept], len(self.texts)) > 0
        new_code = is_used.cumsum() - 1
        code = np.where(is_kept & (self.code != NO_TIME), new_code[self.code], NO_TIME)
        texts = list(itertools.compress(self.texts, is_used))
        if not isinstance(self.times, Dates):
            return Stamps(texts, self.times[is_used], code)
        dates = self.times._replace(
            clock=self.times.clock[is_used], instant=self.times.instant[is_used]
        )
        return Stamps(texts, dates, code)


def count_rows(code: Int[np.ndarray, " row"], n_times: int) -> Int[np.ndarray, " time"]:
    """How many rows have each distinct time."""
    return np.bincount(code + 1, minlength=n_times + 1)[1:]  # The first bin is `NO_TIME`.


def read_stamps(
    column: Column,
    arm: Int[np.ndarray, " row"],
    step: str | int | None,
    date_order: str | None,
    notes: list[str],
) -> Stamps:
    """The column as dates, or else as whole numbers. Any guess is added to `notes`."""
    texts = column.filled_texts()
    is_filled = np.array([bool(text) for text in column.texts])
    code = np.where(is_filled, is_filled.cumsum() - 1, NO_TIME)[column.codes]
    if (numbers := _numbers_in_labels(texts)) is not None:
        first, last = numbers.argmin(), numbers.argmax()
        notes.append(
            f"Read the rounds from their labels: {texts[first]!r} is {numbers[first]}, and "
            f"{texts[last]!r} is {numbers[last]}."
        )
        return Stamps(texts, numbers, code)
    if look_like_dates(texts):
        return Stamps(texts, read_dates(column, texts, date_order), code)
    if str(step).isdecimal():  # A step with no unit says that the numbers count rounds.
        return Stamps(texts, read_integers(column), code)

    dates = from_unix_times(texts)
    # Large numbers that would be under a second apart are likelier to be a count.
    if dates and (step is not None or Timeline(dates, code, arm, notes).usual_gap() >= 1):
        notes.append(f"Read the rounds as Unix times, from {dates.clock.min()} UTC.")
        return Stamps(texts, dates, code)
    if are_day_numbers(texts) and (step is not None or not _counts_rounds(column)):
        dates = from_day_numbers(texts)
        notes.append(
            f"Read the rounds as a spreadsheet's day numbers, from {dates.clock.min():%Y-%m-%d}. "
            "If they count rounds, give --step 1."
        )
        return Stamps(texts, dates, code)
    return Stamps(texts, read_integers(column), code)


def _numbers_in_labels(texts: list[str]) -> Int[np.ndarray, " time"] | None:
    """Of labels that differ only in one number, such as "Week 3"; None for anything else.

    A baseline is round 0, if the others start later.
    """
    labels = [_STUDY_ARM.sub("", text.casefold()) for text in texts]
    numbered = {x: _NUMBERED_LABEL.fullmatch(x) for x in labels if x not in _BASELINES}
    matches = list(filter(None, numbered.values()))
    wordings = {(plain_name(match["before"]), plain_name(match["after"])) for match in matches}
    if len(matches) < len(numbered) or len(wordings) != 1:
        return None
    before, after = wordings.pop()
    if not (before or after) or _is_month(before) or _is_month(after):
        return None
    number_of = {match.string: int(match["number"]) for match in matches}
    baselines = set(labels) - number_of.keys()
    if len(baselines) > 1 or (baselines and 0 in number_of.values()):
        return None
    return np.array([number_of.get(label, 0) for label in labels], dtype=np.int64)


def _is_month(word: str) -> bool:
    return len(word) > 2 and any(month.startswith(word) for month in _MONTH_NAMES)


def _counts_rounds(column: Column) -> bool:
    are_whole = all(float(plain_number(text) or 0).is_integer() for text in column.texts)
    return are_whole and plain_name(column.name) in _COUNTERS


def read_integers(column: Column) -> Int[np.ndarray, " time"]:
    """Each of the column's filled texts, which must be a whole number."""
    texts = column.filled_texts()
    # Beside a plain 999, the text 1.000 is a thousand. Alone, it could be one.
    has_plain_integers = any(text.lstrip("-").isdecimal() for text in texts)

    def read(text: str) -> int:
        if text.isdecimal() and len(text) <= _SAFE_DIGITS:
            return int(text)
        if _GROUPED.fullmatch(text):
            if not has_plain_integers and _NUMBER.fullmatch(text):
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
