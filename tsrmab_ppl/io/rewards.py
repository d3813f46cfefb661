"""Reading rewards as people write them."""

import re

import numpy as np

from ..model.arrays import Array
from .tables import Column

MISSING = -1
NOT_AVAILABLE = ("na", "n/a", "#n/a", "<na>", "nan", "null")
_WORDS = (
    dict.fromkeys(("true", "t", "yes", "y"), "1")
    | dict.fromkeys(("false", "f", "no", "n"), "0")
    | dict.fromkeys(NOT_AVAILABLE, "")
)
# These mean "missing", unless one of them is the other label of a pair such as rain/none.
_MARKS = ("none", "-", "--", "\N{EN DASH}", "\N{EM DASH}", ".", "?")


def plain_number(text: str) -> str:
    """One spelling for all ways to write a number in lower case; empty if `text` is not one."""
    if re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", text):
        return f"{float(text.replace(',', '.')) + 0.0:.17g}"
    return ""


def plain_reward(text: str) -> str:
    """Either "1", "0", "" for missing, or else the label in lower case."""
    text = text.casefold()
    return plain_number(text) or _WORDS.get(text, text)


def read_rewards(column: Column, good: str | None, hint: str) -> Array:
    """Each cell as 1, 0 or `MISSING`."""
    plain = [plain_reward(text) for text in column.texts]
    if good is None:
        good, bad = "1", "0"
        cause = f"is not a reward: write 0 or 1, or give --good for another pair of labels{hint}"
    else:
        named, good = good, plain_reward(good.strip())
        times = np.bincount(column.codes, minlength=len(plain))
        others = [plain[i] for i in np.argsort(-times, kind="stable") if plain[i] not in ("", good)]
        if not good or (good not in plain and others):
            found = ", ".join(map(repr, list(dict.fromkeys(others))[:6]))
            raise ValueError(
                f"{column.table.name}: --good is {named!r}, but the rewards are {found}"
            )
        bad = next(
            iter(sorted(others, key=lambda label: label in _MARKS)), "0" if good != "0" else "1"
        )
        column.table.notes.append(f"Read {named!r} as good and {bad!r} as bad.")
        cause = f"is a third label, beside the good {named!r} and the bad {bad!r}"
    meaning = dict.fromkeys(("", *_MARKS), MISSING) | {bad: 0, good: 1}
    for text, label in zip(column.texts, plain, strict=True):
        if label not in meaning:
            raise column.error(text, cause)
    return np.array([meaning[label] for label in plain], dtype=np.int8)[column.codes]
