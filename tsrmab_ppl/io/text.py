"""Tables from delimited text, whatever the encoding, separator and line ends."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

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

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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


def read_text(path: Path, data: bytes, is_header: IsHeader, encoding: str | None) -> Table:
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
        rows = itertools.islice(records(separator), SAMPLE_ROWS)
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
    top = find_header(path, rows, is_header)
    width = max(len(row) for row in rows[top:])

    def line_of(row: int) -> int:
        return next(itertools.islice(records(separator), top + 1 + row, None))[0]

    check_size(path, content.count(b"\n") * width, MOST_CELLS, "cells")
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
