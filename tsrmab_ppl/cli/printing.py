"""A command's result, on standard output: sentences, tables or JSON."""

import json
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from ..plots.text import printable
from .table_layout import MAX_WIDTH, table_lines

if TYPE_CHECKING:
    import pandas as pd

MAX_PRINTED_ARMS = 50
"""About a screenful. Files and JSON have every arm."""


def say(text: str = "") -> None:
    print(printable(text))


def say_wrapped(text: str) -> None:
    """Some sentences, in lines no wider than a table."""
    for line in textwrap.wrap(text, MAX_WIDTH, break_on_hyphens=False):
        say(line)


def format_number(value: float, digits: int = 2, se: float = 0) -> str:
    """The value, with its standard error `se` if it has one; a dash for NaN."""
    if math.isnan(value):
        return "-"
    if se > 0:
        return f"{value:.{digits}f} ± {se:.{digits}f}"
    return f"{value:.{digits}f}"


def print_table(
    header: Sequence[str], rows: Sequence[Sequence[object]], left_aligned: int = 1
) -> None:
    """Aligned columns, the first `left_aligned` of them flush left. No cell is ever cut short.

    Columns that would make the table too wide for a terminal continue in further blocks.
    """
    cells = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    for line in table_lines(cells, left_aligned):
        print(line)


def print_columns(columns: Mapping[str, Iterable[object]]) -> None:
    """A table that is given as columns, by heading."""
    print_table(list(columns), list(zip(*columns.values(), strict=True)))


def records(table: "pd.DataFrame") -> list[dict[str, object]]:
    """A dict for each row, its index included."""
    return table.reset_index().to_dict("records")


def print_json(result: Mapping[str, object]) -> None:
    print(json.dumps(_with_nulls(result)))


def _with_nulls(value: object) -> object:
    """Replace NaN and infinity, which JSON does not have, with None."""
    if isinstance(value, dict):
        return {key: _with_nulls(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_nulls(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
