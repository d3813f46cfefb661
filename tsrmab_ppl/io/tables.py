"""A header and cells, with errors that say where in the source they are."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..model.arrays import Array

MOST_BYTES = 1_000_000_000
MOST_CELLS = 100_000_000
SAMPLE_ROWS = 60

IsHeader: TypeAlias = Callable[[list[str]], bool]


@dataclass
class Table:
    name: str
    header: list[str]
    cells: pd.DataFrame
    """Rows and columns are labelled by position."""
    place: Callable[[int], str]
    """Where a row is in the source, such as "line 7". Row -1 is the header."""
    notes: list[str]
    _columns: dict[tuple[int, ...], "Column"] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.header = [re.sub(r"^Unnamed: \d+$", "", name) for name in self.header]

    def rows(self, kept: Array) -> "Table":
        def place(row: int) -> str:
            return self.place(int(kept[row]) if row >= 0 else row)

        cells = self.cells.iloc[kept].reset_index(drop=True)
        return Table(self.name, self.header, cells, place, self.notes)

    def error(self, row: int, cause: str) -> ValueError:
        return ValueError(f"{self.name}, {self.place(int(row))}: {cause}")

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
            raise self.error(-1, f"column {self.header[columns[0]]!r} holds lists") from None
        merged, texts = pd.factorize(np.array([as_text(value) for value in distinct], dtype=object))
        return Column(self, columns, merged[codes], list(texts))

    def joined(self, columns: Sequence[int], spell: Callable[..., str]) -> "Column":
        """One column spelt from the texts of several. It is blank where any of them is."""
        parts, codes = [self.read(i) for i in columns], np.zeros(len(self.cells), dtype=np.int64)
        for part in parts:
            codes, distinct = pd.factorize(codes * len(part.texts) + part.codes)
        example = np.empty(len(distinct), dtype=np.int64)
        example[codes] = np.arange(len(codes))
        rows = zip(
            *([part.texts[code] for code in part.codes[example]] for part in parts), strict=True
        )
        spelt = np.array([spell(*row) if all(row) else "" for row in rows], dtype=object)
        merged, texts = pd.factorize(spelt)
        return Column(self, columns[-1:], merged[codes], list(texts))


@dataclass
class Column:
    """Cell i holds `texts[codes[i]]`."""

    table: Table
    columns: Sequence[int]
    codes: Array
    texts: list[str]

    def require_filled(self, rows: Array) -> None:
        blank = np.array([not text for text in self.texts], dtype=bool)[self.codes[rows]]
        if blank.any():
            name = self.table.header[self.columns[0]]
            raise self.table.error(
                rows[blank.argmax()], f"this row has data, but {name!r} is blank"
            )

    def error(self, text: str, cause: str) -> ValueError:
        """An error at the first cell that holds `text`."""
        cell = int(np.argmax(self.codes == self.texts.index(text)))
        row, column = divmod(cell, len(self.columns))
        name = self.table.header[self.columns[column]]
        return self.table.error(row, f"{text[:80]!r} in column {name!r} {cause}")


def as_text(value: Any) -> str:
    if isinstance(value, str):
        return (
            unicodedata.normalize("NFC", value).replace("\ufeff", "").replace("\u200b", "").strip()
        )
    if pd.isna(value):
        return ""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, date | np.datetime64):
        return pd.Timestamp(value).isoformat().removesuffix("T00:00:00")
    return str(value)


def as_texts(values: Any) -> list[str]:
    """An argument that may be one value, several or None."""
    several = isinstance(values, list | tuple | set | np.ndarray)
    return [as_text(value) for value in (values if several else [values]) if value is not None]


def check_size(name: Any, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(f"{name} has {size:,} {unit}; the limit is {limit:,}")


def find_header(path: Path, rows: list[list[str]], is_header: IsHeader) -> int:
    """The first row with known column names, or else the first that spans the table."""
    for number, row in enumerate(rows):
        if is_header(row):
            return number
    spans = [max((i + 1 for i, cell in enumerate(row) if cell), default=0) for row in rows]
    wide = sorted(span for span in spans if span > 1)
    if not any(spans):
        raise ValueError(f"{path} is empty")
    if not wide:
        return spans.index(1)
    first = next(i for i, span in enumerate(spans) if span >= wide[len(wide) * 4 // 5])
    # A row of data is wider than the header if it has a remark in a column without a name.
    above = [i for i in range(first) if spans[i] == spans[first] - 1 > 1]
    named = [i for i in above if not rows[i][0][:1].isdigit()]
    return named[-1] if named and rows[first][0][:1].isdigit() else first
