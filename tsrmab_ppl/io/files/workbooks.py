"""Tables from workbooks.

The reader reports error cells as blanks, and allocates every cell up to the farthest one. So an
xlsx sheet is first scanned for both.
"""

import html
import io
import posixpath
import re
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias
from xml.etree import ElementTree

import pandas as pd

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

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

ZIP_SIGNATURE = b"PK\x03\x04"
XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"

# <c r="B7", giving B and 7
_CELL = rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"'
# <c r="B7"><v>1</v></c>, but not <c r="B7" s="2"/>, which has only a style
_FILLED = re.compile(_CELL + rb"[^>]*(?<!/)><(?!/)")
# <c r="B7" t="e"><v>#REF!</v></c>, giving #REF! too
_ERROR = re.compile(_CELL + rb'[^>]*\bt="e"[^>]*(?<!/)>(?:.*?<(?:\w+:)?v>([^<]*)|)', re.DOTALL)
# <c r="B7"><f>A7+1</f><v/></c>, giving A7+1 too
_UNCOMPUTED = re.compile(
    _CELL + rb'(?![^>]*t="str")[^>]*><f\b[^>]*(?:/>|>([^<]*)</f>)(?:<v ?/>|<v></v>)?</c>'
)

_Errors: TypeAlias = dict[tuple[int, int], str]
"""By row and column, the text of each error, and of each formula that has no result."""


def read_workbook(path: Path, data: bytes, is_header: IsHeader, sheet: str | None) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        errors_by_sheet = _scan_workbook(path, data, sheet)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is not None and sheet not in book.sheet_names:
            raise ValueError(f"{path} has no sheet {sheet!r}; it has {', '.join(book.sheet_names)}")
        names = [sheet] if sheet else book.sheet_names
        sheets = {name: book.get_sheet_by_name(name) for name in names}
    except (CalamineError, zipfile.BadZipFile, ElementTree.ParseError, KeyError) as error:
        raise ValueError(f"{path} is damaged, or is not a workbook: {error}") from error

    chosen = _sheet_with_table(path, sheets)
    rows = _rows_with_errors(sheets[chosen], errors_by_sheet.get(chosen, {}))
    sample = [[as_text(cell) for cell in row] for row in rows[:SAMPLE_ROWS]]
    top = find_header(path, sample, is_header)
    width = max(map(len, rows))
    header = sample[top] + [""] * (width - len(sample[top]))
    cells = pd.DataFrame(rows[top + 1 :], columns=range(width), dtype=object)

    notes = []
    if len(book.sheet_names) > 1:
        notes.append(f"Read the sheet {chosen!r}.")
    if not errors_by_sheet:
        notes.append("In this format an error cell reads as a blank. Save as xlsx to find any.")
    first_data_row = top + 2  # A sheet counts its rows from 1.
    return Table(str(path), header, cells, lambda row: f"row {first_data_row + row}", notes)


def _sheet_with_table(path: Path, sheets: dict[str, "CalamineSheet"]) -> str:
    """The one sheet with several rows. A single column counts only if no sheet has more."""
    tall = [name for name, sheet in sheets.items() if sheet.height > 1]
    tables = [name for name in tall if sheets[name].width > 1] or tall
    if not tables:
        raise ValueError(f"{path} is empty")
    if len(tables) > 1:
        raise ValueError(f"{path} has tables in sheets {', '.join(tables)}; choose with --sheet")
    return tables[0]


def _rows_with_errors(sheet: "CalamineSheet", errors: _Errors) -> list[list]:
    """A sheet's cells, grown where needed to put back the errors that the reader left out."""
    rows = sheet.to_python(skip_empty_area=False)
    for (row, column), text in errors.items():
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    return rows


def _scan_workbook(path: Path, data: bytes, sheet: str | None) -> dict[str, _Errors]:
    """The errors of each sheet that may be read. Empty unless the format is xlsx."""
    if not data.startswith(ZIP_SIGNATURE):
        return {}
    archive = zipfile.ZipFile(io.BytesIO(data))
    unpacked = sum(item.file_size for item in archive.infolist())
    check_size(path, unpacked, MOST_BYTES, "bytes when unpacked")
    return {
        name: _scan_sheet(f"{path}, sheet {name!r}", archive.read(member))
        for name, member in _sheet_members(archive).items()
        if sheet in (None, name)
    }


def _sheet_members(archive: zipfile.ZipFile) -> dict[str, str]:
    """Where each sheet of an xlsx file is stored, by name. Other formats have none."""
    if "xl/workbook.xml" not in archive.namelist():
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")) for link in links}
    workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    return {
        sheet.get("name", ""): target[link_id].removeprefix("/")
        for sheet in workbook.iterfind(".//{*}sheet")
        for attribute, link_id in sheet.items()
        if attribute.endswith("}id")
    }


def _scan_sheet(name: str, xml: bytes) -> _Errors:
    """Refuse a sheet that is too large, and find its errors and its formulas with no result."""
    column_letters = set()
    last_row_digits = b"1"
    for cell in _FILLED.finditer(xml):
        column_letters.add(cell[1])
        last_row_digits = cell[2]
    last_letters = max(column_letters, key=lambda letters: (len(letters), letters), default=b"A")
    last_row, last_column = _position(last_letters, last_row_digits)
    subject = f"{name}, which reaches to {(last_letters + last_row_digits).decode()},"
    check_size(subject, (last_row + 1) * (last_column + 1), MOST_CELLS, "cells")

    errors = {}
    for cell in _UNCOMPUTED.finditer(xml):
        errors[_position(cell[1], cell[2])] = b"=" + (cell[3] or b"")
    for cell in _ERROR.finditer(xml):
        errors[_position(cell[1], cell[2])] = cell[3] or b"#ERROR"
    return {position: html.unescape(text.decode()) for position, text in errors.items()}


def _position(letters: bytes, digits: bytes) -> tuple[int, int]:
    """The row and column from 0: B7 is (6, 1)."""
    column = 0
    for letter in letters:
        column = 26 * column + letter - ord("A") + 1
    return int(digits) - 1, column - 1
