"""Writing tables that are safe to open in a spreadsheet."""

import csv
import re
from pathlib import Path

import pandas as pd

# A spreadsheet drops the zero of 0712345678, and shows 919876543210 as 9.19877E+11.
_SPOILT_AS_NUMBER = re.compile(r"0[\d.]+|\d{12,}")


def keeping_digits(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from reading digits as a number, and losing some."""
    return f"'{text}" if _SPOILT_AS_NUMBER.fullmatch(text) else text


def _defused(value: object) -> object:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_formula else value


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write the columns, with all text quoted, in UTF-8."""
    safe = table.rename(columns=_defused)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].map(_defused)
    safe.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding="utf-8")
