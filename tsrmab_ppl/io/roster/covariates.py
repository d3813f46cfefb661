"""A roster's covariates: numbers, dates, yes and no, or text."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from ..cells.values import is_blank, is_unknown, plain_value, read_numbers
from ..files.tables import Column
from ..notes import quoted
from ..time.dates import is_date, read_dates

_ANSWERS = {"0": "no", "1": "yes", "": ""}
_MOST_STRAYS = 0.1
"""The share of a column's filled cells that may be no number, if it is to be read as numbers."""
_SAMPLE_DATES = 5
"""Parsing a date is slow, so the first few texts decide whether a column holds dates."""
_TWO_DIGITS = re.compile(r"\d\d")  # Every date has them.
_LEADING_ZERO = re.compile(r"0\d")  # A code, such as a postcode, and not a quantity.


def read_covariate(
    column: Column, date_order: str | None, missing: Sequence[str]
) -> Shaped[np.ndarray, " row"]:
    """Numbers or dates if nearly all filled cells are, and otherwise text."""
    notes = column.table.notes
    texts = _with_missing_blank(column.texts, missing)
    words = [plain_value(text) for text in texts]
    if all(word in _ANSWERS for word in words):
        return column.per_cell([_ANSWERS[word] for word in words], object)

    could_be_date = np.array([bool(_TWO_DIGITS.search(text)) for text in texts])
    date_texts = list(texts[could_be_date])
    if date_texts and all(map(is_date, date_texts[:_SAMPLE_DATES])):
        values = np.full(len(texts), np.datetime64("NaT", "s"))
        try:
            values[could_be_date] = read_dates(column, date_texts, date_order).instant
        except ValueError as error:
            notes.append(f"The dates in {column.name!r} were left blank: {error}")
            return values[column.codes]
    else:
        values = read_numbers(list(texts))
        values[[bool(_LEADING_ZERO.match(text)) for text in texts]] = np.nan

    is_unread = pd.isna(values)
    known_uses = np.where([is_unknown(text) for text in texts], 0, column.uses())
    n_known = known_uses.sum()
    if n_known == 0 or known_uses[is_unread].sum() > _MOST_STRAYS * n_known:
        return texts[column.codes]
    if strays := [text for text in texts[is_unread] if text]:
        notes.append(f"In the roster's column {column.name!r}, taken as blank: {quoted(strays)}.")
    return values[column.codes]


def _with_missing_blank(texts: list[str], missing: Sequence[str]) -> Shaped[np.ndarray, " text"]:
    """`texts`, with "" for placeholders such as NA and for the user's own codes."""
    codes = {plain_value(label) for label in missing}
    blanked = ["" if is_blank(text) or plain_value(text) in codes else text for text in texts]
    return np.array(blanked, dtype=object)
