"""A roster: a row for each arm that may be pulled now, with what else is known about it."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..model.arrays import Array
from ..model.checks import counted, some
from ..model.history import History, with_new_arms
from .dates import is_date, read_dates
from .headers import candidates, named, split
from .layout import columns_for
from .margins import without_totals
from .names import arm_column, near_misses, note_spoilt, spelling
from .rewards import NOT_AVAILABLE, plain_number, plain_reward
from .sources import read_table
from .tables import Column, IsHeader, Table

_BLANKS = {"", "-", "--", "?", ".", *NOT_AVAILABLE}
_RULED = re.compile(r"[-=_~`+|]{3,}")
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([,'\s]\d{3})+(\.\d+)?")


class Roster(NamedTuple):
    history: History
    """The log with the roster's newcomers added, and notes on both."""
    listed: Array
    """By arm, whether it is in the roster."""
    covariates: pd.DataFrame
    """A row for each arm of `history`, blank for those that are not listed."""


def read_roster(
    source: Any,
    history: History,
    arm: Sequence[str] = (),
    encoding: str | None = None,
    date_order: str | None = None,
    roster_sheet: str | None = None,
) -> Roster:
    """`arm` holds the names of the log's columns of arms, if the user gave them."""
    known = _Names(history.arm_names or ())

    def is_header(row: list[str]) -> bool:
        found = candidates(row, "arm", {"arm": list(arm)}) or candidates(row, "arm", {"arm": []})
        return bool(found) and all(known.find(row) < 0)

    try:
        table = _with_header(
            read_table(source, is_header, encoding, roster_sheet), known, is_header
        )
    except ValueError as error:
        raise ValueError(str(error).replace("--sheet", "--roster-sheet")) from None
    columns = _arm_columns(table, list(arm), known)
    others = [i for i in range(len(table.header)) if i not in columns and table.header[i]]
    table = without_totals(table, columns, columns, others)
    filled = np.flatnonzero(np.any([_filled(table.read(i)) for i in columns + others], axis=0))
    table = table.rows(filled)
    column = arm_column(table, columns)
    column.require_filled(np.arange(len(filled)))
    names = _texts(column)
    if all(re.fullmatch(r"\d+\.0", name) for name in names) and all(known.find(names) < 0):
        names = np.array([name[:-2] for name in names], dtype=object)  # Ids saved as floats.
    number = _matched(table, names, known)

    # Arms that were added to the log as new are free without being listed.
    new, listed = (
        list(names[number < 0]),
        np.arange(history.n_arms) >= history.n_arms - history.n_new,
    )
    listed[number[number >= 0]] = True
    gone = [known.names[k] for k in np.flatnonzero(~listed).tolist()]
    notes = [
        f"Read {table.name}: {counted(len(names), 'arm')}, of which {len(new):,} are new to the "
        f"log. {len(gone):,} of the log's arms are not in it, and will not be chosen."
    ]
    if pairs := _near(new, gone):
        notes.append(f"Names in the roster and the log that nearly match were kept apart: {pairs}.")
    note_spoilt(table, new)
    if number[-1] < 0 and _is_unlike(names[-1], known.names):
        notes.append(
            f"The roster's last line, {names[-1]!r}, was taken as a new arm. If it is a remark, "
            "delete it."
        )
    number[number < 0] = history.n_arms + np.arange(len(new))
    wider = with_new_arms(history, new)
    covariates = pd.DataFrame(np.empty((len(names), 0)), number)
    for i in others:
        covariates.insert(
            covariates.shape[1], table.header[i], _values(table.read(i), date_order), True
        )
    wider.notes = (*history.notes, *notes, *table.notes)
    everyone = np.arange(wider.n_arms)
    covariates = covariates.reindex(everyone).set_axis(list(wider.arm_names or ()))
    return Roster(wider, np.r_[listed, np.ones(len(new), dtype=bool)], covariates)


class _Names:
    """The log's arms, found by their names or by other spellings of them."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names, self._exact = names, {name: k for k, name in enumerate(names)}
        self._spelt = {spelling(name): k for k, name in enumerate(names)}

    def find(self, texts: Sequence[str]) -> Array:
        found = [self._exact.get(x, None) for x in texts]
        pairs = zip(texts, found, strict=True)
        return np.array(
            [self._spelt.get(spelling(x), -1) if k is None else k for x, k in pairs], int
        )


def _texts(column: Column) -> Array:
    return np.array(column.texts, dtype=object)[column.codes]


def _filled(column: Column) -> Array:
    """By row. A ruled line, such as ----, is as good as blank."""
    return np.array([bool(x) and not _RULED.fullmatch(x) for x in column.texts], bool)[column.codes]


def _is_unlike(name: str, names: Sequence[str]) -> bool:
    """Whether it has more words than most names, or a digit or sign where they have none."""
    mine, theirs = ({*re.sub(r"\d", "0", x)} for x in (name, "".join(names)))
    wordier = len(name.split()) > np.median([len(x.split()) for x in names])
    return wordier or not all(map(str.isalpha, mine - theirs))


def _with_header(table: Table, known: _Names, is_header: IsHeader) -> Table:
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
    header = ["arm" * bool(cell) for cell in table.header]
    return Table(table.name, header, rows, lambda row: table.place(max(row, 0) - 1), table.notes)


def _arm_columns(table: Table, given: list[str], known: _Names) -> list[int]:
    """The columns named as in the log, or else the one that holds most of the log's names."""
    header = table.header
    if len(parts := split(header, given)) > 1 or (parts and named(header, parts[0])):
        return columns_for(table, "arm", {"arm": given})
    usual = candidates(header, "arm", {"arm": []})
    shares = [(known.find(table.read(i).texts) >= 0).sum() for i in range(len(header))]
    # A column that counts the rows can match numbered arms by chance.
    matching = [i for i in usual if shares[i]] or [i for i, name in enumerate(header) if name]
    best = max(matching or [0], key=shares.__getitem__)
    unique = len(table.read(best).texts) > len(table.cells) / 2
    return [best if not usual or (shares[best] and (unique or best in usual)) else usual[0]]


def _matched(table: Table, names: Array, known: _Names) -> Array:
    """Each row's arm in the log, or -1."""
    number = known.find(names)
    keys = pd.Series([k if k >= 0 else spelling(x) for k, x in zip(number, names, strict=True)])
    for row in np.flatnonzero(keys.duplicated())[:1]:
        first = table.place(int((keys == keys[row]).argmax()))
        raise table.error(row, f"arm {names[row]!r} is repeated from {first}")
    if not (number >= 0).any():
        found = some(list(map(repr, names)), 3) or "none"
        raise ValueError(
            f"none of the names in {table.name} ({found}) matches an arm of the log "
            f"({some(list(map(repr, known.names)), 3)})"
        )
    return number


def _near(new: list[str], gone: list[str]) -> str:
    mine = set(new)
    groups = [group for group in near_misses(new + gone) if 0 < len(mine & {*group}) < len(group)]
    return some([" and ".join(map(repr, group)) for group in groups])


def _values(column: Column, date_order: str | None) -> Array:
    """Numbers or dates if nine in ten of the filled cells are, and otherwise text."""
    texts = np.array([x * (x.casefold() not in _BLANKS) for x in column.texts], dtype=object)
    uses = np.bincount(column.codes, minlength=len(texts)) * (texts != "")
    name, notes = column.table.header[column.columns[0]], column.table.notes
    if set(words := [plain_reward(x) for x in texts]) <= {"", "0", "1"}:
        return np.array([{"0": "no", "1": "yes"}.get(x, "") for x in words], object)[column.codes]
    values, dated = _numbers(list(texts)), np.array([bool(re.search(r"\d\d", x)) for x in texts])
    if dated.any() and all(map(is_date, texts[dated][:5])):
        values = np.full(len(texts), np.datetime64("NaT", "s"))
        try:
            values[dated] = read_dates(column, list(texts[dated]), date_order).instant
        except ValueError as error:
            notes.append(f"The dates in {name!r} were left blank: {error}")
            return values[column.codes]
    if uses[pd.isna(values)].sum() > 0.1 * uses.sum():
        return texts[column.codes]
    if odd := [repr(x) for x in texts[pd.isna(values) & (uses > 0)]]:
        notes.append(f"In the roster's column {name!r}, taken as blank: {some(odd)}.")
    return values[column.codes]


def _numbers(texts: list[str]) -> Array:
    """NaN for what is no number. A code with leading zeros is not."""
    texts = [x.casefold().strip("$€£% ").replace("\N{MINUS SIGN}", "-") for x in texts]
    if all(_GROUPED.fullmatch(x) for x in texts if "," in x and x[-1].isdigit()):
        texts = [re.sub(r"[,'\s]", "", x) if _GROUPED.fullmatch(x) else x for x in texts]
    return np.array([float((not re.match(r"0\d", x) and plain_number(x)) or "nan") for x in texts])
