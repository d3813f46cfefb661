"""The column of a log that says who was pulled."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.arrays import Array
from ..model.checks import some
from .availability import flag_for
from .headers import plain, split
from .rewards import plain_reward
from .tables import Column

_NAMES = (
    "called", "call", "contacted", "visited", "visit", "treated", "treatment", "pulled", "pull",
    "action", "acted", "intervention",
)  # fmt: skip
_NEGATIONS = ("not ", "no ", "un", "not_", "no_")
_IS_PULL = (
    dict.fromkeys(("1", "x", "active", "intervened", *_NAMES), True)
    | dict.fromkeys(("0", "", "-", "none", "passive", "rest", "control"), False)
    | {f"{negation}{word}": False for word in _NAMES for negation in _NEGATIONS}
)


class Actions(NamedTuple):
    """By row."""

    pulled: Array
    stated: Array
    """False where the cell is blank, and so leaves the action to the round's other rows."""


def read_actions(column: Column, pull_labels: Sequence[str]) -> Actions:
    """Without `pull_labels`, every cell must be a usual word for a pull or a rest."""
    words = [plain_reward(text) for text in column.texts]
    if pull_labels:
        is_pull = _by_labels(column, words, pull_labels)
    else:
        for text, word in zip(column.texts, words, strict=True):
            if word not in _IS_PULL:
                raise column.error(
                    text,
                    "is not an action: write yes or no, true or false, 1 or 0, or called or "
                    "nothing; or name the labels that mean a pull with --pull",
                )
        is_pull = [_IS_PULL[word] for word in words]
    if not any(is_pull):
        name = column.table.header[column.columns[0]]
        column.table.notes.append(f"Warning: Column {name!r} marks no pull at all.")
    is_stated = [bool(word) for word in words]
    return Actions(np.array(is_pull, bool)[column.codes], np.array(is_stated, bool)[column.codes])


def _by_labels(column: Column, words: list[str], pull_labels: Sequence[str]) -> list[bool]:
    wanted = split(words, [plain_reward(label) for label in pull_labels])
    wanted = [plain_reward(label) for label in wanted]
    if not all(wanted):
        raise ValueError("--pull is blank; give the label that means a pull")
    is_pull = [word in wanted for word in words]
    pulls = [repr(text) for text, yes in zip(column.texts, is_pull, strict=True) if yes]
    rests = [
        repr(text) for text, yes in zip(column.texts, is_pull, strict=True) if text and not yes
    ]
    if rests and not pulls:
        raise ValueError(
            f"{column.table.name}: --pull is {some(list(map(repr, pull_labels)))}, but the actions "
            f"are {some(rests)}"
        )
    if absent := [repr(label) for label in wanted if label not in words]:
        column.table.notes.append(f"Warning: No action is {some(absent)}, which --pull names.")
    if rests:
        column.table.notes.append(f"Read {some(pulls)} as a pull, and {some(rests, 12)} as none.")
    return is_pull


def looks_like_actions(name: str) -> bool:
    if flag_for(name):  # Such as do_not_call.
        return False
    return any(word in plain(name) for word in _NAMES if word not in ("visit", "acted"))


def rows_that_seem_pulled(column: Column, pull_labels: Sequence[str]) -> Array:
    """Like `read_actions`, for judging other columns. An unknown label counts as a pull."""
    words = [plain_reward(text) for text in column.texts]
    wanted = {plain_reward(label) for label in split(words, list(map(plain_reward, pull_labels)))}
    is_pull = [word in wanted if wanted else _IS_PULL.get(word, True) for word in words]
    return np.array(is_pull, bool)[column.codes]
