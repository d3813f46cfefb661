"""Rows of a roster that are not members: units under the header, footers, and repeats."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..model.arrays import Array
from ..model.checks import some
from .headers import plain
from .names import arm_column, is_spoilt, spelling
from .rewards import plain_reward, read_numbers
from .roster_ids import KnownNames
from .roster_values import is_unknown
from .tables import Table

_RULED = re.compile(r"[-=_~`+|]{3,}")
_BRACKETED = re.compile(r"[(\[{<].*[)\]}>]")
_TYPES = ("text", "string", "id", "integer", "int", "number", "code", "unit", "units", "varchar")
_REMARK = re.compile(
    r"\b(rows?|records?|page|generated|exported|printed|created|confidential|copyright|report"
    r"|source|notes?|use only|end of|filters?|members)\b|©|: ",
    re.I,
)
_EVENT_COLUMN = re.compile(r"event|instance|instrument|repeat|timepoint|wave|^visit|^form$|^row")
_MOST_UNIT_ROWS = 3


def _filled(table: Table, columns: Sequence[int]) -> Array:
    """By row, whether any of these cells is filled. A ruled line, such as ----, is not."""
    filled = np.zeros(len(table.cells), dtype=bool)
    for cells in map(table.read, columns):
        has_text = [bool(text) and not _RULED.fullmatch(text) for text in cells.texts]
        filled |= np.array(has_text, dtype=bool)[cells.codes]
    return filled


def _is_unlike(name: str, names: Sequence[str]) -> bool:
    """Whether it has more words than most names, or a digit or sign where they have none."""
    sample = names[:: len(names) // 1000 + 1]
    own_signs, usual_signs = (set(re.sub(r"\d", "0", text)) for text in (name, "".join(sample)))
    is_wordier = len(name.split()) > np.median([len(text.split()) for text in sample])
    return is_wordier or not all(map(str.isalpha, own_signs - usual_signs))


def _lacks_their_digits(name: str, names: Sequence[str]) -> bool:
    return not re.search(r"\d", name) and all(re.search(r"\d", text) for text in names[:1000])


def without_units(table: Table, ids: list[int], others: list[int], known: KnownNames) -> Table:
    """Drop the rows that describe the columns: units, types or labels, and the header again."""
    names = arm_column(table, ids)
    describes = np.all([_equals_header(table, i) for i in ids], axis=0)
    numeric = [i for i in others if _is_mostly_numbers(table, i)]
    for row in np.flatnonzero(_filled(table, ids + others))[:_MOST_UNIT_ROWS]:
        name = names.texts[names.codes[row]]
        cells = {i: table.read(i).texts[table.read(i).codes[row]] for i in others}
        words = [cells[i] for i in numeric if not is_unknown(cells[i])]
        has_units = bool(words) and np.isnan(read_numbers(words)).all()
        filled = [text for text in (name, *cells.values()) if text]
        id_is_no_id = (
            not name
            or name.casefold() in _TYPES
            or _is_unlike(name, known.names)
            or _lacks_their_digits(name, known.names)
        )
        says_what_columns_hold = (
            all(_BRACKETED.fullmatch(text) or text.casefold() in _TYPES for text in filled)
            or (not name and not any(re.search(r"\d", text) for text in filled))
            or plain(name) == plain(table.header[ids[0]])
            or (has_units and id_is_no_id)
        )
        if known.find_loosely([name])[0] >= 0 or not says_what_columns_hold:
            break
        describes[row] = True
    if not describes.any():
        return table
    places = some([table.place(row) for row in np.flatnonzero(describes)[:7]])
    table.notes.append(f"A row of units or headings in the roster was ignored: {places}.")
    return table.rows(np.flatnonzero(~describes))


def _equals_header(table: Table, column: int) -> Array:
    cells = table.read(column)
    return np.array([text == table.header[column] for text in cells.texts], bool)[cells.codes]


def _is_mostly_numbers(table: Table, column: int) -> bool:
    cells = table.read(column)
    texts = [cells.texts[code] for code in cells.codes[:200] if not is_unknown(cells.texts[code])]
    return bool(texts) and np.isfinite(read_numbers(texts)).mean() >= 0.5


def without_footer(table: Table, ids: list[int], others: list[int], known: KnownNames) -> Table:
    """Drop empty rows, and the remarks that close a report. A doubtful last line gets a note."""
    names = arm_column(table, ids)
    filled, has_details = _filled(table, ids + others), _filled(table, others)
    is_member = (known.find_loosely(names.texts) >= 0)[names.codes]
    if not is_member.any():
        return table.rows(np.flatnonzero(filled))
    last_member = np.flatnonzero(is_member)[-1]
    members_have_details = has_details[is_member].mean() > 0.5
    name_in = {
        row: names.texts[names.codes[row]]
        for row in np.flatnonzero(filled).tolist()
        if row > last_member
    }
    is_set_apart = np.cumsum(~filled & (np.arange(len(filled)) > last_member)) > 0

    def signs(row: int) -> int:
        """How many things say that the row is a remark. Any one could be a newcomer's."""
        name = name_in[row]
        looks_odd = _is_unlike(name, known.names) or _lacks_their_digits(name, known.names)
        has_remark = bool(_REMARK.search(name)) or not name
        if is_spoilt(name) or not (looks_odd or has_remark):
            return 0
        is_bare = members_have_details and not has_details[row]
        return sum([looks_odd, has_remark and bool(name), is_bare, is_set_apart[row]])

    footer: list[int] = []
    for row in reversed(name_in):
        heads_footer = (
            footer and is_set_apart[row] and members_have_details and not has_details[row]
        )
        is_like_an_id = re.search(r"\d", name_in[row]) and not signs(row)
        if signs(row) < 2 and not (heads_footer and not is_like_an_id):
            if signs(row) and name_in[row]:
                table.notes.append(
                    f"The roster's last line, {name_in[row]!r}, was taken as a new arm. If it is a "
                    "remark, delete it."
                )
            break
        footer.insert(0, row)
    if footer:
        lines = some([repr(name_in[row][:40]) for row in footer], 3)
        table.notes.append(
            f"The roster's closing lines were ignored, from {table.place(footer[0])}: {lines}."
        )
        filled[footer] = False
    return table.rows(np.flatnonzero(filled))


def merge_repeated_rows(
    table: Table, arm_of_row: Array, ids: list[int], others: list[int], describing: list[int]
) -> tuple[Table, Array, list[int]]:
    """One row for each arm, whose cells are those that any of its rows filled.

    Returns that table, its rows' arms, and the `describing` columns that only tell an arm's rows
    apart, such as the name of an event.
    """
    first_rows = np.flatnonzero(~pd.Series(arm_of_row).duplicated())
    if len(first_rows) == len(arm_of_row):
        return table, arm_of_row, []
    n_repeated = np.count_nonzero(np.bincount(arm_of_row) > 1)
    merged, of_events = table.rows(first_rows), []
    for i in others:
        cells = table.read(i)
        keys = np.array([None if is_unknown(x) else plain_reward(spelling(x)) for x in cells.texts])
        values = pd.Series(keys[cells.codes], dtype=object)
        by_arm = values.groupby(arm_of_row, sort=False)
        disagrees = values.notna() & (values != by_arm.transform("first"))
        n_disagreeing = len(np.unique(arm_of_row[disagrees]))
        always_differs = n_disagreeing == n_repeated >= 3 and values.notna().all()
        is_event = always_differs or _EVENT_COLUMN.search(plain(table.header[i]))
        if n_disagreeing and is_event and i in describing:
            of_events.append(i)
        elif n_disagreeing:
            raise _disagreement(table, arm_of_row, ids, i, values, int(disagrees.argmax()))
        texts = pd.Series(np.array(cells.texts, dtype=object)[cells.codes]).where(values.notna())
        merged.cells[i] = texts.groupby(arm_of_row, sort=False).first().fillna("").to_numpy()
    note = f"The roster repeats {n_repeated:,} of its arms, whose rows were merged."
    if of_events:
        names = some([repr(table.header[i]) for i in of_events])
        note += f" {names} differs from row to row, and was left out."
    table.notes.append(note)
    return merged, arm_of_row[first_rows], of_events


def _disagreement(
    table: Table, arm_of_row: Array, ids: list[int], column: int, values: pd.Series, row: int
) -> ValueError:
    earlier = int(((arm_of_row == arm_of_row[row]) & values.notna()).argmax())
    names, cells = arm_column(table, ids), table.read(column)
    then, now = (cells.texts[cells.codes[i]] for i in (earlier, row))
    return table.error(
        row,
        f"arm {names.texts[names.codes[row]]!r} is repeated from {table.place(earlier)}, and the "
        f"rows disagree on {table.header[column]!r}: {then!r} and {now!r}. Correct one, or remove "
        "that column",
    )
