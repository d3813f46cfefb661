"""`read_roster`: from a user's list of members to who may be pulled, and their covariates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ...base.checks import counted
from ...model.history import History, with_new_arms
from ..cells.availability import AVAILABLE, UNAVAILABLE, flag_for, read_barred, warn_if_unheeded
from ..cells.names import arm_column, note_spoilt
from ..files.sources import Source
from ..files.tables import Table
from ..notes import by_importance, quoted
from .columns import find_availability_columns, find_id_columns, read_with_header
from .contact_columns import ContactColumns, find_contact_columns
from .contacts import Contacts, read_contacts
from .covariates import read_covariate
from .ids import KnownNames, match_ids
from .margins import without_margins
from .repeats import Members, merge_repeated_rows


class Roster(NamedTuple):
    history: History
    """The log with the roster's newcomers added, and notes on both."""
    listed: Bool[np.ndarray, " arm"]
    """Whether each arm is in the roster."""
    barred: Bool[np.ndarray, " arm"]
    """Whether the roster says that it may not be pulled."""
    covariates: pd.DataFrame
    """A row for each arm of `history`, blank for those that are not listed."""
    contacts: Contacts
    """The members' names and phone numbers."""
    texts: pd.DataFrame
    """Its other columns as they are written, with a row for each member by arm name."""


def read_roster(
    source: Source,
    history: History,
    arm: Sequence[str] = (),
    encoding: str | None = None,
    date_order: str | None = None,
    roster_sheet: str | None = None,
    *,
    available: Sequence[str] = (),
    unavailable: Sequence[str] = (),
    missing: Sequence[str] = (),
) -> Roster:
    """Match a roster to a log.

    Args:
        arm: The names of the log's columns of arms, if the user gave them.
        available, unavailable: Columns that say who may be pulled, and who may not. One that does
            not hold yes and no is given with its labels, as in "Status=On treatment".
        missing: Values that stand for "unknown".
    """
    # Which column is which.
    known = KnownNames(history.arm_names or ())
    source_table = read_with_header(source, known, arm, encoding, roster_sheet)
    id_columns = find_id_columns(source_table, list(arm), known)
    detail_columns = source_table.named_columns(but=id_columns)
    names_by_flag = {AVAILABLE: available, UNAVAILABLE: unavailable}
    flag_of_column = find_availability_columns(source_table, names_by_flag, id_columns)
    descriptive_columns = [i for i in detail_columns if i not in flag_of_column]

    # Whose each row is.
    table = without_margins(source_table, id_columns, detail_columns, known)
    arm_of_row, new_names = match_ids(arm_column(table, id_columns), known)
    note_spoilt(table, new_names)
    with_newcomers = with_new_arms(history, new_names)
    members = merge_repeated_rows(
        table, arm_of_row, id_columns, detail_columns, descriptive_columns
    )

    # What the roster says of each arm.
    listed = _listed(history, with_newcomers.n_arms, members.arm)
    barred = np.zeros(with_newcomers.n_arms, dtype=bool)
    for i, named in flag_of_column.items():
        barred[members.arm] |= read_barred(members.table.read(i), named)
    arm_names = list(with_newcomers.arm_names or ())
    lasting_columns = [i for i in descriptive_columns if i not in members.event_columns]
    contact_columns = find_contact_columns(members.table, id_columns, lasting_columns)
    contacts = read_contacts(members.table, contact_columns, [arm_names[k] for k in members.arm])
    of_members = _covariates(members, descriptive_columns, contact_columns, date_order, missing)
    of_all_arms = of_members.reindex(np.arange(with_newcomers.n_arms))
    covariates = of_all_arms.set_axis(arm_names)

    others = [members.table.read(i) for i in detail_columns if not contact_columns.includes(i)]
    texts = pd.DataFrame(
        {column.name: column.per_cell(column.texts, object) for column in others},
        contacts.cells.index,
    )
    roster = Roster(with_newcomers, listed, barred, covariates, contacts, texts)
    summary = _summary(members.table, roster, len(new_names), list(flag_of_column))
    log_summary = history.notes[:1]
    other_notes = by_importance([*history.notes[1:], *table.notes])
    with_newcomers.notes = (*log_summary, summary, *other_notes)
    return roster


def _listed(
    log: History, n_arms: int, members: Int[np.ndarray, " member"]
) -> Bool[np.ndarray, " arm"]:
    """Arms that were added to the log as new take part even if the roster leaves them out."""
    first_new = log.n_arms - log.n_new
    listed = np.arange(n_arms) >= first_new
    listed[members] = True
    return listed


def _covariates(
    members: Members,
    columns: list[int],
    contact_columns: ContactColumns,
    date_order: str | None,
    missing: Sequence[str],
) -> pd.DataFrame:
    """A row for each member, labelled by the number of its arm."""
    covariates = pd.DataFrame(index=members.arm)
    for i in columns:
        column = members.table.read(i)
        warn_if_unheeded(column)
        # Having left or opted out is an outcome, so it is never a covariate.
        if i in members.event_columns or flag_for(column.name):
            continue
        if contact_columns.includes(i):
            continue
        values = read_covariate(column, date_order, missing)
        covariates.insert(len(covariates.columns), column.name, values, allow_duplicates=True)
    return covariates


def _summary(table: Table, roster: Roster, n_new: int, availability_columns: list[int]) -> str:
    summary = (
        f"Read {table.name}: {counted(table.n_rows, 'arm')}, of which {n_new:,} are new to the "
        f"log. {np.sum(~roster.listed):,} of the log's arms are not in it, and will not be chosen."
    )
    if availability_columns:
        names = quoted(table.headings(availability_columns))
        summary += f" By {names}, {roster.barred.sum():,} may not be pulled."
    return summary
