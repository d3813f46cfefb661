"""A header and cells, with errors that say where in the source they are.

A log may have millions of rows but few distinct values. So a `Column` keeps each distinct text
once: Python code interprets the texts, and NumPy spreads the result over the cells.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped
from numpy.typing import DTypeLike

from ...base.checks import some
from ..notes import WARNING

MOST_BYTES = 1_000_000_000
MOST_CELLS = 100_000_000
"""A table is read whole, so these keep it within memory."""
SAMPLE_ROWS = 60
"""The rows in which to look for the header and the separator: more than any title takes."""
HEADER = -1
"""The header's row number."""

_MOST_PLACES = 7
"""Finding a row's line rereads the file, so a note looks up only one more than it lists."""
_MOST_QUOTED = 80
"""The characters of a cell that an error shows: about a line."""
_UNNAMED = re.compile(r"^Unnamed: \d+$")  # "Unnamed: 0", as pandas heads a column with no name

IsHeader: TypeAlias = Callable[[list[str]], bool]


@dataclass
class Table:
    name: str
    header: list[str]
    cells: pd.DataFrame
    """Rows and columns are labelled by position."""
    place: Callable[[int], str]
    """Where a row, or `HEADER`, is in the source, such as "line 7"."""
    notes: list[str]
    """What to tell the user. Tables that are made from this one share the list."""
    _columns: dict[tuple[int, ...], "Column"] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.header = [_UNNAMED.sub("", name) for name in self.header]

    @property
    def n_rows(self) -> int:
        return len(self.cells)

    def headings(self, columns: Iterable[int]) -> list[str]:
        return [self.header[i] for i in columns]

    def listed(self, columns: Iterable[int], joiner: str = " and ") -> str:
        """The quoted names of some columns, for a message."""
        return joiner.join(map(repr, self.headings(columns)))

    def named_columns(self, but: Iterable[int | None]) -> list[int]:
        """The columns that have a heading, but for some."""
        excluded = set(but)
        return [i for i, name in enumerate(self.header) if name and i not in excluded]

    def places(self, is_meant: Bool[np.ndarray, " row"]) -> str:
        """Where the first few of some rows are, for a message."""
        return some([self.place(row) for row in np.flatnonzero(is_meant)[:_MOST_PLACES]])

    def error(self, row: int | np.integer, cause: str) -> ValueError:
        return ValueError(f"{self.name}, {self.place(int(row))}: {cause}")

    def warn(self, note: str) -> None:
        self.notes.append(WARNING + note)

    def rows(self, kept: Int[np.ndarray, " kept"]) -> "Table":
        """A table of some rows, which still know their place in the source."""

        def place(row: int) -> str:
            return self.place(HEADER if row == HEADER else int(kept[row]))

        cells = self.cells.iloc[kept].reset_index(drop=True)
        return Table(self.name, self.header, cells, place, self.notes)

    def read(self, *columns: int) -> "Column":
        """The cells of some columns, row by row. Each distinct value is cleaned once."""
        if columns not in self._columns:
            self._columns[columns] = self._read(columns)
        return self._columns[columns]

    def _read(self, columns: tuple[int, ...]) -> "Column":
        values = self.cells[columns[0]]
        if len(columns) > 1:
            values = self.cells[list(columns)].to_numpy().ravel()
        try:
            codes, distinct = pd.factorize(values, use_na_sentinel=False)
        except (TypeError, NotImplementedError):
            raise self.error(HEADER, f"column {self.header[columns[0]]!r} holds lists") from None
        return self._column(columns, codes, [as_text(value) for value in distinct])

    def joined(self, columns: Sequence[int], spell: Callable[..., str]) -> "Column":
        """One column spelt from the texts of several. It is blank where any of them is."""
        parts = [self.read(i) for i in columns]
        codes = np.zeros(self.n_rows, dtype=np.int64)
        for part in parts:
            codes, combinations = pd.factorize(codes * len(part.texts) + part.codes)
        example_row = np.empty(len(combinations), dtype=np.int64)
        example_row[codes] = np.arange(len(codes))
        texts_by_part = [[part.texts[code] for code in part.codes[example_row]] for part in parts]
        spelt = [spell(*texts) if all(texts) else "" for texts in zip(*texts_by_part, strict=True)]
        return self._column([columns[-1]], codes, spelt)

    def _column(self, columns: Sequence[int], codes: np.ndarray, texts: list[str]) -> "Column":
        """A column in which equal `texts` share a code."""
        new_code, distinct = pd.factorize(np.array(texts, dtype=object))
        return Column(self, columns, new_code[codes], list(distinct))


@dataclass
class Column:
    """Cell i holds `texts[codes[i]]`. The cells of several `columns` run row by row."""

    table: Table
    columns: Sequence[int]
    codes: Int[np.ndarray, " cell"]
    texts: list[str]

    @property
    def name(self) -> str:
        return self.table.header[self.columns[0]]

    def filled_texts(self) -> list[str]:
        return [text for text in self.texts if text]

    def text_at(self, cell: int | np.integer) -> str:
        return self.texts[self.codes[cell]]

    def uses(self) -> Int[np.ndarray, " text"]:
        """How many cells hold each text."""
        return np.bincount(self.codes, minlength=len(self.texts))

    def per_cell(
        self, per_text: Sequence[object], dtype: DTypeLike | None = None
    ) -> Shaped[np.ndarray, " cell"]:
        """Spread a value for each distinct text over the cells that hold it."""
        return np.array(per_text, dtype)[self.codes]

    def where(self, test: Callable[[str], object]) -> Bool[np.ndarray, " cell"]:
        """Whether each cell's text passes `test`."""
        return self.per_cell([bool(test(text)) for text in self.texts], bool)

    def require_filled(self, rows: Int[np.ndarray, " row"]) -> None:
        is_blank = np.array([not text for text in self.texts], dtype=bool)[self.codes[rows]]
        if is_blank.any():
            cause = f"this row has data, but {self.name!r} is blank"
            raise self.table.error(rows[is_blank.argmax()], cause)

    def error(self, text: str, cause: str) -> ValueError:
        """An error at the first cell that holds `text`."""
        cell = int(np.argmax(self.codes == self.texts.index(text)))
        row, column = divmod(cell, len(self.columns))
        name = self.table.header[self.columns[column]]
        return self.table.error(row, f"{text[:_MOST_QUOTED]!r} in column {name!r} {cause}")


def as_text(value: object) -> str:
    """A cell as a CSV file would hold it, without invisible characters. Blank if it is missing."""
    if isinstance(value, str):
        composed = unicodedata.normalize("NFC", value)
        return (
            composed.replace("\N{BYTE ORDER MARK}", "").replace("\N{ZERO WIDTH SPACE}", "").strip()
        )
    if pd.isna(value):
        return ""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, date | np.datetime64):
        return pd.Timestamp(value).isoformat().removesuffix("T00:00:00")
    return str(value)


def as_texts(argument: object) -> list[str]:
    """An argument that may be one value, several or None."""
    values = argument if isinstance(argument, list | tuple | set | np.ndarray) else [argument]
    return [as_text(value) for value in values if value is not None]


def check_size(name: str | Path, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(f"{name} has {size:,} {unit}; the limit is {limit:,}")


def find_header(path: Path, rows: list[list[str]], is_header: IsHeader) -> int:
    """The first row with known column names, or else the first that spans the table."""
    for number, row in enumerate(rows):
        if is_header(row):
            return number
    widths = [max((i + 1 for i, cell in enumerate(row) if cell), default=0) for row in rows]
    if not any(widths):
        raise ValueError(f"{path} is empty")
    table_widths = sorted(width for width in widths if width > 1)
    if not table_widths:
        return widths.index(1)
    # The 80th percentile passes over both short rows and a few with stray cells.
    full_width = table_widths[len(table_widths) * 4 // 5]
    first_full = next(i for i, width in enumerate(widths) if width >= full_width)

    def opens_with_digit(row: int) -> bool:
        return rows[row][0][:1].isdigit()

    # A row of data is wider than the header if it has a remark in a column without a name.
    one_narrower = [i for i in range(first_full) if 1 < widths[i] == widths[first_full] - 1]
    worded = [i for i in one_narrower if not opens_with_digit(i)]
    if worded and opens_with_digit(first_full):
        return worded[-1]
    return first_full
