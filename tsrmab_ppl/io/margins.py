"""What people add around a table: rows of totals, and columns of totals or remarks."""

import re

import numpy as np

from ..model.checks import some
from .layout import Layout
from .rewards import OTHER, RewardLabels, decode_rewards, plain_number
from .tables import Table, as_text

TOTAL = re.compile(
    r"\W*((grand|sub|column|row)[ -]?)?(totals?|sum|mean|average|avg|count|overall)\b.{0,20}", re.I
)
_TAG = re.compile(r"#[a-z]\w*( ?\+\w+)*", re.I)
_REMARKS = re.compile(r"\W*(remarks?|notes?|comments?|memo|description|details?)\b.*", re.I)


def without_totals(table: Table, labels: list[int], blank: list[int], values: list[int]) -> Table:
    """Drop rows that say "Total" under `labels` and nothing else there or under `blank`.

    A last row with no label is one too, if it holds the sums of the columns `values`.
    """
    columns = [table.read(i) for i in labels + blank]
    kinds = [np.array([2 if TOTAL.fullmatch(t) else bool(t) for t in c.texts]) for c in columns]
    totals = np.zeros(len(table.cells), dtype=bool)
    if any((kind == 2).any() for kind in kinds):
        cells = np.array([kind[c.codes] for kind, c in zip(kinds, columns, strict=True)])
        totals = (cells == 2).any(axis=0) & (cells != 1).all(axis=0)
    elif len(totals) > 2 and not any(c.texts[c.codes[-1]] for c in columns):
        column = table.read(*values)
        numbers = np.array([float(plain_number(text) or 0) for text in column.texts])
        *rows, last = numbers[column.codes].reshape(len(totals), -1)
        totals[-1] = last.max() > 1 and np.array_equal(np.sum(rows, axis=0), last)
    if not totals.any():
        return table
    places = [table.place(row) for row in np.flatnonzero(totals)[:7]]
    table.notes.append(f"Rows of totals ignored: {some(places)}.")
    return table.rows(np.flatnonzero(~totals))


def without_tags(table: Table) -> Table:
    """Drop a row of hashtags under the header, as the Humanitarian Exchange Language writes."""
    if not len(table.cells):
        return table
    cells = [text for text in map(as_text, table.cells.iloc[0]) if text]
    if not cells or not all(map(_TAG.fullmatch, cells)):
        return table
    table.notes.append(f"A row of tags was ignored: {table.place(0)}.")
    return table.rows(np.arange(1, len(table.cells)))


def without_remarks(table: Table, layout: Layout, labels: RewardLabels) -> Layout:
    """In wide form, drop the columns that hold totals or free text in place of rewards."""
    column, arms = table.read(*layout.rewards), layout.rewards
    meaning = decode_rewards(column, labels).meaning
    codes = column.codes.reshape(-1, len(arms))
    wordy = np.array([bool(re.match(r"[^#]*[^\W\d_]{2}", text)) for text in column.texts])
    filled = np.array([bool(text) for text in column.texts])
    odd = (meaning == OTHER)[codes].any(axis=0)

    def is_margin(k: int) -> bool:
        name, mine = table.header[arms[k]], codes[filled[codes[:, k]], k]
        if _REMARKS.fullmatch(name):
            return bool(odd[k] or (meaning[mine] < 0).all())
        if TOTAL.fullmatch(name):
            good = meaning[codes] == 1
            return bool(odd[k] or (good.sum(axis=1) == 2 * good[:, k]).all())
        # A column of names, as in long form, is full and repeats itself. Remarks do not.
        text = mine[(meaning[mine] == OTHER) & wordy[mine]]
        varied = len(np.unique(text)) > len(text) / 2 and len(text) > len(mine) / 2
        return varied and (len(arms) > 2 or len(mine) < len(codes))

    names = [table.header[i] for i in arms]
    suspects = [k for k, n in enumerate(names) if odd[k] or _REMARKS.match(n) or TOTAL.match(n)]
    margins = list(filter(is_margin, suspects))
    if not 0 < len(margins) < len(arms):
        return layout
    listed = some([repr(names[k]) for k in margins])
    table.notes.append(f"Columns ignored as remarks or totals, with no reading: {listed}.")
    return layout._replace(rewards=np.delete(arms, margins).tolist())
