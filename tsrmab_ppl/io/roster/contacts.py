"""The members' names and phone numbers, which go on the call list and never into the model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from ...base.checks import counted
from ..cells.names import has_lost_digits
from ..cells.phones import Piece, is_rounded, split_numbers, without_number_format
from ..files.tables import Table
from .contact_columns import ContactColumns, NamePart


class Phone(NamedTuple):
    heading: str
    pieces: list[Piece]


class Contact(NamedTuple):
    """What a page shows of one member."""

    name: str
    phones: list[Phone]
    details: dict[str, str]
    """By heading."""


class Contacts(NamedTuple):
    cells: pd.DataFrame
    """Text as the roster has it, under its headings, with a row for each member by arm name."""
    name_parts: dict[str, NamePart]
    """By heading."""
    phone_headings: list[str]
    detail_headings: tuple[str, ...] = ()
    """Of other columns that the user asked to see."""

    def with_details(self, details: pd.DataFrame) -> "Contacts":
        return self._replace(cells=self.cells.join(details), detail_headings=tuple(details))

    def of_arms(self, arms: Sequence[object]) -> list[Contact]:
        """A contact for each arm, which is empty if the roster does not list it."""
        cells = self.cells.reindex(arms, fill_value="")
        rows = [dict(zip(cells.columns, texts, strict=True)) for texts in cells.to_numpy()]
        return [
            Contact(
                self._full_name(row), self._phones(row), {x: row[x] for x in self.detail_headings}
            )
            for row in rows
        ]

    def appended_to(self, table: pd.DataFrame) -> pd.DataFrame:
        """For a spreadsheet: a table's index of arms, its columns, and then these."""
        sheet = table.reset_index()
        for heading, cells in self.cells.reindex(table.index, fill_value="").items():
            sheet[_unused_heading(heading, sheet.columns)] = cells.to_numpy()
        return sheet

    def _full_name(self, row: dict[str, str]) -> str:
        """The parts in order, but for any that a column of whole names repeats."""
        texts: dict[NamePart, list[str]] = {part: [] for part in NamePart}
        for heading, part in self.name_parts.items():
            if row[heading]:
                texts[part].append(row[heading])
        whole_name = " / ".join(dict.fromkeys(texts[NamePart.WHOLE]))
        whole_words = _words(whole_name)
        shown = []
        for part in NamePart:
            if part == NamePart.WHOLE:
                shown.append(whole_name)
            else:
                shown += [text for text in texts[part] if not _words(text) <= whole_words]
        return " ".join(filter(None, shown))

    def _phones(self, row: dict[str, str]) -> list[Phone]:
        filled = [heading for heading in self.phone_headings if row[heading]]
        return [Phone(heading, split_numbers(row[heading])) for heading in filled]


NO_CONTACTS = Contacts(pd.DataFrame(), name_parts={}, phone_headings=[])


def _words(name: str) -> set[str]:
    return set(name.casefold().replace(",", " ").split())


def read_contacts(table: Table, columns: ContactColumns, arm_names: Sequence[str]) -> Contacts:
    """From a table with a row for each of `arm_names`. A note says which columns were taken."""
    cells = pd.DataFrame(index=arm_names)
    name_parts = {}
    phone_headings = []
    for i, part in columns.names.items():
        column = table.read(i)
        heading = _unused_heading(column.name, cells.columns)
        cells[heading] = column.per_cell(column.texts, object)
        name_parts[heading] = part
    for i in columns.phones:
        heading = _unused_heading(table.header[i], cells.columns)
        cells[heading] = _read_phones(table, i)
        phone_headings.append(heading)
    _note_columns(table, columns)
    return Contacts(cells, name_parts, phone_headings)


def _unused_heading(heading: str, used: pd.Index) -> str:
    """A second column called "phone" becomes "phone 2"."""
    unused = heading
    count = 1
    while unused in used:
        count += 1
        unused = f"{heading} {count}"
    return unused


def _read_phones(table: Table, position: int) -> Shaped[np.ndarray, " row"]:
    """A number that has lost digits would reach a stranger, so it is never made whole."""
    column = table.read(position)
    remedy = "Store that column as text, and export the roster again."
    if has_lost_digits(table.cells[position]):
        table.warn(
            f"The phone numbers in {column.name!r} were left blank, because the file has them as "
            f"floats too short for all their digits. {remedy}"
        )
        return np.full(table.n_rows, "", dtype=object)
    if n_rounded := int(column.where(is_rounded).sum()):
        table.warn(
            f"A spreadsheet has rounded {counted(n_rounded, 'phone number')} in {column.name!r}, "
            f"which cannot be dialled. {remedy}"
        )
    return column.per_cell([without_number_format(text) for text in column.texts], object)


def _note_columns(table: Table, columns: ContactColumns) -> None:
    taken = []
    if columns.names:
        taken.append(f"names from {table.listed(columns.names)}")
    if columns.phones:
        taken.append(f"phone numbers from {table.listed(columns.phones)}")
    if taken:
        table.notes.append(f"Taken for the call list, and not as covariates: {'; '.join(taken)}.")
