"""The column of a log that says who was pulled."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..files.tables import Column
from ..notes import LONG_LIST, quoted
from .availability import flag_for
from .headers import plain_name, split_lists
from .values import plain_value

_PULL_WORDS = (
    "called", "call", "contacted", "visited", "visit", "treated", "treatment", "pulled", "pull",
    "action", "acted", "intervention",
)  # fmt: skip
_VAGUE_IN_HEADINGS = ("visit", "acted")
"""These are also part of headings such as visit_date and extracted."""
_NEGATIONS = ("not ", "no ", "un", "not_", "no_")
_IS_PULL = (
    dict.fromkeys(("1", "x", "active", "intervened", *_PULL_WORDS), True)
    | dict.fromkeys(("0", "", "-", "none", "passive", "rest", "control"), False)
    | {f"{negation}{word}": False for word in _PULL_WORDS for negation in _NEGATIONS}
)


class Actions(NamedTuple):
    taken: Int[np.ndarray, " cell"]
    """0 for a rest."""
    stated: Bool[np.ndarray, " cell"]
    """False where the cell is blank, and so leaves the action to the round's other rows."""


def read_actions(
    column: Column, pull_labels: Sequence[str], names: Sequence[str] | None
) -> Actions:
    """Without `pull_labels` or `names`, every cell must be a usual word for a pull or a rest."""
    words = [plain_value(text) for text in column.texts]
    taken: Sequence[int]
    if names:
        taken = _by_names(column, words, names)
    elif pull_labels:
        taken = _by_labels(column, words, pull_labels)
    else:
        taken = _by_usual_words(column, words)
    if not any(taken):
        column.table.warn(f"Column {column.name!r} marks no pull at all.")
    is_stated = [bool(word) for word in words]
    return Actions(column.per_cell(taken, np.int8), column.per_cell(is_stated, bool))


def _by_names(column: Column, words: list[str], names: Sequence[str]) -> list[int]:
    """The usual words for a rest mean one too."""
    named = {plain_value(name): number for number, name in enumerate(names)}
    if len(named) < len(names) or "" in list(named)[1:]:
        raise ValueError(
            f"the actions {quoted(names)} must differ by more than case, and none be blank"
        )
    known = {word: 0 for word, is_pull in _IS_PULL.items() if not is_pull} | named
    for text, word in zip(column.texts, words, strict=True):
        if word not in known:
            raise column.error(
                text,
                f"has no cost: the actions are {quoted(names[1:])}. Add it to --cost (in Python, "
                "action_names=), at 0 if it means no contact",
            )
    return [known[word] for word in words]


def rows_that_seem_pulled(column: Column, pull_labels: Sequence[str]) -> Bool[np.ndarray, " row"]:
    """Like `read_actions`, for judging other columns. An unknown label counts as a pull."""
    words = [plain_value(text) for text in column.texts]
    if pull_words := _pull_words(words, pull_labels):
        return column.per_cell([word in pull_words for word in words], bool)
    return column.per_cell([_IS_PULL.get(word, True) for word in words], bool)


def looks_like_actions(heading: str) -> bool:
    if flag_for(heading):  # Such as do_not_call.
        return False
    name = plain_name(heading)
    return any(word in name for word in _PULL_WORDS if word not in _VAGUE_IN_HEADINGS)


def _pull_words(words: list[str], pull_labels: Sequence[str]) -> list[str]:
    """The user's labels, one by one and spelt as the column's `words` are."""
    labels = split_lists(words, [plain_value(label) for label in pull_labels])
    return [plain_value(label) for label in labels]


def _by_usual_words(column: Column, words: list[str]) -> list[bool]:
    for text, word in zip(column.texts, words, strict=True):
        if word not in _IS_PULL:
            raise column.error(
                text,
                "is not an action: write yes or no, true or false, 1 or 0, or called or "
                "nothing; or name the labels that mean a pull with --pull, or give each its cost "
                "with --cost",
            )
    return [_IS_PULL[word] for word in words]


def _by_labels(column: Column, words: list[str], pull_labels: Sequence[str]) -> list[bool]:
    table = column.table
    pull_words = _pull_words(words, pull_labels)
    if not all(pull_words):
        raise ValueError("--pull is blank; give the label that means a pull")
    is_pull = [word in pull_words for word in words]
    pulls = [text for text, pulled in zip(column.texts, is_pull, strict=True) if pulled]
    rests = [text for text in column.filled_texts() if text not in pulls]
    if rests and not pulls:
        raise ValueError(
            f"{table.name}: --pull is {quoted(pull_labels)}, but the actions are {quoted(rests)}"
        )
    if absent := [word for word in pull_words if word not in words]:
        table.warn(f"No action is {quoted(absent)}, which --pull names.")
    if rests:
        table.notes.append(
            f"Read {quoted(pulls)} as a pull, and {quoted(rests, LONG_LIST)} as none."
        )
    return is_pull
