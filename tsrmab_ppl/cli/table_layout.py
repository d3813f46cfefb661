"""Laying out a table so that it fits a terminal, with no value dropped or cut short.

A table that is too wide continues below in further blocks of columns. Each block repeats the *key*:
the leading columns, which say whose row it is. Widths are places on a terminal, where some
characters take two.
"""

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

MAX_WIDTH = 100

_GAP = "  "
_KEY_SHARE = 40
"""The width that a long key keeps, if a long column beside it must be wrapped too."""


class _Column(NamedTuple):
    cells: Sequence[str]
    """The heading, then a cell for each row."""
    width: int
    is_left_aligned: bool


def table_lines(cells: Sequence[Sequence[str]], left_aligned: int) -> list[str]:
    """The lines of a table whose first row of `cells` is the header."""
    columns = [
        _Column(texts, max(map(cell_len, texts)), position < left_aligned)
        for position, texts in enumerate(zip(*cells, strict=True))
    ]
    in_one_block = _block_lines(columns)
    if max(map(cell_len, in_one_block)) <= MAX_WIDTH:
        return in_one_block

    n_keys = _n_key_columns(cells[1:], left_aligned)
    values = columns[n_keys:]
    widest_value = max((len(_GAP) + column.width for column in values), default=0)
    key = _narrowed(columns[:n_keys], max(MAX_WIDTH - widest_value, _KEY_SHARE))
    lines: list[str] = []
    for block in _blocks(values, room=MAX_WIDTH - _total_width(key) - len(_GAP)):
        if lines:
            lines.append("")
        lines += _block_lines(key + block)
    return lines


def _n_key_columns(rows: Sequence[Sequence[str]], left_aligned: int) -> int:
    """The left-aligned columns, and one more if they do not tell the rows apart."""
    n_labels = max(left_aligned, 1)
    distinct_labels = {tuple(row[:n_labels]) for row in rows}
    return n_labels if len(distinct_labels) == len(rows) else n_labels + 1


def _total_width(columns: Sequence[_Column]) -> int:
    return sum(column.width for column in columns) + len(_GAP) * (len(columns) - 1)


def _narrowed(columns: list[_Column], room: int) -> list[_Column]:
    """The columns, with the widest of them narrowed until all fit in `room`."""
    for limit in range(room, 1, -1):
        narrowed = [column._replace(width=min(column.width, limit)) for column in columns]
        if _total_width(narrowed) <= room:
            break
    return narrowed


def _blocks(columns: list[_Column], room: int) -> list[list[_Column]]:
    """The columns in order, in groups that each fit in `room`."""
    blocks: list[list[_Column]] = [[]]
    for column in columns:
        fitted = column._replace(width=min(column.width, room))
        if _total_width([*blocks[-1], fitted]) > room:
            blocks.append([])
        blocks[-1].append(fitted)
    return blocks


def _block_lines(columns: list[_Column]) -> list[str]:
    header, *rows = zip(*(column.cells for column in columns), strict=True)
    rule = tuple("-" * column.width for column in columns)
    return [line for row in (header, rule, *rows) for line in _row_lines(row, columns)]


def _row_lines(row: Sequence[str], columns: list[_Column]) -> list[str]:
    """One line, or more if a cell is wrapped."""
    wrapped = [_wrapped(cell, column.width) for cell, column in zip(row, columns, strict=True)]
    return [
        _GAP.join(map(_padded, pieces, columns)).rstrip()
        for pieces in zip_longest(*wrapped, fillvalue="")
    ]


def _wrapped(cell: str, width: int) -> list[str]:
    """Broken between words, and within a word only if that alone is too long."""
    if cell_len(cell) <= width:
        return [cell]
    return [line.plain.rstrip() for line in Text(cell).wrap(Console(), width, overflow="fold")]


def _padded(text: str, column: _Column) -> str:
    padding = " " * (column.width - cell_len(text))
    return text + padding if column.is_left_aligned else padding + text
