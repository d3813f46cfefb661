"""Matching a roster's ids to the log's arms."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..model.arrays import Array
from ..model.checks import some
from .names import near_misses, spelling_rule
from .tables import Column


def _without_zeros(name: str) -> str:
    """An id of digits as a spreadsheet leaves it: 0907 becomes 907, or 907.0. Otherwise empty."""
    match = re.fullmatch(r"'?0*(\d+)(\.0)?", name)
    return match[1] if match else ""


class KnownNames:
    """The log's arms, found by their names or by other spellings of them."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self.spelling = spelling_rule(names)
        self._exact = {name: k for k, name in enumerate(names)}
        self._spelt = _unique([self.spelling(name) for name in names])
        self._unpadded = _unique([_without_zeros(name) for name in names])

    def find(self, texts: Sequence[str]) -> Array:
        """The number of the arm that each text names, or -1."""
        return np.array(
            [
                self._exact[text]
                if text in self._exact
                else self._spelt.get(self.spelling(text), -1)
                for text in texts
            ],
            dtype=int,
        )

    def find_loosely(self, texts: Sequence[str]) -> Array:
        """The same, allowing for leading zeros that one side has lost."""
        arms = self.find(texts)
        for i in np.flatnonzero(arms < 0).tolist() if self._unpadded else ():
            arms[i] = self._unpadded.get(_without_zeros(texts[i]), -1)
        return arms


def _unique(keys: list[str]) -> dict[str, int]:
    """The place of each key that only one name has."""
    uses = Counter(keys)
    return {key: k for k, key in enumerate(keys) if key and uses[key] == 1}


def match_ids(column: Column, known: KnownNames) -> tuple[Array, list[str]]:
    """Each row's arm, and the names of those that are new. They are numbered after the log's."""
    column.require_filled(np.arange(len(column.codes)))
    texts, notes = column.texts, column.table.notes
    if all(re.fullmatch(r"\d+\.0", text) for text in texts) and all(known.find(texts) < 0):
        texts = [text.removesuffix(".0") for text in texts]  # Ids saved as floats.
    arms = known.find(texts)
    if respelt := _pairs(texts, arms, known):
        notes.append(f"Spellings in the roster and the log taken as one arm: {respelt}.")

    # Lost zeros are a guess, made only where no other id of the roster claims that arm.
    loose = known.find_loosely(texts)
    claims = np.bincount(loose + 1)[loose + 1]
    guessed = np.where((arms < 0) & (claims == 1), loose, -1)
    if unpadded := _pairs(texts, guessed, known):
        notes.append(
            f"Ids that differ only by leading zeros were taken as one arm: {unpadded}. If they "
            "are not, rename one."
        )
    arms = np.maximum(arms, guessed)
    if not (arms >= 0).any():
        listed, logged = (some(list(map(repr, names)), 3) for names in (texts, known.names))
        raise ValueError(
            f"none of the names in {column.table.name} ({listed or 'none'}) matches an arm of the "
            f"log ({logged})"
        )

    new_names: list[str] = []
    number_of: dict[str, int] = {}
    for i in np.flatnonzero(arms < 0):
        key = known.spelling(texts[i])
        if key not in number_of:
            number_of[key] = len(known.names) + len(new_names)
            new_names.append(texts[i])
        arms[i] = number_of[key]
    if near := _near_misses(new_names, known.names):
        notes.append(f"Names in the roster and the log that nearly match were kept apart: {near}.")
    return arms[column.codes], new_names


def _pairs(texts: list[str], arms: Array, known: KnownNames) -> str:
    """The ids that were matched to an arm of another spelling, for a note."""
    matched = [(texts[i], known.names[arms[i]]) for i in np.flatnonzero(arms >= 0)]
    return some([f"{text!r} and {name!r}" for text, name in matched if text != name], 3)


def _near_misses(new_names: list[str], logged: Sequence[str]) -> str:
    if not new_names:
        return ""
    new = set(new_names)
    groups = [group for group in near_misses([*new_names, *logged]) if new & set(group)]
    return some([" and ".join(map(repr, group)) for group in groups])
