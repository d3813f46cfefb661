"""Names as people type them: which are the same, and their order."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..model.arrays import Array
from ..model.checks import some
from ..model.labels import natural
from .tables import Column, Table, as_text

_NUMBER = re.compile(r"0*(\d+)(?:[.,]0+(?!\d))?")
_ONE_WORD = re.compile(r"[A-Za-z0-9_+/=-]{5,}")
_NO_NAME = re.compile(
    r"(grand )?totals?|#[A-Z/0]+[!?]|#N/A|[#*]{3,}|\d[.,]\d+e\+?\d\d", re.IGNORECASE
)


def spelling(name: str) -> str:
    """A name without its case, spacing and character widths."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def case_matters(names: Sequence[str]) -> bool:
    """Whether most names look generated, as 003Hs00001aAb does, so that case tells them apart."""

    def looks_generated(name: str) -> bool:
        if not _ONE_WORD.fullmatch(name) or name in (name.lower(), name.upper()):
            return False
        humps = len(re.findall("[a-z][A-Z]", name))
        has_digits_inside = re.search(r"\d[A-Za-z]", name) and re.search(r"[a-z].*[A-Z]|^\d", name)
        return bool(has_digits_inside) or humps >= 2

    sample = names[:: len(names) // 200 + 1]
    return 2 * sum(map(looks_generated, sample)) > len(sample)


def spelling_rule(names: Sequence[str]) -> Callable[[str], str]:
    """What gives one spelling to all the ways of typing one of `names`."""
    return str.strip if case_matters(names) else spelling


def arm_column(table: Table, columns: list[int]) -> Column:
    """Each row's arm. A name from several columns has a slash between its parts."""
    for i in columns:
        values = table.cells[i]
        if values.dtype.kind == "f" and values.abs().max() > 2 ** (
            np.finfo(values.max()).nmant + 1
        ):
            cause = "holds ids as floats, too long to be told apart; store them as text"
            raise table.error(-1, f"column {table.header[i]!r} {cause}")
    if len(columns) == 1:
        return table.read(*columns)
    return table.joined(columns, lambda *parts: "/".join(p.replace("/", "//") for p in parts))


def name_arms(column: Column, rows: Array, time: Array) -> tuple[list[str], Array]:
    """The arms' names in natural order, and the arm of each of `rows`.

    Spellings that differ only in case or spacing are one arm, unless they share a round or case
    matters.
    """
    alike, spelt = defaultdict(list), spelling_rule(column.texts)
    for code, text in enumerate(column.texts):
        alike[spelt(text)].append(code)
    groups = [codes for codes in alike.values() if len(codes) > 1]
    name_of, merged = list(column.texts), []
    if groups:
        mine = np.isin(column.codes, np.concatenate(groups))
        seen = pd.Series(time[mine]).groupby(column.codes[mine])
        rounds, uses = seen.unique(), seen.size()
        for codes in groups:
            together = np.concatenate([rounds[code] for code in codes])
            if len(np.unique(together)) == len(together):
                name = min((-uses[code], column.texts[code]) for code in codes)[1]
                merged.append(" = ".join(sorted(repr(column.texts[code]) for code in codes)))
                for code in codes:
                    name_of[code] = name
    if merged:
        column.table.notes.append(f"Spellings taken as one arm: {some(merged)}.")
    names = sorted(set(name_of) - {""}, key=natural)
    return names, pd.Index(names).get_indexer(name_of)[column.codes[rows]]


def with_new_arms(names: list[str], new: Sequence[Any]) -> list[str]:
    """`names`, then those of `new` that are not another spelling of one."""
    spelt = spelling_rule(names)
    added = {spelt(text): text for text in map(as_text, [new] if isinstance(new, str) else new)}
    if not added:
        return names
    known = {"", *map(spelt, names)}
    return names + [text for key, text in added.items() if key not in known]


def _skeleton(name: str) -> str:
    """A name without accents, punctuation, stray bytes or the ways to write a number."""
    if not name.isascii():
        with suppress(UnicodeError):  # UTF-8 that was read as Windows-1252.
            name = name.encode("cp1252").decode()
        name = unicodedata.normalize("NFKD", name)
    return re.sub(r"[^\w|]|_", "", _NUMBER.sub(r"\1|", name.casefold()))


def near_misses(names: list[str]) -> list[list[str]]:
    """Groups of names that differ only in how they were typed. They may be slips, or distinct."""
    alike = defaultdict(list)
    for name in names:
        alike[_skeleton(name)].append(name)
    for name in (name for name in names if not name.isascii()):
        rest = name.encode("ascii", "ignore").decode()
        if len(rest) == len(name) - 1 > 1 and name not in alike.get(_skeleton(rest), [name]):
            alike[_skeleton(rest)].append(name)
    return [group for group in alike.values() if len(group) > 1]


def note_near_misses(table: Table, names: list[str]) -> None:
    if pairs := [" and ".join(map(repr, group)) for group in near_misses(names)]:
        table.notes.append(f"Similar names kept as separate arms: {some(pairs)}.")
    note_spoilt(table, names)


def is_spoilt(name: str) -> bool:
    return bool(_NO_NAME.fullmatch(name))


def note_spoilt(table: Table, names: list[str]) -> None:
    if odd := [repr(name) for name in names if is_spoilt(name)]:
        table.notes.append(
            f"Taken as arms, though they look like totals or spoilt ids: {some(odd)}."
        )
