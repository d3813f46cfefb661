"""The column of a log that says who was pulled."""

import numpy as np

from ..model.arrays import Array
from .headers import plain
from .rewards import plain_reward
from .tables import Column

_PULLED = (
    "called call contacted visited visit treated treatment pulled pull action acted intervention"
)
_NAMES = _PULLED.split()
_WORDS = (
    dict.fromkeys(("1", "x", "active", "intervened", *_NAMES), True)
    | dict.fromkeys(("0", "", "-", "none", "passive", "rest", "control"), False)
    | {f"{no}{word}": False for word in _NAMES for no in ("not ", "no ", "un", "not_", "no_")}
)


def read_actions(column: Column) -> Array:
    """For each row, whether its arm was pulled."""
    words = [plain_reward(text) for text in column.texts]
    for text, word in zip(column.texts, words, strict=True):
        if word not in _WORDS:
            cause = "is not an action: write yes or no, true or false, 1 or 0, or called or nothing"
            raise column.error(text, cause)
    return np.array([_WORDS[word] for word in words], dtype=bool)[column.codes]


def looks_like_actions(name: str) -> bool:
    return any(word in plain(name) for word in _NAMES if word not in ("visit", "acted"))
