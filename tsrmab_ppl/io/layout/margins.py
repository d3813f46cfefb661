"""What people add around a table: rows of totals or tags, and columns of totals or remarks."""

import re

import numpy as np
from jaxtyping import Bool, Int

from ..cells.rewards import GOOD, OTHER, RewardLabels, decode_rewards, is_state
from ..cells.values import plain_number
from ..files.tables import Table, as_text
from ..notes import quoted
from .roles import Layout

# Total, Grand total or "Average (all sites)"
_TOTAL = re.compile(
    r"\W*((grand|sub|column|row)[ -]?)?(totals?|sum|mean|average|avg|count|overall)\b.{0,20}", re.I
)
_TAG = re.compile(r"#[a-z]\w*( ?\+\w+)*", re.I)  # #date or #indicator+num
_REMARKS = re.compile(r"\W*(remarks?|notes?|comments?|memo|description|details?)\b.*", re.I)
_WORD = re.compile(r"[^#]*[^\W\d_]{2}")  # Two letters in a row, but not those of #REF!


def without_totals(table: Table, label_columns: list[int], value_columns: list[int]) -> Table:
    """Drop the rows that say "Total" under `label_columns`, and nothing else there.

    If none does, a last row with no label is dropped if it holds the sums of `value_columns`.
    """
    labels = [table.read(i) for i in label_columns]
    is_total = np.zeros(table.n_rows, dtype=bool)
    if any(_TOTAL.fullmatch(text) for column in labels for text in column.texts):
        says_total = np.array([column.where(_TOTAL.fullmatch) for column in labels])
        is_filled = np.array([column.where(bool) for column in labels])
        is_total = says_total.any(axis=0) & (says_total | ~is_filled).all(axis=0)
    elif value_columns and table.n_rows > 2 and not any(column.text_at(-1) for column in labels):
        is_total[-1] = _last_row_holds_sums(table, value_columns)
    if not is_total.any():
        return table
    table.notes.append(f"Rows of totals ignored: {table.places(is_total)}.")
    return table.rows(np.flatnonzero(~is_total))


def _last_row_holds_sums(table: Table, columns: list[int]) -> bool:
    cells = table.read(*columns)
    numbers = cells.per_cell([float(plain_number(text) or 0) for text in cells.texts])
    by_row = numbers.reshape(table.n_rows, -1)
    last_row = by_row[-1]
    # A row of only 0 and 1 could be readings that match the sums by chance.
    return bool(last_row.max() > 1 and np.array_equal(by_row[:-1].sum(axis=0), last_row))


def without_tags(table: Table) -> Table:
    """Drop a row of hashtags under the header, as the Humanitarian Exchange Language writes."""
    if not table.n_rows:
        return table
    first_row = [text for text in map(as_text, table.cells.iloc[0]) if text]
    if not first_row or not all(map(_TAG.fullmatch, first_row)):
        return table
    table.notes.append(f"A row of tags was ignored: {table.place(0)}.")
    return table.rows(np.arange(1, table.n_rows))


def without_remarks(table: Table, layout: Layout, labels: RewardLabels) -> Layout:
    """In wide form, drop the columns that hold totals or free text in place of rewards."""
    names = table.headings(layout.rewards)
    n_columns = len(names)
    cells = table.read(*layout.rewards)
    codes = cells.codes.reshape(-1, n_columns)  # By row and column.
    # These three are by distinct text, so that `codes` indexes them.
    meaning = decode_rewards(cells, labels).meaning
    is_filled = np.array([bool(text) for text in cells.texts])
    is_prose = (meaning == OTHER) & np.array([bool(_WORD.match(text)) for text in cells.texts])
    has_non_reward = (meaning == OTHER)[codes].any(axis=0)

    def is_margin(k: int) -> bool:
        if _REMARKS.fullmatch(names[k]):
            return bool(has_non_reward[k] or not is_state(meaning[codes[:, k]]).any())
        if _TOTAL.fullmatch(names[k]):
            return bool(has_non_reward[k] or _is_sum_of_others(meaning[codes] == GOOD, k))
        if not has_non_reward[k]:
            return False
        filled_codes = codes[is_filled[codes[:, k]], k]
        # Two full columns may be the arms and rewards of a long log, which must be refused.
        could_name_arms = n_columns <= 2 and len(filled_codes) == table.n_rows
        return _is_free_text(filled_codes, is_prose) and not could_name_arms

    margins = [k for k in range(n_columns) if is_margin(k)]
    if not 0 < len(margins) < n_columns:
        return layout
    listed = quoted(names[k] for k in margins)
    table.notes.append(f"Columns ignored as remarks or totals, with no reading: {listed}.")
    return layout._replace(rewards=np.delete(layout.rewards, margins).tolist())


def _is_sum_of_others(is_good: Bool[np.ndarray, "row column"], column: int) -> bool:
    n_good_elsewhere = is_good.sum(axis=1) - is_good[:, column]
    return bool((n_good_elsewhere == is_good[:, column]).all())


def _is_free_text(codes: Int[np.ndarray, " cell"], is_prose: Bool[np.ndarray, " text"]) -> bool:
    """Whether most of some cells are words that seldom repeat, as labels and names would."""
    prose = codes[is_prose[codes]]
    return len(prose) > len(codes) / 2 and len(np.unique(prose)) > len(prose) / 2
