"""Tables from files and DataFrames. A file's content decides its kind, not its name."""

import io
import os
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from ...base.checks import require_type
from .tables import HEADER, MOST_BYTES, MOST_CELLS, IsHeader, Table, as_text, check_size
from .text import read_text
from .workbooks import XLS_SIGNATURE, ZIP_SIGNATURE, read_workbook

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_PARQUET_SIGNATURE = b"PAR1"


def read_table(
    source: Source, is_header: IsHeader, encoding: str | None, sheet: str | None
) -> Table:
    """The table in `source`. `is_header` knows its header from any title lines above it."""
    table, used = _read_any(source, is_header, encoding, sheet)
    if sheet is not None and used != "sheet":
        table.notes.append(f"{table.name} is no workbook, so the sheet {sheet!r} was not used.")
    if encoding is not None and used != "encoding":
        table.notes.append(f"{table.name} is no text file, so its encoding was not needed.")
    return table


def _read_any(
    source: Source, is_header: IsHeader, encoding: str | None, sheet: str | None
) -> tuple[Table, str | None]:
    """The table, and which of the two options its kind of source has."""
    if isinstance(source, pd.DataFrame):
        return _from_frame("the DataFrame", source), None
    require_type("source", source, str | os.PathLike, "a path or a DataFrame")
    path = Path(source)
    check_size(path, path.stat().st_size, MOST_BYTES, "bytes")
    data = path.read_bytes()
    if data.startswith(_PARQUET_SIGNATURE):
        return _from_parquet(path, data), None
    if data.startswith((ZIP_SIGNATURE, XLS_SIGNATURE)):
        return read_workbook(path, data, is_header, sheet), "sheet"
    return read_text(path, data, is_header, encoding), "encoding"


def _from_frame(name: str, frame: pd.DataFrame) -> Table:
    """The levels of the index become the first columns."""
    check_size(name, frame.size, MOST_CELLS, "cells")
    header = [as_text(label) for label in (*frame.index.names, *frame.columns)]
    cells = frame.set_axis(range(frame.index.nlevels, len(header)), axis=1)
    cells = cells.rename_axis(index=list(range(frame.index.nlevels))).reset_index()
    if header[0] in header[1:]:  # An index that was also kept as a column.
        header[0] = ""

    def place(row: int) -> str:
        return "header" if row == HEADER else f"row {row + 1}"

    return Table(name, header, cells, place, [])


def _from_parquet(path: Path, data: bytes) -> Table:
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        check_size(path, file.metadata.num_rows * file.metadata.num_columns, MOST_CELLS, "cells")
        # A blank must not turn a column of long ids into floats, which would merge them.
        return _from_frame(str(path), file.read().to_pandas(integer_object_nulls=True))
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is a damaged Parquet file: {error}") from error
