"""A second file with a row for each contact, as programmes export it beside their readings.

Its rows are put under those of the log, where they are pulls on rows of their own.
"""

import numpy as np
import pandas as pd

from ..cells.headers import Given, candidates, columns_named
from ..files.sources import Source, read_table
from ..files.tables import HEADER, Table
from ..layout.margins import without_tags, without_totals
from ..layout.roles import Layout, columns_for
from ..notes import quoted


def with_contacts(
    log: Table, layout: Layout, source: Source, given: Given, encoding: str | None
) -> tuple[Table, Layout]:
    """The log with a last column of actions, and the contacts' rows."""
    if layout.is_wide:
        raise log.error(HEADER, "--contacts needs a log with a column of arms, and this is wide")
    for name in given["action"]:
        if columns_named(log.header, name):
            log.notes.append(
                f"The actions are those of the contacts, and not {log.name}'s {name!r}."
            )

    def is_header(row: list[str]) -> bool:
        names = log.headings(layout.arm)
        return any(columns_named(row, name) for name in [*names, *given["action"]])

    contacts = without_tags(read_table(source, is_header, encoding, None))
    by_role = {"arm": layout.arm, "round": layout.time}
    if layout.episode is not None:
        by_role["episode"] = [layout.episode]
    own_column: dict[int, int] = {}
    for role, columns in by_role.items():
        own_column |= dict(
            zip(columns, _matching(contacts, role, log.headings(columns)), strict=True)
        )
    contacts = without_totals(contacts, list(own_column.values()), [])

    action = len(log.header)
    if given["action"]:
        own_column[action] = columns_for(contacts, "action", given, required=True)[0]
    added = pd.DataFrame({i: contacts.cells[own].astype(object) for i, own in own_column.items()})
    if not given["action"]:
        added[action] = "yes"
    else:
        contacts.read(own_column[action]).require_filled(
            np.flatnonzero(contacts.read(own_column[layout.arm[0]]).where(bool))
        )

    used = contacts.listed(own_column.values(), ", ")
    ignored = contacts.headings(contacts.named_columns(but=own_column.values()))
    note = f"Read {contacts.n_rows:,} contacts from {contacts.name}, by {used}."
    log.notes.extend(
        [*contacts.notes, note + (f" Ignored there: {quoted(ignored)}." if ignored else "")]
    )

    def place(row: int) -> str:
        if row < log.n_rows:
            return f"{log.place(row)} of {log.name}"
        return f"{contacts.place(row - log.n_rows)} of {contacts.name}"

    # As objects, whole numbers stay whole beside blanks.
    cells = pd.concat(
        [log.cells.astype(dict.fromkeys(layout.arm, object)), added], ignore_index=True
    )
    header = [*log.header, contacts.header[own_column[action]] if given["action"] else "contact"]
    name = f"{log.name} and {contacts.name}"
    return Table(name, header, cells, place, log.notes), layout._replace(action=action)


def _matching(contacts: Table, role: str, headings: list[str]) -> list[int]:
    """The columns with the log's headings, or else the one with a usual name for their role."""
    same = [columns_named(contacts.header, heading) for heading in headings]
    if all(len(columns) == 1 for columns in same):
        return [columns[0] for columns in same]
    usual = candidates(contacts.header, role, {role: []})
    if len(usual) == len(headings) == 1 and role != "episode":
        return usual
    raise contacts.error(
        HEADER,
        f"no single column is clearly the {role}; head it {quoted(headings)}, as the log does",
    )
