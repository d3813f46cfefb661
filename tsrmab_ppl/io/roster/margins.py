"""Rows of a roster that are not members: units under the header, and a report's closing lines.

Any row could be a newcomer, whom the log cannot vouch for. So one is dropped only on good evidence,
and always with a note.
"""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from ..cells.headers import plain_name
from ..cells.names import arm_column, evenly_sampled, is_spoilt
from ..cells.values import has_digit, is_unknown, read_numbers
from ..files.tables import Table
from ..layout.margins import without_tags, without_totals
from ..notes import SHORT_LIST, quoted
from .ids import NO_ARM, KnownNames

_RULED = re.compile(r"[-=_~`+|]{3,}")  # ---- or ====
_BRACKETED = re.compile(r"[(\[{<].*[)\]}>]")  # (years) or [km]
_TYPES = ("text", "string", "id", "integer", "int", "number", "code", "unit", "units", "varchar")
# "120 rows", "Page 1 of 3" or "Source: clinic register"
_REMARK = re.compile(
    r"\b(rows?|records?|page|generated|exported|printed|created|confidential|copyright|report"
    r"|source|notes?|use only|end of|filters?|members)\b|©|: ",
    re.I,
)
_MOST_UNIT_ROWS = 3
"""Enough for a row each of labels, types and units."""
_SAMPLE_NAMES = 1000
"""Enough of the log's names to tell what an id looks like."""
_SAMPLE_CELLS = 200
"""Enough of a column to tell whether it holds numbers."""
_FEWEST_SIGNS = 2
"""Of the signs that a row is a remark, any one could be a newcomer's."""
_MOST_QUOTED = 40
"""The characters of a closing line that its note shows."""


def without_margins(
    table: Table, id_columns: list[int], detail_columns: list[int], known: KnownNames
) -> Table:
    """Only the rows of members."""
    table = without_tags(table)
    table = without_totals(table, id_columns, detail_columns)
    table = _without_units(table, id_columns, detail_columns, known)
    return _without_footer(table, id_columns, detail_columns, known)


def _without_units(
    table: Table, id_columns: list[int], detail_columns: list[int], known: KnownNames
) -> Table:
    """Drop the rows that describe the columns: units, types or labels, and the header again."""
    names = arm_column(table, id_columns)
    numeric_columns = [i for i in detail_columns if _is_mostly_numbers(table, i)]

    def describes_columns(row: int) -> bool:
        name = names.text_at(row)
        if known.find_loosely([name])[0] != NO_ARM:
            return False
        details = {i: table.read(i).text_at(row) for i in detail_columns}
        filled = [text for text in (name, *details.values()) if text]
        if all(_BRACKETED.fullmatch(text) or text.casefold() in _TYPES for text in filled):
            return True
        if not name and not any(map(has_digit, filled)):
            return True
        if plain_name(name) == plain_name(table.header[id_columns[0]]):
            return True
        # Words where the members have numbers are units, unless the row has a plausible id.
        over_numbers = [details[i] for i in numeric_columns if not is_unknown(details[i])]
        if not over_numbers or not np.isnan(read_numbers(over_numbers)).all():
            return False
        return not name or name.casefold() in _TYPES or _is_unlike_an_id(name, known)

    is_dropped = np.all([_repeats_heading(table, i) for i in id_columns], axis=0)
    filled_rows = np.flatnonzero(_any_filled(table, id_columns + detail_columns))
    for row in filled_rows[:_MOST_UNIT_ROWS]:
        if not describes_columns(row):
            break
        is_dropped[row] = True
    if not is_dropped.any():
        return table
    places = table.places(is_dropped)
    table.notes.append(f"A row of units or headings in the roster was ignored: {places}.")
    return table.rows(np.flatnonzero(~is_dropped))


def _without_footer(
    table: Table, id_columns: list[int], detail_columns: list[int], known: KnownNames
) -> Table:
    """Drop empty rows, and the remarks that close a report. A doubtful last line gets a note."""
    names = arm_column(table, id_columns)
    is_filled = _any_filled(table, id_columns + detail_columns)
    is_member = (known.find_loosely(names.texts) != NO_ARM)[names.codes]
    if not is_member.any():
        return table.rows(np.flatnonzero(is_filled))

    # Only what follows the last of the log's arms can be a footer.
    is_after_members = np.arange(table.n_rows) > np.flatnonzero(is_member)[-1]
    follows_empty_row = np.cumsum(is_after_members & ~is_filled) > 0
    has_details = _any_filled(table, detail_columns)
    most_members_have_details = has_details[is_member].mean() > 0.5
    is_bare = most_members_have_details & ~has_details

    footer: list[int] = []
    for row in reversed(np.flatnonzero(is_after_members & is_filled).tolist()):
        name = names.text_at(row)
        n_signs = _signs_of_remark(name, known, is_bare[row], follows_empty_row[row])
        # A footer's title, such as "Legend", may pass for a name. Only its place gives it away.
        is_placed_as_title = bool(footer) and follows_empty_row[row] and is_bare[row]
        is_like_an_id = has_digit(name) and n_signs == 0
        if n_signs >= _FEWEST_SIGNS or (is_placed_as_title and not is_like_an_id):
            footer.insert(0, row)
            continue
        if n_signs and name:
            table.notes.append(
                f"The roster's last line, {name!r}, was taken as a new arm. If it is a remark, "
                "delete it."
            )
        break

    if footer:
        lines = quoted((names.text_at(row)[:_MOST_QUOTED] for row in footer), SHORT_LIST)
        table.notes.append(
            f"The roster's closing lines were ignored, from {table.place(footer[0])}: {lines}."
        )
    is_kept = is_filled.copy()
    is_kept[footer] = False
    return table.rows(np.flatnonzero(is_kept))


def _signs_of_remark(name: str, known: KnownNames, is_bare: bool, is_set_apart: bool) -> int:
    """How many things say that a row is a remark. None counts if its name could be an id."""
    is_unlike_an_id = _is_unlike_an_id(name, known)
    is_worded_as_remark = bool(_REMARK.search(name))
    is_suspect = is_unlike_an_id or is_worded_as_remark or not name
    if not is_suspect or is_spoilt(name):  # A spoilt id has a note of its own.
        return 0
    return sum([is_unlike_an_id, is_worded_as_remark, is_bare, is_set_apart])


def _is_unlike_an_id(name: str, known: KnownNames) -> bool:
    """Whether a name's words, digits or punctuation set it apart from the log's names."""
    sample = evenly_sampled(known.names, _SAMPLE_NAMES)
    if len(name.split()) > np.median([len(text.split()) for text in sample]):
        return True
    unusual_characters = _characters(name) - _characters("".join(sample))
    if not all(map(str.isalpha, unusual_characters)):
        return True
    return not has_digit(name) and all(map(has_digit, known.names[:_SAMPLE_NAMES]))


def _characters(text: str) -> set[str]:
    """The characters of a text, with all digits counted as one."""
    return set(re.sub(r"\d", "0", text))


def _any_filled(table: Table, columns: Sequence[int]) -> Bool[np.ndarray, " row"]:
    """Whether each row has a filled cell in these columns. A ruled line is not one."""
    is_filled = np.zeros(table.n_rows, dtype=bool)
    for i in columns:
        is_filled |= table.read(i).where(lambda text: text and not _RULED.fullmatch(text))
    return is_filled


def _repeats_heading(table: Table, column: int) -> Bool[np.ndarray, " row"]:
    heading = table.header[column]
    return table.read(column).where(lambda text: text == heading)


def _is_mostly_numbers(table: Table, column: int) -> bool:
    cells = table.read(column)
    sample = [cells.texts[code] for code in cells.codes[:_SAMPLE_CELLS]]
    known_texts = [text for text in sample if not is_unknown(text)]
    return bool(known_texts) and np.isfinite(read_numbers(known_texts)).mean() >= 0.5
