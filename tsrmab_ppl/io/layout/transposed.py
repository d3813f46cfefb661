"""Logs with a row per arm and the rounds across the top, turned into long form."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..cells.headers import Given, candidates, is_long_header
from ..files.tables import HEADER, Table
from ..notes import quoted
from ..time.dates import are_day_numbers, is_date
from ..time.spellings import names_month
from .margins import without_totals
from .roles import Layout, columns_for

# 3, w3 or Week 3
_NUMBERED = re.compile(
    r"(?P<word>round|day|week|month|year|period|wave|visit|session|step|slot|time|wk|[dtw])?"
    r"[ _.-]?(?P<number>\d+(?:\.0)?)",
    re.IGNORECASE,
)
_LONGEST_ABBREVIATION = 2
"""In letters. A heading such as t1 or wk1 could name an arm, but "day 1" could not."""
_SAMPLE_HEADINGS = 12
"""Parsing a date is slow, so the last few headings decide whether all are tried."""
_LABEL_HEADINGS = 2
"""How many of those may be over the arms' names or totals, and not count."""
_FEWEST_MONTHS = 3
"""Fewer could be people called April and May."""
_SAMPLE_LABELS = 3
"""The first few labels of rows show whether they are dates, numbers or names."""
_STARTS_AS_NUMBER = re.compile(r"[+-]?\d")


class _RoundHeadings(NamedTuple):
    time_of_column: dict[int, str]
    """The columns that are headed by a round, each with its date or number."""
    are_certain: bool
    """Whether only rounds, and no arms, would be named so."""


def is_transposed(table: Table, given: Given) -> bool:
    """Whether the rounds run across the top. If that cannot be told, they do not, with a note."""
    header = table.header
    if given["round"] or is_long_header(header, given):
        return False
    rounds, are_certain = _round_headings(header)
    label_columns = [i for i in range(min(rounds, default=0)) if any(table.read(i).texts)]
    mostly_rounds = len(rounds) >= (len(header) - len(label_columns)) / 2
    if len(rounds) < 2 or not label_columns or not mostly_rounds:
        return False

    # The top could name rounds or numbered arms, so the labels down the side decide.
    label_headings = table.headings(label_columns)
    if candidates(label_headings, "arm", given):
        return True
    if candidates([name for name in label_headings if name != "index"], "round", given):
        return False
    labels = table.read(label_columns[-1]).filled_texts()[:_SAMPLE_LABELS]
    if any(map(is_date, labels)):
        return False
    if are_certain or not any(map(_STARTS_AS_NUMBER.match, labels)):
        return True
    is_plain_index = not label_headings[-1] and labels[0] in ("0", "1")
    if not is_plain_index:
        table.notes.append(
            "Each row is taken to be a round and each column an arm. If it is the other way round, "
            "give --transposed."
        )
    return False


def _round_headings(header: list[str]) -> _RoundHeadings:
    """The headings that are dates, or else numbered alike, or else the names of months."""
    sample = header[-_SAMPLE_HEADINGS:]
    if sum(map(is_date, sample)) >= (len(sample) - _LABEL_HEADINGS) / 2:
        dates = {i: name for i, name in enumerate(header) if is_date(name)}
        if len(dates) > 1:
            return _RoundHeadings(dates, are_certain=True)

    numbered = {i: match for i, name in enumerate(header) if (match := _NUMBERED.fullmatch(name))}
    words = {(match["word"] or "").lower() for match in numbered.values()}
    if len(words) == 1:
        numbers = {i: match["number"] for i, match in numbered.items()}
        return _RoundHeadings(numbers, are_certain=len(words.pop()) > _LONGEST_ABBREVIATION)

    months = {i: name for i, name in enumerate(header) if names_month(name)}
    return _RoundHeadings(months if len(months) >= _FEWEST_MONTHS else {}, are_certain=False)


def to_long_form(table: Table, given: Given) -> tuple[Table, Layout]:
    """A table with the columns arm, episode if any, round and reward; and its layout."""
    header = table.header
    rounds = _round_headings(header).time_of_column
    episode = columns_for(table, "episode", given)
    spare = [
        i
        for i in range(len(header))
        if i not in rounds and i not in episode and any(table.read(i).texts)
    ]
    if not rounds or not spare:
        cause = "--transposed needs a column of arms, then a date or number a column"
        raise table.error(HEADER, cause)
    named_on_left = [i for i in spare if header[i] and i < min(rounds)]
    arm = columns_for(table, "arm", given) or (named_on_left or spare)[:1]
    if ignored := [header[i] for i in spare if header[i] and i not in arm]:
        table.notes.append(f"Columns ignored: {quoted(ignored)}.")

    long_table = _stacked(without_totals(table, arm, list(rounds)), arm + episode, rounds)
    time_column = len(arm + episode)
    layout = Layout(
        time=[time_column],
        episode=len(arm) if episode else None,
        arm=list(range(len(arm))),
        rewards=[time_column + 1],
        was_transposed=True,
    )
    return long_table, layout


def _stacked(table: Table, label_columns: list[int], rounds: dict[int, str]) -> Table:
    """A row for each cell under `rounds`: the labels of its row, its round, and the cell."""
    round_columns = list(rounds)
    n_rounds = len(round_columns)
    rewards = table.read(*round_columns)
    time_codes, times = pd.factorize(np.array(list(rounds.values()), dtype=object))
    columns = [
        pd.Categorical.from_codes(labels.codes.repeat(n_rounds), labels.texts)
        for labels in map(table.read, label_columns)
    ]
    columns.append(pd.Categorical.from_codes(np.tile(time_codes, table.n_rows), times))
    columns.append(pd.Categorical.from_codes(rewards.codes, rewards.texts))

    def place(row: int) -> str:
        if row == HEADER:
            return "header"
        source_row, k = divmod(row, n_rounds)
        return f"{table.place(source_row)} under {table.header[round_columns[k]]!r}"

    # Under the name "round", a spreadsheet's day numbers would be read as a count.
    time_name = "date" if are_day_numbers(list(times)) else "round"
    header = [*table.headings(label_columns), time_name, "reward"]
    return Table(table.name, header, pd.DataFrame(dict(enumerate(columns))), place, table.notes)
