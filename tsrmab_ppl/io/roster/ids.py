"""Matching a roster's ids to the log's arms."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from ...base.checks import some
from ..cells.names import listed_groups, near_misses, spelling_rule
from ..files.tables import Column
from ..notes import SHORT_LIST, quoted

NO_ARM = -1
"""In place of an arm's number, for a text that names none."""

_DIGITS = re.compile(r"'?0*(?P<digits>\d+)(\.0)?")  # 907, 0907, '0907 or 907.0
_SAVED_AS_FLOAT = re.compile(r"\d+\.0")


class KnownNames:
    """The log's arms, found by their names or by other spellings of them."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self.spelling = spelling_rule(names)
        self._arm_by_name = {name: arm for arm, name in enumerate(names)}
        self._arm_by_spelling = _arm_by_unique_key([self.spelling(name) for name in names])
        self._arm_by_digits = _arm_by_unique_key([_without_zeros(name) for name in names])

    def find(self, texts: Sequence[str]) -> Int[np.ndarray, " text"]:
        """The number of the arm that each text names, or `NO_ARM`."""
        exact = self._arm_by_name
        spelt = self._arm_by_spelling
        arms = [
            exact[text] if text in exact else spelt.get(self.spelling(text), NO_ARM)
            for text in texts
        ]
        return np.array(arms, dtype=int)

    def find_loosely(self, texts: Sequence[str]) -> Int[np.ndarray, " text"]:
        """The same, allowing for leading zeros that one side has lost."""
        arms = self.find(texts)
        if self._arm_by_digits:
            for i in np.flatnonzero(arms == NO_ARM).tolist():
                arms[i] = self._arm_by_digits.get(_without_zeros(texts[i]), NO_ARM)
        return arms

    def knows_any(self, texts: Sequence[str]) -> bool:
        """Whether any of `texts` names an arm."""
        return bool((self.find(texts) != NO_ARM).any())


def _without_zeros(name: str) -> str:
    """An id of digits without the zeros that a spreadsheet drops or adds. Otherwise empty."""
    match = _DIGITS.fullmatch(name)
    return match["digits"] if match else ""


def _arm_by_unique_key(keys: list[str]) -> dict[str, int]:
    """From a key for each arm. One that two arms share identifies neither."""
    uses = Counter(keys)
    return {key: arm for arm, key in enumerate(keys) if key and uses[key] == 1}


def match_ids(column: Column, known: KnownNames) -> tuple[Int[np.ndarray, " row"], list[str]]:
    """Each row's arm, and the names of those that are new. They are numbered after the log's."""
    column.require_filled(np.arange(len(column.codes)))
    notes = column.table.notes
    ids = column.texts
    if all(map(_SAVED_AS_FLOAT.fullmatch, ids)) and not known.knows_any(ids):
        ids = [text.removesuffix(".0") for text in ids]

    by_spelling = known.find(ids)
    if pairs := _respelt_pairs(ids, by_spelling, known):
        notes.append(f"Spellings in the roster and the log taken as one arm: {pairs}.")
    by_digits = _guess_lost_zeros(ids, by_spelling, known)
    if pairs := _respelt_pairs(ids, by_digits, known):
        notes.append(
            f"Ids that differ only by leading zeros were taken as one arm: {pairs}. If they are "
            "not, rename one."
        )
    logged_arms = np.where(by_spelling == NO_ARM, by_digits, by_spelling)
    if (logged_arms == NO_ARM).all():
        raise ValueError(
            f"none of the names in {column.table.name} ({quoted(ids, SHORT_LIST) or 'none'}) "
            f"matches an arm of the log ({quoted(known.names, SHORT_LIST)})"
        )

    arms, new_names = _with_newcomers(ids, logged_arms, known)
    if groups := _near_misses_of(new_names, known):
        notes.append(
            "Names in the roster and the log that nearly match were kept apart: "
            f"{listed_groups(groups)}."
        )
    return arms[column.codes], new_names


def _guess_lost_zeros(ids: list[str], by_spelling: np.ndarray, known: KnownNames) -> np.ndarray:
    """The arm of each unmatched id by its digits, where no other id of the roster claims it."""
    claimed = known.find_loosely(ids)
    bins = claimed + 1  # The first bin is `NO_ARM`.
    is_only_claim = np.bincount(bins)[bins] == 1
    return np.where((by_spelling == NO_ARM) & is_only_claim, claimed, NO_ARM)


def _with_newcomers(
    ids: list[str], logged_arms: np.ndarray, known: KnownNames
) -> tuple[np.ndarray, list[str]]:
    """Number the unmatched ids as new arms, each named by its first spelling."""
    arms = logged_arms.copy()
    new_names: list[str] = []
    arm_by_spelling: dict[str, int] = {}
    for i in np.flatnonzero(logged_arms == NO_ARM):
        spelling = known.spelling(ids[i])
        if spelling not in arm_by_spelling:
            arm_by_spelling[spelling] = len(known.names) + len(new_names)
            new_names.append(ids[i])
        arms[i] = arm_by_spelling[spelling]
    return arms, new_names


def _respelt_pairs(ids: list[str], arms: np.ndarray, known: KnownNames) -> str:
    """The ids that were matched to an arm of another spelling, for a note."""
    matched = [(ids[i], known.names[arms[i]]) for i in np.flatnonzero(arms != NO_ARM)]
    return some([f"{text!r} and {name!r}" for text, name in matched if text != name], SHORT_LIST)


def _near_misses_of(new_names: list[str], known: KnownNames) -> list[list[str]]:
    """The groups of similar names that have a newcomer. The log has its own note on the rest."""
    if not new_names:
        return []
    newcomers = set(new_names)
    groups = near_misses([*new_names, *known.names])
    return [group for group in groups if not newcomers.isdisjoint(group)]
