"""A roster's header, its columns of ids, and its columns that say who may be pulled."""

from collections.abc import Iterator, Sequence

import pandas as pd

from ..cells.availability import Availability
from ..cells.headers import candidates, columns_named, split_lists
from ..cells.values import has_digit
from ..files.sources import Source, read_table
from ..files.tables import HEADER, IsHeader, Table
from ..layout.roles import columns_for
from ..notes import LONG_LIST, quoted
from .ids import NO_ARM, KnownNames


def read_with_header(
    source: Source,
    known: KnownNames,
    given_names: Sequence[str],
    encoding: str | None,
    sheet: str | None,
) -> Table:
    """The roster's table. A bare list of names is given the header "arm"."""

    def is_header(row: list[str]) -> bool:
        heads_ids = candidates(row, "arm", {"arm": list(given_names)}) or _usual_id_columns(row)
        return bool(heads_ids) and not known.knows_any(row)

    try:
        return _with_header(read_table(source, is_header, encoding, sheet), known, is_header)
    except ValueError as error:
        # The readers of files know only the log's flag for choosing a sheet.
        raise ValueError(str(error).replace("--sheet", "--roster-sheet")) from None


def _with_header(table: Table, known: KnownNames, is_header: IsHeader) -> Table:
    """Only a single column may lack a header, since others would then have no names."""
    headings = [cell for cell in table.header if cell]
    if known.knows_any(headings):
        if len(headings) > 1:
            raise table.error(
                HEADER, "this row names an arm of the log, but a roster needs a header"
            )
        return _header_as_first_row(table)
    if len(headings) == 1 and not is_header(table.header):
        if has_digit(headings[0]):  # Likelier to be a newcomer's id than a heading.
            return _header_as_first_row(table)
        table.notes.append(
            f"The roster's first line, {headings[0]!r}, was taken as its header. If that is an "
            "arm, put a line that says 'arm' above it."
        )
    return table


def _header_as_first_row(table: Table) -> Table:
    cells = pd.concat([pd.DataFrame([table.header]), table.cells], ignore_index=True)
    header = ["arm" if cell else "" for cell in table.header]

    def place(row: int) -> str:
        return table.place(HEADER if row in (HEADER, 0) else row - 1)

    return Table(table.name, header, cells, place, table.notes)


def _usual_id_columns(header: list[str]) -> list[int]:
    """The columns with a usual name for arms, whatever the log's column is called."""
    return candidates(header, "arm", {"arm": []})


def find_id_columns(table: Table, given_names: list[str], known: KnownNames) -> list[int]:
    """The columns named as in the log, or else the one that holds most of the log's names."""
    header = table.header
    names = split_lists(header, given_names)
    if len(names) > 1 or (names and columns_named(header, names[0])):
        return columns_for(table, "arm", {"arm": given_names})

    usual = _usual_id_columns(header)
    n_matches = [
        (known.find_loosely(table.read(i).texts) != NO_ARM).sum() for i in range(len(header))
    ]
    # A column that counts the rows can match numbered arms by chance, so a usual name goes first.
    contenders = [i for i in usual if n_matches[i]] or table.named_columns(but=[]) or [0]
    best = max(contenders, key=lambda i: n_matches[i])
    if not usual or (best in usual and n_matches[best]):
        return [best]

    # No column with a usual name matches. Another overrules them only if it does look like ids.
    is_mostly_distinct = len(table.read(best).texts) > table.n_rows / 2
    has_most_arms = n_matches[best] > len(known.names) / 2
    if n_matches[best] and (is_mostly_distinct or has_most_arms):
        return [best]
    return [usual[0]]


def find_availability_columns(
    table: Table, names_by_flag: dict[str, Sequence[str]], id_columns: list[int]
) -> dict[int, Availability]:
    """The columns that say who may be pulled, each with how it was named."""
    named: dict[int, Availability] = {}
    for flag, values in names_by_flag.items():
        for name, labels in _names_and_labels(table.header, values):
            matching = columns_named(table.header, name)
            if len(matching) != 1:
                headings = quoted(filter(None, table.header), LONG_LIST)
                cause = f"{flag} needs one column {name!r}; the columns are {headings}"
                raise table.error(HEADER, cause)
            column = matching[0]
            earlier = named.get(column, Availability(flag, ""))
            if column in id_columns or earlier.flag != flag:
                cause = f"column {name!r} has another role, so {flag} cannot name it"
                raise table.error(HEADER, cause)
            named[column] = Availability(flag, ",".join(filter(None, [earlier.labels, labels])))
    return named


def _names_and_labels(header: list[str], values: Sequence[str]) -> Iterator[tuple[str, str]]:
    """From lists of columns, and from texts such as "Status=Died,Moved away"."""
    for value in values:
        name, _, labels = value.partition("=")
        if labels and value not in header:
            yield name, labels
        else:
            yield from ((name, "") for name in split_lists(header, [value]))
