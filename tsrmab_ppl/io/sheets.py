"""Writing tables that are safe to open in a spreadsheet."""

import csv
import re
from pathlib import Path

import pandas as pd

_FORMULA_OPENINGS = ("=", "+", "-", "@", "\t", "\r")
# A spreadsheet drops the zero of 0712345678, shows 919876543210 as 9.19877E+11, and 12E3 as 12000.
_SPOILT_AS_NUMBER = re.compile(r"0\d[\d.]*|\d{12,}|\d+[eE]\d+")


def defused(value: object) -> object:
    """A leading apostrophe stops a spreadsheet from running text, or reading it as a number."""
    if not isinstance(value, str):
        return value
    is_at_risk = value.startswith(_FORMULA_OPENINGS) or _SPOILT_AS_NUMBER.fullmatch(value)
    return f"'{value}" if is_at_risk else value


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write the columns, with all text quoted, in UTF-8."""
    safe = table.rename(columns=defused)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].map(defused)
    safe.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding="utf-8")
