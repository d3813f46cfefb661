"""Tables from delimited text, whatever the encoding, separator and line ends."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from .tables import (
    MOST_CELLS,
    SAMPLE_ROWS,
    IsHeader,
    Table,
    as_text,
    check_size,
    find_header,
)

# UTF-32 comes first, because one of its marks begins with one of UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE_BYTES = 2000
"""Enough of a file to see whether every other byte is zero."""
_UTF16_ZEROS = 0.25
"""Half the bytes of Latin text in UTF-16 are zero. Half of that leaves room for other scripts."""
_SEPARATORS = "\t;|,"
"""A tie goes to the earlier. The comma is last, because it is also a decimal mark."""
_DOS_END_OF_FILE = "\x1a"


def read_text(path: Path, data: bytes, is_header: IsHeader, encoding: str | None) -> Table:
    text, notes = _decode(path, data, encoding)
    content = _with_plain_line_ends(text).encode()
    choices = [_Delimited(path, content, separator) for separator in _SEPARATORS]
    file = max(choices, key=lambda choice: choice.regularity(is_header))

    sample = file.sample()
    top = find_header(path, sample, is_header)
    n_named = len(sample[top])
    width = max(len(row) for row in sample[top:])
    check_size(path, content.count(b"\n") * width, MOST_CELLS, "cells")

    cells = file.parse(top, width)
    # Cells past the header are often an unquoted decimal comma, which must not pass as a 0 or 1.
    if cells is None or any(map(as_text, pd.unique(cells.iloc[:, n_named:].to_numpy().ravel()))):
        raise file.malformed(top, width, n_named)
    body = cells.iloc[1:, :n_named].reset_index(drop=True)

    def place(row: int) -> str:
        return f"line {file.line_of(top + 1 + row)}"

    return Table(str(path), sample[top], body, place, notes)


class _Delimited(NamedTuple):
    """A file in UTF-8, as split by one separator. Its records count from the first line."""

    path: Path
    content: bytes
    separator: str

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """Each record with its first line, which a quoted cell can make differ from its number."""
        lines = io.TextIOWrapper(io.BytesIO(self.content), encoding="utf-8", newline="")
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        line = 1
        try:
            for row in reader:
                yield line, row
                line = reader.line_num + 1
        except csv.Error as error:
            raise self._error(line, f"a quote is never closed ({error})") from None

    def line_of(self, record: int) -> int:
        line, _ = next(itertools.islice(self.records(), record, None))
        return line

    def sample(self) -> list[list[str]]:
        records = itertools.islice(self.records(), SAMPLE_ROWS)
        return [[as_text(cell) for cell in row] for _, row in records]

    def regularity(self, is_header: IsHeader) -> tuple[bool, int]:
        """How well the separator fits: whether it gives a header, then the rows of one width."""
        try:
            rows = self.sample()
        except ValueError:
            return False, 0
        rows_by_width = Counter(len(row) for row in rows if len(row) > 1)
        return any(map(is_header, rows)), max(rows_by_width.values(), default=0)

    def parse(self, top: int, width: int) -> pd.DataFrame | None:
        """The records from `top` on, as text; None if they do not make a table of that width."""
        from_top = self.content.split(b"\n", self.line_of(top) - 1)[-1]
        try:
            return pd.read_csv(
                io.BytesIO(from_top),
                sep=self.separator,
                header=None,
                names=range(width),
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        except pd.errors.ParserError:
            return None

    def malformed(self, top: int, width: int, n_named: int) -> ValueError:
        """An error at the first row that is too long. If none is, the last has an open quote."""
        for line, row in itertools.islice(self.records(), top, None):
            if len(row) > width or any(map(as_text, row[n_named:])):
                cause = f"this row has {len(row)} cells but the header has {n_named}"
                return self._error(line, cause)
        return self._error(line, "a quote is never closed")

    def _error(self, line: int, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {line}: {cause}")


def _decode(path: Path, data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The file's text, and a note if its encoding is a guess."""
    known = encoding or _evident_encoding(data)
    attempts = [known] if known else ["utf-8", "cp1252"]
    for attempt in attempts:
        try:
            text = data.decode(attempt)
        except LookupError:
            raise ValueError(f"encoding {attempt!r} is not known") from None
        except UnicodeError as error:
            line = data[: getattr(error, "start", 0)].count(b"\n") + 1
            continue
        if "\0" in text:
            raise ValueError(f"{path} is not text, a workbook or a Parquet file")
        if known or attempt == "utf-8":
            return text, []
        note = "Read as Windows-1252, not being UTF-8. If names look wrong, give --encoding."
        return text, [note]
    raise ValueError(f"{path}, line {line}: this is not {known or 'UTF-8'} text; give --encoding")


def _evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    sample = data[:_SAMPLE_BYTES]
    even_zeros = sample[::2].count(0)
    odd_zeros = sample[1::2].count(0)
    if max(even_zeros, odd_zeros) > _UTF16_ZEROS * len(sample):
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def _with_plain_line_ends(text: str) -> str:
    if "\r" not in text and _DOS_END_OF_FILE not in text:
        return text
    return re.sub(r"\r+\n|\r", "\n", text).rstrip(_DOS_END_OF_FILE)
