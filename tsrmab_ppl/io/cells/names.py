"""Names as people type them: which are the same, and their order."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from jaxtyping import Int

from ...base.checks import some
from ...base.labels import natural
from ..files.tables import HEADER, Column, Table, as_text
from ..notes import quoted

_NUMBER = re.compile(r"0*(\d+)(?:[.,]0+(?!\d))?")  # 007 or 7.0, giving 7
_ONE_WORD = re.compile(r"[A-Za-z0-9_+/=-]{5,}")  # 003Hs00001aAb, or base 64
# What a spreadsheet leaves in place of an id: Total, #REF!, #N/A, #### or 1.23E+15
_SPOILT = re.compile(
    r"(grand )?totals?|#[A-Z/0]+[!?]|#N/A|[#*]{3,}|\d[.,]\d+e\+?\d\d", re.IGNORECASE
)
_SAMPLE_NAMES = 200
"""Enough names to tell what most of them look like."""
_GENERATED_HUMPS = 2
"""The capitals after a small letter that make a name look generated. McKay has only one."""


def spelling(name: str) -> str:
    """A name without its case, spacing and character widths."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def spelling_rule(names: Sequence[str]) -> Callable[[str], str]:
    """What gives one spelling to all the ways of typing one of `names`.

    If most names look generated, their case tells them apart, and is kept.
    """
    sample = evenly_sampled(names, _SAMPLE_NAMES)
    case_matters = sum(map(_looks_generated, sample)) > len(sample) / 2
    return str.strip if case_matters else spelling


def evenly_sampled(names: Sequence[str], most: int) -> Sequence[str]:
    return names[:: len(names) // most + 1]


def _looks_generated(name: str) -> bool:
    """Whether a name mixes cases and digits as 003Hs00001aAb does, and no person would."""
    if not _ONE_WORD.fullmatch(name) or name in (name.lower(), name.upper()):
        return False
    has_letter_after_digit = re.search(r"\d[A-Za-z]", name)
    is_unlike_a_word = re.search(r"[a-z].*[A-Z]|^\d", name)  # A late capital, or a digit first.
    if has_letter_after_digit and is_unlike_a_word:
        return True
    return len(re.findall("[a-z][A-Z]", name)) >= _GENERATED_HUMPS


def arm_column(table: Table, columns: list[int]) -> Column:
    """Each row's arm. A name from several columns has a slash between its parts."""
    for i in columns:
        if has_lost_digits(table.cells[i]):
            cause = "holds ids as floats, too long to be told apart; store them as text"
            raise table.error(HEADER, f"column {table.header[i]!r} {cause}")
    if len(columns) == 1:
        return table.read(*columns)
    return table.joined(columns, lambda *parts: "/".join(part.replace("/", "//") for part in parts))


def has_lost_digits(ids: pd.Series) -> bool:
    """Whether a column holds floats that are too large for each of their digits to be kept."""
    if ids.dtype.kind != "f":
        return False
    largest_exact = 2 ** (np.finfo(ids.max()).nmant + 1)
    return bool(ids.abs().max() > largest_exact)


def name_arms(
    column: Column, rows: Int[np.ndarray, " entry"], time: Int[np.ndarray, " row"]
) -> tuple[list[str], Int[np.ndarray, " entry"]]:
    """The arms' names in natural order, and the arm of each of `rows`.

    Spellings that differ only in case or spacing are one arm, unless they share a round or case
    matters. It takes the commonest of them as its name.
    """
    name_of_text = _merge_spellings(column, time)
    names = sorted(set(name_of_text) - {""}, key=natural)
    arm_of_text = pd.Index(names).get_indexer(name_of_text)
    return names, arm_of_text[column.codes[rows]]


def _merge_spellings(column: Column, time: np.ndarray) -> list[str]:
    """The name of the arm that each distinct text stands for."""
    spell = spelling_rule(column.texts)
    codes_by_spelling = defaultdict(list)
    for code, text in enumerate(column.texts):
        codes_by_spelling[spell(text)].append(code)
    groups = [codes for codes in codes_by_spelling.values() if len(codes) > 1]
    name_of_text = list(column.texts)
    if not groups:
        return name_of_text

    in_a_group = np.isin(column.codes, np.concatenate(groups))
    times_by_code = pd.Series(time[in_a_group]).groupby(column.codes[in_a_group])
    rounds = times_by_code.unique()
    uses = times_by_code.size()
    merged = []
    for codes in groups:
        all_rounds = np.concatenate([rounds[code] for code in codes])
        share_a_round = len(np.unique(all_rounds)) < len(all_rounds)
        if share_a_round:
            continue
        commonest = min(codes, key=lambda code: (-uses[code], column.texts[code]))
        for code in codes:
            name_of_text[code] = column.texts[commonest]
        merged.append(" = ".join(sorted(repr(column.texts[code]) for code in codes)))
    if merged:
        column.table.notes.append(f"Spellings taken as one arm: {some(merged)}.")
    return name_of_text


def with_new_names(names: list[str], new: Iterable[object]) -> list[str]:
    """`names`, then those of `new` that are not another spelling of one."""
    spell = spelling_rule(names)
    texts = map(as_text, [new] if isinstance(new, str) else new)
    new_by_spelling = {spell(text): text for text in texts}
    if not new_by_spelling:
        return names
    known = {"", *map(spell, names)}
    return names + [text for spelt, text in new_by_spelling.items() if spelt not in known]


def _skeleton(name: str) -> str:
    """A name without accents, punctuation, stray bytes or the ways to write a number."""
    if not name.isascii():
        with suppress(UnicodeError):  # UTF-8 that was read as Windows-1252.
            name = name.encode("cp1252").decode()
        name = unicodedata.normalize("NFKD", name)
    # A bar closes each number, so that 1-12 and 11-2 stay apart without their hyphens.
    with_plain_numbers = _NUMBER.sub(r"\1|", name.casefold())
    return re.sub(r"[^\w|]|_", "", with_plain_numbers)


def near_misses(names: list[str]) -> list[list[str]]:
    """Groups of names that differ only in how they were typed. They may be slips, or distinct."""
    groups = defaultdict(list)
    for name in names:
        groups[_skeleton(name)].append(name)
    # An export may drop an accented letter altogether, so that José becomes Jos.
    for name in names:
        if name.isascii():
            continue
        ascii_part = name.encode("ascii", "ignore").decode()
        if len(ascii_part) > 1 and len(ascii_part) == len(name) - 1:
            group = groups.get(_skeleton(ascii_part))
            if group and name not in group:
                group.append(name)
    return [group for group in groups.values() if len(group) > 1]


def listed_groups(groups: list[list[str]]) -> str:
    """The first few groups of names, for a message."""
    return some([" and ".join(map(repr, group)) for group in groups])


def note_near_misses(table: Table, names: list[str]) -> None:
    if groups := near_misses(names):
        table.notes.append(f"Similar names kept as separate arms: {listed_groups(groups)}.")


def is_spoilt(name: str) -> bool:
    return bool(_SPOILT.fullmatch(name))


def note_spoilt(table: Table, names: list[str]) -> None:
    if spoilt := [name for name in names if is_spoilt(name)]:
        table.notes.append(
            f"Taken as arms, though they look like totals or spoilt ids: {quoted(spoilt)}."
        )
