"""Tables from files and DataFrames. A file's content decides its kind, not its name."""

import io
import os
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from ..model.checks import require_type
from .tables import (
    MOST_BYTES,
    MOST_CELLS,
    SAMPLE_ROWS,
    IsHeader,
    Table,
    as_text,
    check_size,
    find_header,
)
from .text import read_text


def read_table(source: Any, is_header: IsHeader, encoding: str | None, sheet: str | None) -> Table:
    if isinstance(source, pd.DataFrame):
        return _from_frame("the DataFrame", source)
    require_type("source", source, str | os.PathLike, "a path or a DataFrame")
    path = Path(source)
    check_size(path, path.stat().st_size, MOST_BYTES, "bytes")
    data = path.read_bytes()
    if data.startswith(b"PAR1"):
        return _from_parquet(path, data)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_workbook(path, data, is_header, sheet)
    return read_text(path, data, is_header, encoding)


def _from_frame(name: str, frame: pd.DataFrame) -> Table:
    check_size(name, frame.size, MOST_CELLS, "cells")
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
        check_size(path, file.metadata.num_rows * file.metadata.num_columns, MOST_CELLS, "cells")
        return _from_frame(str(path), file.read().to_pandas())
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is a damaged Parquet file: {error}") from error


def _from_workbook(path: Path, data: bytes, is_header: IsHeader, sheet: str | None) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if data.startswith(b"PK"):
            unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
            check_size(path, unpacked, MOST_BYTES, "bytes when unpacked")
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
    sample = [[as_text(cell) for cell in row] for row in rows[:SAMPLE_ROWS]]
    top = find_header(path, sample, is_header)
    cells = pd.DataFrame(rows[top + 1 :], columns=range(len(sample[top])), dtype=object)
    notes = [f"Read the sheet {tables[0]!r}."] if len(book.sheet_names) > 1 else []
    return Table(str(path), sample[top], cells, lambda row: f"row {top + row + 2}", notes)
