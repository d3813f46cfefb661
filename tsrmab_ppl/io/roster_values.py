"""A roster's covariates: numbers, dates, yes and no, or text."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..model.arrays import Array
from ..model.checks import some
from .dates import is_date, read_dates
from .rewards import NOT_AVAILABLE, plain_reward, read_numbers
from .tables import Column

_BLANKS = {"", "-", "--", "?", ".", *NOT_AVAILABLE}
_SAYS_UNKNOWN = re.compile(
    r"\W+|unk(nown)?|missing|refused|none|dk|don'?t know|not (known|given|stated|recorded)", re.I
)
_MOST_STRAYS = 0.1
"""The share of a column's filled cells that may be no number, if it is to be read as numbers."""


def is_unknown(text: str) -> bool:
    return text.casefold() in _BLANKS or bool(_SAYS_UNKNOWN.fullmatch(text))


def read_covariate(column: Column, date_order: str | None, missing: Sequence[str]) -> Array:
    """By row: numbers or dates if nearly all filled cells are, and otherwise text."""
    codes = set(map(plain_reward, missing))
    texts = np.array(
        ["" if x.casefold() in _BLANKS or plain_reward(x) in codes else x for x in column.texts],
        dtype=object,
    )
    name, notes = column.table.header[column.columns[0]], column.table.notes
    words = [plain_reward(text) for text in texts]
    if set(words) <= {"", "0", "1"}:
        answers = [{"0": "no", "1": "yes"}.get(word, "") for word in words]
        return np.array(answers, dtype=object)[column.codes]

    values = read_numbers(list(texts))
    values[[bool(re.match(r"0\d", text)) for text in texts]] = np.nan  # Such as a postcode.
    has_digits = np.array([bool(re.search(r"\d\d", text)) for text in texts])
    if has_digits.any() and all(map(is_date, texts[has_digits][:5])):
        values = np.full(len(texts), np.datetime64("NaT", "s"))
        try:
            values[has_digits] = read_dates(column, list(texts[has_digits]), date_order).instant
        except ValueError as error:
            notes.append(f"The dates in {name!r} were left blank: {error}")
            return values[column.codes]
    uses = np.bincount(column.codes, minlength=len(texts))
    uses[[is_unknown(text) for text in texts]] = 0
    if not uses.any() or uses[pd.isna(values)].sum() > _MOST_STRAYS * uses.sum():
        return texts[column.codes]
    if strays := [repr(text) for text in texts[pd.isna(values)] if text]:
        notes.append(f"In the roster's column {name!r}, taken as blank: {some(strays)}.")
    return values[column.codes]
