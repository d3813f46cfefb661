"""Names as people type them: which are the same, and their order."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..model.arrays import Array
from ..model.checks import some
from .tables import Column, as_text


def spelling(name: str) -> str:
    """A name without its case, spacing and character widths."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def natural(name: str) -> tuple[list[Any], str]:
    """A sort key that puts site2 before site10."""
    parts = re.split(r"(\d{1,30})", name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def name_arms(column: Column, rows: Array, time: Array) -> tuple[list[str], Array]:
    """The arms' names in natural order, and the arm of each of `rows`.

    Spellings that differ only in case or spacing are one arm, unless they share a round.
    """
    alike = defaultdict(list)
    for code, text in enumerate(column.texts):
        alike[spelling(text)].append(code)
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
    _note_near_misses(column, names)
    return names, pd.Index(names).get_indexer(name_of)[column.codes[rows]]


def with_new_arms(names: list[str], new: Sequence[Any]) -> list[str]:
    """`names`, then those of `new` that are not another spelling of one."""
    added = {spelling(text): text for text in map(as_text, [new] if isinstance(new, str) else new)}
    if not added:
        return names
    known = {"", *map(spelling, names)}
    return names + [text for key, text in added.items() if key not in known]


def _note_near_misses(column: Column, names: list[str]) -> None:
    """Names that differ only in end punctuation or accents may be typing slips, or distinct."""
    alike = defaultdict(list)
    for name in names:
        letters = unicodedata.normalize("NFKD", name.casefold())
        alike[re.sub("[\u0300-\u036f]", "", letters).rstrip(".,;:*?!")].append(name)
    if pairs := [" and ".join(map(repr, group)) for group in alike.values() if len(group) > 1]:
        column.table.notes.append(f"Similar names kept as separate arms: {some(pairs)}.")
