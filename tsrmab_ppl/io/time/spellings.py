"""The ways to write a date, each respelt so that pandas can read it in only one way."""

import re
from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_LAST_SHORT_YEAR = 68
"""As in POSIX, 68 is 2068 and 69 is 1969."""

_ZONES = {
    -10: "HST", -9: "AKST", -8: "PST AKDT", -7: "MST PDT", -6: "CST MDT", -5: "EST CDT COT PET",
    -4: "AST EDT CLT", -3.5: "NST", -3: "ADT BRT ART CLST", -2.5: "NDT", 0: "Z UTC GMT WET",
    1: "CET BST WEST WAT MEZ", 2: "EET CEST CAT SAST MESZ", 3: "EEST EAT MSK TRT", 4: "GST",
    5: "PKT", 5.5: "IST", 5.75: "NPT", 6.5: "MMT", 7: "ICT WIB", 8: "SGT HKT PHT MYT AWST WITA",
    9: "JST KST WIT", 9.5: "ACST", 10: "AEST", 10.5: "ACDT", 11: "AEDT", 12: "NZST", 13: "NZDT",
}  # fmt: skip
"""By their hours from UTC. A few names, such as CST and IST, also have other meanings. That does
no harm in a log from one place, since only the differences between its times matter."""
_HOURS_BY_ZONE = {name: hours for hours, names in _ZONES.items() for name in names.split()}

_MONTH_NAME = re.compile("|".join(MONTHS), re.I)
# 20260302 or 20260302T0930Z
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    r"(?:T?([01]\d|2[0-3])([0-5]\d)?([0-5]\d)?Z?)?"
)
# 2026-03-02, 2/3/26 or 2. 3. 2026 09:30
NUMERIC = re.compile(
    r"(?P<first>\d{1,4})(?P<separator>[./-]) ?(?P<second>\d{1,2})(?P=separator) ?"
    r"(?P<third>\d{1,4})(?!\d)[.,]?(?P<time>.*)"
)
# 2-Mar-26 or Monday, March 2, 26 09:30
_NAMED = re.compile(
    rf"(?:[a-z]+,? )?(?P<before>\d\d?[-/. ]*)?(?P<month>{'|'.join(MONTHS)})[a-z]*[-/., ]*"
    r"(?P<after>\d\d?[-/., ]+)?(?P<last>\d\d)(?P<time> .*)?",
    re.I,
)
_MONTH_YEAR = re.compile(r"(?P<month>\d{1,2})[/-](?P<year>\d{4})")  # 3/2026
_YEAR_MONTH = re.compile(r"\d{4}[/-]\d{1,2}")  # 2026-03
# W02, Week 2, KW2, or SunW2 for weeks that open on Sunday
_WEEK_WORD = rf"(?P<opens>{'|'.join(_WEEKDAYS)})?[CK]?W(?:eek|k)?[ .]?(?P<week>\d\d?)"
# 2026-W02, or 2026-W02-3 for its third day
_WEEK = re.compile(rf"(?P<year>\d{{4}})[-/ ]?{_WEEK_WORD}(?:-?(?P<day>[1-7]))?", re.I)
_WEEK_FIRST = re.compile(rf"({_WEEK_WORD})(?:[-/ ]|, )(?P<year>\d{{4}})", re.I)  # Week 2, 2026
QUARTER = re.compile(r"(\d{4})[-/ ]?Q([1-4])|Q([1-4])[-/ ]?(\d{4})", re.I)  # 2026-Q1 or Q1 2026
# The time in 2/3/2026 9.30 PM, or in 2/3/2026 9h30
_DOTTED_TIME = re.compile(r"(?<=\d)(,? +\d\d?)[.h](\d\d)(?:\.(\d\d))?((?: ?[AP]M)?)$", re.I)
# From the last colon of the time in 09:30Z, 09:30:00+01:00 or 09:30 GMT-0500 (Eastern Time)
_OFFSET = re.compile(
    r"(?P<clock>:\d\d(?:[.,]\d+)?(?: ?[AaPp][Mm])?) ?"
    r"(?:(?:UTC|GMT)? ?(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?: [A-Z]{3,5})?"
    rf"|(?P<zone>{'|'.join(_HOURS_BY_ZONE)})|(?P<place>\[?[A-Z][a-z]+/[\w/+-]+\]?))"
    r"(?: ?[(\[].*[)\]])?$"
)
_DOTTED_THOUSANDS = re.compile(r"\d{1,3}(\.\d{3}){2,}")  # 1.234.567
_NUMBER_OUTSIDE_TIME = re.compile(r"(?<![:\d])\d+(?![:\d])")  # Only the 2 in 2 March 09:30


class Fields(NamedTuple):
    year: str
    month: str
    day: str
    time: str


def names_month(text: str) -> bool:
    return text.isalpha() and text[:3].lower() in MONTHS


def month_number(name: str) -> int:
    return MONTHS.index(name[:3].lower()) + 1


def look_like_dates(texts: list[str]) -> bool:
    """Judged by the first, except that digits alone, as in 20260302, are dates only if all are."""
    if all(_COMPACT.fullmatch(text) for text in texts):
        return True
    first = texts[0]
    if _DOTTED_THOUSANDS.fullmatch(first):
        return False
    patterns = (NUMERIC, _MONTH_YEAR, _YEAR_MONTH, _WEEK, _WEEK_FIRST, QUARTER)
    return any(pattern.match(first) for pattern in patterns) or bool(_MONTH_NAME.search(first))


def split_offset(text: str) -> tuple[str, float]:
    """The text without its offset from UTC, and that in minutes; NaN if it has none."""
    match = _OFFSET.search(text)
    if not match:
        return _DOTTED_TIME.sub(_with_colons, text), np.nan
    if match["place"]:  # Such as Europe/London. The local clock serves.
        return text[: match.end("clock")], np.nan
    if match["zone"]:
        return text[: match.end("clock")], 60 * _HOURS_BY_ZONE[match["zone"]]
    minutes = 60 * int(match["hours"] or 0) + int(match["minutes"] or 0)
    sign = -1 if match["sign"] == "-" else 1
    return text[: match.end("clock")], sign * minutes


def _with_colons(dotted_time: re.Match[str]) -> str:
    hour, minute, second, am_or_pm = dotted_time.groups()
    return f"{hour}:{minute}:{second or '00'}{am_or_pm}"


def year_first(texts: Sequence[str], order: str) -> list[str]:
    """Spellings that pandas can read in only one way; empty for what is no whole date."""
    all_fields = [ambiguous_fields(text, order) for text in texts]
    full_year = _full_years({fields.year for fields in all_fields if fields})

    def respell(text: str, fields: Fields | None) -> str:
        if fields is None:
            return _respell_unambiguous(text)
        year = full_year[fields.year]
        if year < 1000 or not 1 <= int(fields.month) <= 12:
            return ""
        return f"{year}-{fields.month:0>2}-{fields.day:0>2}{fields.time}"

    return list(map(respell, texts, all_fields))


def ambiguous_fields(text: str, order: str) -> Fields | None:
    """The fields of a date that pandas could read in several ways, if read in this `order`."""
    if match := NUMERIC.fullmatch(text):
        letters = "ymd" if len(match["first"]) == 4 else order
        field = dict(zip(letters, match.group("first", "second", "third"), strict=True))
        return Fields(field["y"], field["m"], field["d"], match["time"])

    match = _NAMED.fullmatch(text)
    if not match or bool(match["before"]) == bool(match["after"]):
        return None
    time = match["time"] or ""
    if re.search(r"\d{4}", time):  # The year follows in full.
        return None
    first_number = (match["before"] or match["after"]).strip("-/., ")
    month = str(month_number(match["month"]))
    if order == "ymd" and match["before"]:
        return Fields(first_number, month, match["last"], time)
    return Fields(match["last"], month, first_number, time)


def _full_years(years: set[str]) -> dict[str, int]:
    """Two-digit years, as the shortest stretch that holds them all and ends by 2068."""
    full_year = {year: int(year) for year in years}
    short = sorted(int(year) for year in years if len(year) == 2)
    if short:
        # On a circle of a hundred years, the stretch opens after the widest gap.
        gap_before = np.diff(short, prepend=short[-1] - 100)
        first = short[int(gap_before.argmax())]
        century = 1900 if short[-1] > _LAST_SHORT_YEAR else 2000
        full_year |= {f"{year:02}": century + first + (year - first) % 100 for year in short}
    return full_year


def _respell_unambiguous(text: str) -> str:
    if match := _COMPACT.fullmatch(text):
        return "{}-{}-{} {}:{}:{}".format(*match.groups(default="00"))
    if match := _MONTH_YEAR.fullmatch(text):
        return f"{match['year']}-{match['month']:0>2}"
    if match := QUARTER.fullmatch(text):
        year = match[1] or match[4]
        quarter = int(match[2] or match[3])
        return f"{year}-{3 * quarter - 2:02}"
    if code := week_code(text):
        return _day_in_week(code)
    numbers = _NUMBER_OUTSIDE_TIME.findall(text)
    has_year = len(numbers) > 1 or any(len(number) == 4 for number in numbers)
    if (_MONTH_NAME.search(text) and has_year) or _YEAR_MONTH.fullmatch(text):
        return text
    return ""


def week_code(text: str) -> re.Match[str] | None:
    """The `year`, `week`, `day` and weekday that `opens` it, of a text such as 2026-W02."""
    if swapped := _WEEK_FIRST.fullmatch(text):
        return _WEEK.fullmatch(swapped["year"] + swapped[1])
    return _WEEK.fullmatch(text)


def _day_in_week(code: re.Match[str]) -> str:
    """Empty if the year has no such week. Week 1 holds 4 January, on whichever day weeks open."""
    opening_weekday = _WEEKDAYS.index((code["opens"] or "mon").lower())

    def first_day(year: int) -> date:
        fourth = date(year, 1, 4)
        return fourth - timedelta((fourth.weekday() - opening_weekday) % 7)

    year = int(code["year"])
    week = int(code["week"])
    if week == 0 or not 1000 < year < 9999:
        return ""
    day = first_day(year) + timedelta(weeks=week - 1, days=int(code["day"] or 1) - 1)
    return str(day) if day < first_day(year + 1) else ""
