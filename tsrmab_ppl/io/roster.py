"""A roster: a row for each arm that takes part now, with what else is known about it."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..model.arrays import Array
from ..model.checks import counted, some
from ..model.history import History, with_new_arms
from .availability import flag_for, read_barred, unheeded
from .headers import candidates, named, split
from .layout import columns_for
from .margins import without_tags, without_totals
from .names import arm_column, note_spoilt
from .notes import by_importance
from .roster_ids import KnownNames, match_ids
from .roster_rows import merge_repeated_rows, without_footer, without_units
from .roster_values import read_covariate
from .sources import read_table
from .tables import IsHeader, Table


class Roster(NamedTuple):
    history: History
    """The log with the roster's newcomers added, and notes on both."""
    listed: Array
    """By arm, whether it is in the roster."""
    barred: Array
    """By arm, whether the roster says that it may not be pulled."""
    covariates: pd.DataFrame
    """A row for each arm of `history`, blank for those that are not listed."""


def read_roster(
    source: Any,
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
        available, unavailable: Columns that say who may be pulled, and who may not.
        missing: Values that stand for "unknown".
    """
    known = KnownNames(history.arm_names or ())
    table = _read_table(source, known, arm, encoding, roster_sheet)
    ids = _arm_columns(table, list(arm), known)
    others = [i for i, name in enumerate(table.header) if name and i not in ids]
    limits = _limit_columns(table, {"--available": available, "--unavailable": unavailable}, ids)
    table = without_totals(without_tags(table), ids, ids, others)
    table = without_footer(without_units(table, ids, others, known), ids, others, known)
    arm_of_row, new_names = match_ids(arm_column(table, ids), known)
    note_spoilt(table, new_names)
    wider = with_new_arms(history, new_names)
    describing = [i for i in others if i not in limits]
    table, arm_of_row, of_events = merge_repeated_rows(table, arm_of_row, ids, others, describing)

    # Arms that were added to the log as new take part without being listed.
    listed = np.arange(wider.n_arms) >= history.n_arms - history.n_new
    listed[arm_of_row] = True
    barred = np.zeros(wider.n_arms, dtype=bool)
    for i, flag in limits.items():
        barred[arm_of_row] |= read_barred(table.read(i), flag)

    covariates = pd.DataFrame(index=arm_of_row)
    for i in describing:
        if warning := unheeded(table.read(i)):
            table.notes.append(warning)
        # Having left or opted out is an outcome, so it is never a covariate.
        if i not in of_events and not flag_for(table.header[i]):
            values = read_covariate(table.read(i), date_order, missing)
            covariates.insert(covariates.shape[1], table.header[i], values, allow_duplicates=True)
    covariates = covariates.reindex(np.arange(wider.n_arms)).set_axis(list(wider.arm_names or ()))

    understood = (
        f"Read {table.name}: {counted(len(arm_of_row), 'arm')}, of which {len(new_names):,} are "
        f"new to the log. {np.sum(~listed):,} of the log's arms are not in it, and will not be "
        "chosen."
    )
    if limits:
        names = some([repr(table.header[i]) for i in limits])
        understood += f" By {names}, {barred.sum():,} may not be pulled."
    wider.notes = (
        *history.notes[:1],
        understood,
        *by_importance([*history.notes[1:], *table.notes]),
    )
    return Roster(wider, listed, barred, covariates)


def _read_table(
    source: Any, known: KnownNames, arm: Sequence[str], encoding: str | None, sheet: str | None
) -> Table:
    def is_header(row: list[str]) -> bool:
        named_so = candidates(row, "arm", {"arm": list(arm)}) or candidates(row, "arm", {"arm": []})
        return bool(named_so) and all(known.find(row) < 0)

    try:
        return _with_header(read_table(source, is_header, encoding, sheet), known, is_header)
    except ValueError as error:
        raise ValueError(str(error).replace("--sheet", "--roster-sheet")) from None


def _with_header(table: Table, known: KnownNames, is_header: IsHeader) -> Table:
    """A bare list of names has no header. Without one, other columns would have no names."""
    cells = [cell for cell in table.header if cell]
    doubtful = len(cells) == 1 and not is_header(table.header)
    if all(known.find(cells) < 0) and not (doubtful and re.search(r"\d", cells[0])):
        if doubtful:
            table.notes.append(
                f"The roster's first line, {cells[0]!r}, was taken as its header. If that is an "
                "arm, put a line that says 'arm' above it."
            )
        return table
    if len(cells) > 1:
        raise table.error(-1, "this row names an arm of the log, but a roster needs a header")
    rows = pd.concat([pd.DataFrame([table.header]), table.cells], ignore_index=True)
    header = ["arm" if cell else "" for cell in table.header]
    return Table(table.name, header, rows, lambda row: table.place(max(row, 0) - 1), table.notes)


def _arm_columns(table: Table, given: list[str], known: KnownNames) -> list[int]:
    """The columns named as in the log, or else the one that holds most of the log's names."""
    header = table.header
    parts = split(header, given)
    if len(parts) > 1 or (parts and named(header, parts[0])):
        return columns_for(table, "arm", {"arm": given})
    usual = candidates(header, "arm", {"arm": []})
    matches = [(known.find_loosely(table.read(i).texts) >= 0).sum() for i in range(len(header))]
    # A column that counts the rows can match numbered arms by chance, so a usual name goes first.
    matching = [i for i in usual if matches[i]] or [i for i, name in enumerate(header) if name]
    best = max(matching or [0], key=matches.__getitem__)
    holds_ids = len(table.read(best).texts) > len(table.cells) / 2 or 2 * matches[best] > len(
        known.names
    )
    is_trusted = not usual or (matches[best] and (holds_ids or best in usual))
    return [best if is_trusted else usual[0]]


def _limit_columns(
    table: Table, names_by_flag: dict[str, Sequence[str]], ids: list[int]
) -> dict[int, str]:
    """The columns that say who may be pulled, each with the flag that named it."""
    columns: dict[int, str] = {}
    for flag, names in names_by_flag.items():
        for name in split(table.header, list(names)):
            matching = named(table.header, name)
            if len(matching) != 1:
                listed = some([repr(cell) for cell in table.header if cell], 12)
                raise table.error(-1, f"{flag} needs one column {name!r}; the columns are {listed}")
            if matching[0] in ids or columns.setdefault(matching[0], flag) != flag:
                raise table.error(-1, f"column {name!r} has another role, so {flag} cannot name it")
    return columns
