"""Columns that say who may be pulled, and who may not."""

import re

import numpy as np

from ..model.arrays import Array
from ..model.checks import some
from .headers import plain
from .rewards import plain_reward
from .tables import Column

_BARRED = re.compile(
    r"(do|dont|donot|never)(not)?(call|contact|phone|ring|visit|disturb|text|sms)\w*"
    r"|no(contact|calls)|dn[cd](flag|list)?"
    r"|(is|has)?(opt(ed)?out|unsubscribed?|withdra?wn|withdrew|deceased|died|dead|blocked"
    r"|blacklisted|suppress(ed)?|exclude[d]?|ineligible|inactive|unavailable|left|exited|dropped"
    r"|drop(ped)?out|discharged|wrongnumber|consentwithdrawn)(flag|\w*(call|programme|program)s?)?"
)
_ALLOWED = re.compile(
    r"(is|has)?(available|eligible|active|callable|contactable|enrolled|opt(ed)?in)"
    r"|(ok|okay|can|may|allow|permissionto|okto|okayto)(call|contact|phone)s?"
    r"|(call|contact|phone|has)?consent(ed|given)?(\w*(call|contact)s?)?"
)


def flag_for(name: str) -> str:
    """The flag that a column's name, or a label such as "opted out", calls for; empty if none."""
    if _BARRED.fullmatch(plain(name)):
        return "--unavailable"
    return "--available" if _ALLOWED.fullmatch(plain(name)) else ""


def _answer(text: str, flag: str) -> bool | None:
    """Whether a cell says yes; None if that cannot be told. A blank says no."""
    word = plain_reward(text)
    if word in ("1", "x", "✓", "✔", "checked"):
        return True
    if word in ("0", "", "-", "unchecked"):
        return False
    return flag_for(word) == flag if flag_for(word) else None


def read_barred(column: Column, flag: str) -> Array:
    """By row, whether a column that was named in `flag` says that the arm may not be pulled."""
    answers = [_answer(text, flag) for text in column.texts]
    for text, answer in zip(column.texts, answers, strict=True):
        if answer is None:
            raise column.error(text, f"is neither yes nor no, which {flag} needs")
    says_yes = np.array(answers, bool)[column.codes]
    if flag == "--unavailable":
        return says_yes
    is_blank = np.array([not plain_reward(text) for text in column.texts], bool)[column.codes]
    if is_blank.any():
        name = column.table.header[column.columns[0]]
        column.table.notes.append(
            f"Warning: {name!r} is blank for {is_blank.sum():,} in the roster. They are taken to "
            "be unavailable."
        )
    return ~says_yes


def unheeded(column: Column) -> str:
    """A warning if a column that no flag names seems to bar some arms; otherwise empty."""
    name = column.table.header[column.columns[0]]
    if flag := flag_for(name):
        bars_some = any(_answer(text, flag) != (flag == "--available") for text in column.texts)
        finding = f"Column {name!r} seems to say who may not be pulled" if bars_some else ""
        remedy = f"give {flag} {name!r}"
    else:
        # A label such as "inactive" may be a state, so only the explicit ones count.
        labels = [
            repr(text)
            for text in column.texts[:50]
            if flag_for(text) == "--unavailable" and plain(text) not in ("inactive", "left")
        ]
        finding = f"Column {name!r} says {some(labels)} of some arms" if labels else ""
        remedy = "name a yes/no column with --unavailable"
    return (
        finding and f"Warning: {finding}, and nobody is held back by it. With a roster, {remedy}."
    )
