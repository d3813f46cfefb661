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

_CELL = rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"'
_FILLED = re.compile(_CELL + rb"[^>]*(?<!/)><(?!/)")
_ERROR = re.compile(_CELL + rb'[^>]*\bt="e"[^>]*(?<!/)>(?:.*?<(?:\w+:)?v>([^<]*)|)', re.DOTALL)
_UNCOMPUTED = re.compile(
    _CELL + rb'(?![^>]*t="str")[^>]*><f\b[^>]*(?:/>|>([^<]*)</f>)(?:<v ?/>|<v></v>)?</c>'
)


def _sheets_as_xml(archive: zipfile.ZipFile) -> dict[str, str]:
    """Where each sheet of an xlsx file is stored, by name. Other formats have none."""
    if "xl/workbook.xml" not in archive.namelist():
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")) for link in links}
    return {
        sheet.get("name", ""): target[value][1:]
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id")
    }


def _position(letters: bytes, digits: bytes) -> tuple[int, int]:
    column = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
    return int(digits) - 1, column - 1


def _scan(name: str, xml: bytes) -> dict[tuple[int, int], str]:
    """Refuse a sheet that is too large, and find its errors and its formulas with no result."""
    letters, digits = set(), b"1"
    for match in _FILLED.finditer(xml):
        letters.add(match[1])
        digits = match[2]
    widest = max(letters, key=lambda text: (len(text), text), default=b"A")
    rows, columns = (n + 1 for n in _position(widest, digits))
    what = f"{name}, which reaches to {(widest + digits).decode()},"
    check_size(what, rows * columns, MOST_CELLS, "cells")
    found = {_position(m[1], m[2]): b"=" + (m[3] or b"") for m in _UNCOMPUTED.finditer(xml)}
    found |= {_position(m[1], m[2]): m[3] or b"#ERROR" for m in _ERROR.finditer(xml)}
    return {place: html.unescape(text.decode()) for place, text in found.items()}


def read_workbook(path: Path, data: bytes, is_header: IsHeader, sheet: str | None) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        errors = {}
        if data.startswith(b"PK"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            unpacked = sum(item.file_size for item in archive.infolist())
            check_size(path, unpacked, MOST_BYTES, "bytes when unpacked")
            for name, member in _sheets_as_xml(archive).items():
                if sheet in (None, name):
                    errors[name] = _scan(f"{path}, sheet {name!r}", archive.read(member))
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is not None and sheet not in book.sheet_names:
            raise ValueError(f"{path} has no sheet {sheet!r}; it has {', '.join(book.sheet_names)}")
        sheets = {
            name: book.get_sheet_by_name(name) for name in ([sheet] if sheet else book.sheet_names)
        }
    except (CalamineError, zipfile.BadZipFile, ElementTree.ParseError, KeyError) as error:
        raise ValueError(f"{path} is damaged, or is not a workbook: {error}") from error
    tables = [name for name, found in sheets.items() if found.height > 1]
    tables = [name for name in tables if sheets[name].width > 1] or tables
    if len(tables) > 1:
        raise ValueError(f"{path} has tables in sheets {', '.join(tables)}; choose with --sheet")
    rows = sheets[tables[0]].to_python(skip_empty_area=False) if tables else []
    for (row, column), text in errors.get(tables[0], {}).items() if tables else ():
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    sample = [[as_text(cell) for cell in row] for row in rows[:SAMPLE_ROWS]]
    top, width = find_header(path, sample, is_header), max(map(len, rows))
    cells = pd.DataFrame(rows[top + 1 :], columns=range(width), dtype=object)
    notes = [f"Read the sheet {tables[0]!r}."] if len(book.sheet_names) > 1 else []
    if not errors:
        notes.append("In this format an error cell reads as a blank. Save as xlsx to find any.")
    header = sample[top] + [""] * (width - len(sample[top]))
    return Table(str(path), header, cells, lambda row: f"row {top + row + 2}", notes)
