"""Rosters with several rows for an arm, as when a database exports a row for each event."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..cells.headers import plain_name
from ..cells.names import arm_column, spelling
from ..cells.values import is_unknown, plain_value
from ..files.tables import Column, Table
from ..notes import quoted

# redcapeventname, repeatinstance or visitnumber
_EVENT_HEADING = re.compile(r"event|instance|instrument|repeat|timepoint|wave|^visit|^form$|^row")
_FEWEST_REPEATED_ARMS = 3
"""With fewer, a column could differ between the rows of every one of them through slips."""


class Members(NamedTuple):
    """A roster with one row for each arm."""

    table: Table
    arm: Int[np.ndarray, " row"]
    event_columns: list[int]
    """The columns that only told an arm's rows apart, such as the name of an event."""


def merge_repeated_rows(
    table: Table,
    arm_of_row: Int[np.ndarray, " row"],
    id_columns: list[int],
    detail_columns: list[int],
    descriptive_columns: list[int],
) -> Members:
    """One row for each arm, whose cells are those that any of its rows filled.

    An arm's rows must agree, except in those of `descriptive_columns` that name events.
    """
    first_rows = np.flatnonzero(~pd.Series(arm_of_row).duplicated())
    if len(first_rows) == len(arm_of_row):
        return Members(table, arm_of_row, event_columns=[])
    n_repeated = np.count_nonzero(np.bincount(arm_of_row) > 1)
    merged = table.rows(first_rows)
    event_columns = []
    for i in detail_columns:
        column = table.read(i)
        values = _comparable_values(column)
        is_known = values.notna()
        arms_first_value = values.groupby(arm_of_row, sort=False).transform("first")
        disagrees = is_known & (values != arms_first_value)
        if disagrees.any():
            all_arms_disagree = len(np.unique(arm_of_row[disagrees])) == n_repeated
            always_differs = (
                all_arms_disagree and n_repeated >= _FEWEST_REPEATED_ARMS and is_known.all()
            )
            names_events = always_differs or _EVENT_HEADING.search(plain_name(column.name))
            if not names_events or i not in descriptive_columns:
                row = int(disagrees.argmax())
                earlier_row = int(((arm_of_row == arm_of_row[row]) & is_known).argmax())
                raise _disagreement(arm_column(table, id_columns), column, earlier_row, row)
            event_columns.append(i)
        known_texts = pd.Series(column.per_cell(column.texts, object)).where(is_known)
        merged.cells[i] = known_texts.groupby(arm_of_row, sort=False).first().fillna("").to_numpy()

    note = f"The roster repeats {n_repeated:,} of its arms, whose rows were merged."
    if event_columns:
        names = quoted(table.headings(event_columns))
        note += f" {names} differs from row to row, and was left out."
    table.notes.append(note)
    return Members(merged, arm_of_row[first_rows], event_columns)


def _comparable_values(column: Column) -> pd.Series:
    """Each cell in one spelling, so that "Yes" equals 1; None where it is unknown."""
    values = [None if is_unknown(text) else plain_value(spelling(text)) for text in column.texts]
    return pd.Series(column.per_cell(values), dtype=object)


def _disagreement(names: Column, column: Column, earlier_row: int, row: int) -> ValueError:
    table = column.table
    return table.error(
        row,
        f"arm {names.text_at(row)!r} is repeated from {table.place(earlier_row)}, and the rows "
        f"disagree on {column.name!r}: {column.text_at(earlier_row)!r} and "
        f"{column.text_at(row)!r}. Correct one, or remove that column",
    )
