"""From a file or DataFrame to a header and cells, whatever the encoding and layout."""

import codecs
import csv
import io
import itertools
import os
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..model.arrays import Array

MOST_BYTES = 1_000_000_000
MOST_CELLS = 100_000_000
_SAMPLE_ROWS = 60
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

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

    def error(self, row: int, cause: str) -> ValueError:
        return ValueError(f"{self.name}, {self.place(int(row))}: {cause}")

    def read(self, *columns: int) -> "Column":
        """The cells of some columns, row by row. Each distinct value is cleaned once."""
        values = self.cells[columns[0]]
        if len(columns) > 1:
            values = self.cells[list(columns)].to_numpy().ravel()
        try:
            codes, distinct = pd.factorize(values, use_na_sentinel=False)
        except (TypeError, NotImplementedError):
            raise self.error(-1, f"column {self.header[columns[0]]!r} holds lists") from None
        merged, texts = pd.factorize(np.array([as_text(value) for value in distinct], dtype=object))
        return Column(self, columns, merged[codes], list(texts))


@dataclass
class Column:
    """Cell i holds `texts[codes[i]]`."""

    table: Table
    columns: Sequence[int]
    codes: Array
    texts: list[str]

    def blank(self) -> Array:
        return np.array([not text for text in self.texts], dtype=bool)[self.codes]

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


def read_table(source: Any, is_header: IsHeader, encoding: str | None, sheet: str | None) -> Table:
    if isinstance(source, pd.DataFrame):
        return _from_frame("the DataFrame", source)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"source must be a path or a DataFrame, not {type(source).__name__}")
    path = Path(source)
    _check_size(path, path.stat().st_size, MOST_BYTES, "bytes")
    data = path.read_bytes()
    if data.startswith(b"PAR1"):
        return _from_parquet(path, data)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_workbook(path, data, is_header, sheet)
    return _from_text(path, data, is_header, encoding)


def _check_size(name: Any, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(f"{name} has {size:,} {unit}; the limit is {limit:,}")


def _from_frame(name: str, frame: pd.DataFrame) -> Table:
    _check_size(name, frame.size, MOST_CELLS, "cells")
    header = [as_text(label) for label in (*frame.index.names, *frame.columns)]
    cells = frame.set_axis(range(frame.index.nlevels, len(header)), axis=1)
    cells = cells.rename_axis(index=list(range(frame.index.nlevels))).reset_index()
    if header[0] in header[1:]:  # An index that was also kept as a column.
        header[0] = ""
    return Table(name, header, cells, lambda row: f"row {row + 1}" if row >= 0 else "header", [])


def _from_parquet(path: Path, data: bytes) -> Table:
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        _check_size(path, file.metadata.num_rows * file.metadata.num_columns, MOST_CELLS, "cells")
        return _from_frame(str(path), file.read().to_pandas())
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is a damaged Parquet file: {error}") from error


def _from_workbook(path: Path, data: bytes, is_header: IsHeader, sheet: str | None) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if data.startswith(b"PK"):
            unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
            _check_size(path, unpacked, MOST_BYTES, "bytes when unpacked")
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is not None and sheet not in book.sheet_names:
            raise ValueError(f"{path} has no sheet {sheet!r}; it has {', '.join(book.sheet_names)}")
        sheets = {
            name: book.get_sheet_by_name(name) for name in ([sheet] if sheet else book.sheet_names)
        }
    except (CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged, or is not a workbook: {error}") from error
    tables = [name for name, found in sheets.items() if found.width > 1 and found.height > 1]
    if len(tables) > 1:
        raise ValueError(f"{path} has tables in sheets {', '.join(tables)}; choose with --sheet")
    rows = sheets[tables[0]].to_python(skip_empty_area=False) if tables else []
    sample = [[as_text(cell) for cell in row] for row in rows[:_SAMPLE_ROWS]]
    top = _find_header(path, sample, is_header)
    cells = pd.DataFrame(rows[top + 1 :], columns=range(len(sample[top])), dtype=object)
    notes = [f"Read the sheet {tables[0]!r}."] if len(book.sheet_names) > 1 else []
    return Table(str(path), sample[top], cells, lambda row: f"row {top + row + 2}", notes)


def _decode(path: Path, data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if not marked and max(even, odd) > min(len(data), 2000) / 4:
        marked = "utf-16-le" if odd > even else "utf-16-be"
    stated = encoding or marked
    for guess in [stated] if stated else ["utf-8", "cp1252"]:
        try:
            text = data.decode(guess)
        except LookupError:
            raise ValueError(f"encoding {guess!r} is not known") from None
        except UnicodeError as error:
            line = data[: getattr(error, "start", 0)].count(b"\n") + 1
            continue
        if "\0" in text:
            raise ValueError(f"{path} is not text, a workbook or a Parquet file")
        guessed = guess == "cp1252" and not stated
        note = "Read as Windows-1252, not being UTF-8. If names look wrong, give --encoding."
        return text, [note] if guessed else []
    raise ValueError(f"{path}, line {line}: this is not {stated or 'UTF-8'} text; give --encoding")


def _from_text(path: Path, data: bytes, is_header: IsHeader, encoding: str | None) -> Table:
    text, notes = _decode(path, data, encoding)
    text = (
        re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a") if "\r" in text or "\x1a" in text else text
    )
    content = text.encode()

    def records(separator: str) -> Iterator[tuple[int, list[str]]]:
        """Each row with its first line, which a quoted cell can make differ from its number."""
        lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")
        reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
        try:
            for row in reader:
                yield line, row
                line = reader.line_num + 1
        except csv.Error as error:
            raise ValueError(f"{path}, line {line}: a quote is never closed ({error})") from None

    def sample(separator: str) -> list[list[str]]:
        rows = itertools.islice(records(separator), _SAMPLE_ROWS)
        return [[as_text(cell) for cell in row] for _, row in rows]

    def regularity(separator: str) -> tuple[bool, int]:
        try:
            rows = sample(separator)
        except ValueError:
            return False, 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return any(map(is_header, rows)), max(widths.values(), default=0)

    separator = max("\t;|,", key=regularity)
    rows = sample(separator)
    top = _find_header(path, rows, is_header)
    width = max(len(row) for row in rows[top:])

    def line_of(row: int) -> int:
        return next(itertools.islice(records(separator), top + 1 + row, None))[0]

    _check_size(path, content.count(b"\n") * width, MOST_CELLS, "cells")
    try:
        cells = pd.read_csv(
            io.BytesIO(content.split(b"\n", line_of(-1) - 1)[-1]),
            sep=separator,
            header=None,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError:
        cells = None
    # Cells past the header are often an unquoted decimal comma, which must not pass as a 0 or 1.
    named = len(rows[top])
    if cells is None or any(map(as_text, pd.unique(cells.iloc[:, named:].to_numpy().ravel()))):
        for line, row in itertools.islice(records(separator), top, None):  # noqa: B007
            if len(row) > width or any(map(as_text, row[named:])):
                cause = f"this row has {len(row)} cells but the header has {named}"
                break
        else:
            cause = "a quote is never closed"
        raise ValueError(f"{path}, line {line}: {cause}")
    cells = cells.iloc[1:, :named].reset_index(drop=True)
    return Table(str(path), rows[top], cells, lambda row: f"line {line_of(row)}", notes)


def _find_header(path: Path, rows: list[list[str]], is_header: IsHeader) -> int:
    """The first row with known column names, or else the first that spans the table."""
    for number, row in enumerate(rows):
        if is_header(row):
            return number
    spans = [max((i + 1 for i, cell in enumerate(row) if cell), default=0) for row in rows]
    wide = sorted(span for span in spans if span > 1)
    if not any(spans):
        raise ValueError(f"{path} is empty")
    if not wide:
        raise ValueError(
            f"{path}, line 1: found one column, but a log has a column of rounds and at least one "
            "more, separated by commas, semicolons or tabs"
        )
    return next(i for i, span in enumerate(spans) if span >= wide[len(wide) * 4 // 5])
