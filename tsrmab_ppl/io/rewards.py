"""Reading rewards as people write them."""

import re
from typing import NamedTuple

import numpy as np

from ..model.arrays import Array
from .tables import Column

MISSING, OTHER = -1, -2
NOT_AVAILABLE = ("na", "n/a", "#n/a", "<na>", "nan", "null")
_WORDS = (
    dict.fromkeys(("true", "t", "yes", "y"), "1")
    | dict.fromkeys(("false", "f", "no", "n"), "0")
    | dict.fromkeys(NOT_AVAILABLE, "")
)
# These mean "missing", unless one of them is the other label of a pair such as rain/none.
_MARKS = ("none", "-", "--", "\N{EN DASH}", "\N{EM DASH}", ".", "?")
_USUAL_CODES = ("-1", "9", "-9", "99", "-99", "999", "-999", "-9999", "unknown", "missing")


def plain_number(text: str) -> str:
    """One spelling for all ways to write a number in lower case; empty if `text` is not one."""
    if re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", text):
        return f"{float(text.replace(',', '.')) + 0.0:.17g}"
    return ""


def plain_reward(text: str) -> str:
    """Either "1", "0", "" for missing, or else the label in lower case."""
    text = text.casefold()
    return plain_number(text) or _WORDS.get(text, text)


class Labels(NamedTuple):
    """What the user said of the rewards."""

    good: str | None
    missing: list[str]


def decode_rewards(column: Column, labels: Labels) -> tuple[Array, str]:
    """Each distinct text as 1, 0, `MISSING` or `OTHER`; and the label of the bad state."""
    unknown = {"", *map(plain_reward, labels.missing)}
    plain = [plain_reward(text) for text in column.texts]
    good, bad = "1" if labels.good is None else plain_reward(labels.good), "0"
    if good in unknown - {""}:
        raise ValueError(f"--missing names the label of the good state, {labels.good or good!r}")
    if labels.good is not None:
        times = np.bincount(column.codes, minlength=len(plain))
        by_use = [plain[i] for i in np.argsort(-times, kind="stable")]
        others = [label for label in by_use if label not in (*unknown, good)]
        if not good or (good not in plain and others):
            found = ", ".join(map(repr, list(dict.fromkeys(others))[:6]))
            raise ValueError(
                f"{column.table.name}: --good is {labels.good!r}, but the rewards are {found}"
            )
        others.sort(key=lambda label: (label in _MARKS, label in _USUAL_CODES))
        bad = next(iter(others), "0" if good != "0" else "1")
    meaning = dict.fromkeys(_MARKS, MISSING) | {bad: 0, good: 1} | dict.fromkeys(unknown, MISSING)
    return np.array([meaning.get(label, OTHER) for label in plain], dtype=np.int8), bad


def read_rewards(column: Column, labels: Labels, hint: str) -> Array:
    """Each cell as 1, 0 or `MISSING`."""
    meaning, bad = decode_rewards(column, labels)
    for text, value in zip(column.texts, meaning, strict=True):
        if value == 0 and re.match(r"#[A-Z/0]+[!?]$|=.", text):
            value = OTHER
        if value == OTHER:
            cause = "is not a reward: write 0 or 1, or give --good for another pair of labels"
            if labels.good is not None:
                cause = f"is a third label, beside the good {labels.good!r} and the bad {bad!r}"
            raise column.error(
                text, f"{cause}; if it means unknown, give --missing {text[:20]!r}{hint}"
            )
    if labels.good is not None:
        doubt = f" If that means unknown, give --missing {bad!r}." * (bad in _USUAL_CODES)
        column.table.notes.append(f"Read {labels.good!r} as good and {bad!r} as bad.{doubt}")
    return meaning[column.codes]
