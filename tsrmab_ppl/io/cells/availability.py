"""Columns that say who may be pulled, and who may not."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ..files.tables import HEADER, Column
from ..notes import LONG_LIST, quoted
from ..time.dates import is_date
from .headers import plain_name, split_lists
from .values import plain_value

AVAILABLE = "--available"
UNAVAILABLE = "--unavailable"

# donotcall, dnc, optedout or leftprogramme
_BARRED = re.compile(
    r"(do|dont|donot|never)(not)?(call|contact|phone|ring|visit|disturb|text|sms)\w*"
    r"|no(contact|calls)|dn[cd](flag|list)?"
    r"|(is|has)?(opt(ed)?out|unsubscribed?|withdra?wn|withdrew|deceased|died|dead|blocked"
    r"|blacklisted|suppress(ed)?|exclude[d]?|ineligible|inactive|unavailable|left|exited|dropped"
    r"|drop(ped)?out|discharged|transferredout|losttofollowup|ltfu"
    r"|wrongnumber|consentwithdrawn)(flag|\w*(call|programme|program)s?)?"
)
# iseligible, oktocall or consenttocontact
_ALLOWED = re.compile(
    r"(is|has)?(available|eligible|active|callable|contactable|enrolled|opt(ed)?in)"
    r"|(ok|okay|can|may|allow|permissionto|okto|okayto)(call|contact|phone)s?"
    r"|(call|contact|phone|has)?consent(ed|given)?(\w*(call|contact)s?)?"
)
_MAY_BE_STATES = ("inactive", "left")
"""As a heading these bar an arm, but in a cell they may only describe it."""
_MOST_LABELS = 50
"""How many of a column's distinct texts are checked. A column of statuses has fewer."""


def flag_for(name: str) -> str:
    """The flag that a column's name, or a label such as "opted out", calls for; empty if none."""
    word = plain_name(name)
    if _BARRED.fullmatch(word):
        return UNAVAILABLE
    if _ALLOWED.fullmatch(word):
        return AVAILABLE
    return ""


class Availability(NamedTuple):
    """How a column was named."""

    flag: str
    labels: str
    """Those that mean yes, as in `Status=On treatment`. Empty for a column of yes and no."""


def read_barred(column: Column, named: Availability) -> Bool[np.ndarray, " row"]:
    """Whether a column says that each row's arm may not be pulled."""
    flag = named.flag
    answers = [_says_yes(text, flag) for text in column.texts]
    if named.labels:
        answers = list(_has_label(column, named))
    if None in answers:
        unclear = column.texts[answers.index(None)]
        raise column.error(
            unclear,
            f"is neither yes nor no, which {flag} needs; or name the labels that mean yes, as in "
            f"{flag} {f'{column.name}={_commonest(column)}'!r}",
        )
    says_yes = column.per_cell(answers, bool)
    if flag == UNAVAILABLE:
        return says_yes
    is_blank = column.where(lambda text: not plain_value(text))
    if is_blank.any():
        column.table.warn(
            f"{column.name!r} is blank for {is_blank.sum():,} in the roster. They are taken to "
            "be unavailable."
        )
    return ~says_yes


def _commonest(column: Column) -> str:
    return column.texts[column.uses().argmax()]


def _has_label(column: Column, named: Availability) -> list[bool]:
    """By text. A mistyped label would bar the wrong arms, so each must occur."""
    words = [plain_value(text) for text in column.texts]
    labels = split_lists(words, [plain_value(named.labels)])
    if absent := [label for label in labels if plain_value(label) not in words]:
        known = quoted(column.filled_texts(), LONG_LIST)
        cause = f"{named.flag} names {quoted(absent)}, but {column.name!r} has {known}"
        raise column.table.error(HEADER, cause)
    return [word in map(plain_value, labels) for word in words]


def read_ineligible(column: Column) -> tuple[Bool[np.ndarray, " row"], Bool[np.ndarray, " row"]]:
    """Where a log's column of who was eligible says no, and where it does not say.

    A blank says no if nothing else does, as in a column of ticks.
    """
    answers = [_says_yes(text, AVAILABLE) for text in column.texts]
    if None in answers:
        unclear = column.texts[answers.index(None)]
        raise column.error(unclear, "is neither yes nor no, which --eligible needs")
    is_blank = column.where(lambda text: not plain_value(text))
    says_no = ~column.per_cell(answers, bool) & ~is_blank
    return (says_no, is_blank) if says_no.any() else (is_blank, says_no)


def warn_if_unheeded(column: Column) -> None:
    """Warn if a column that no flag names seems to bar some arms."""
    flag = flag_for(column.name)
    is_dated = any(map(is_date, column.texts[:_MOST_LABELS])) if flag else False
    if flag and not (flag == AVAILABLE and is_dated):  # "Enrolled" may say when.
        allowing_answer = flag == AVAILABLE
        if all(_says_yes(text, flag) == allowing_answer for text in column.texts):
            return
        finding = "seems to say who may not be pulled"
        remedy = f"give {flag} {column.name!r}"
    else:
        barring_labels = [
            text
            for text in column.texts[:_MOST_LABELS]
            if flag_for(text) == UNAVAILABLE and plain_name(text) not in _MAY_BE_STATES
        ]
        if not barring_labels:
            return
        finding = f"says {quoted(barring_labels)} of some arms"
        remedy = f"give {UNAVAILABLE} {column.name + '=' + ','.join(barring_labels)!r}"
    column.table.warn(
        f"Column {column.name!r} {finding}, and nobody is held back by it. With a roster, {remedy}."
    )


def _says_yes(text: str, flag: str) -> bool | None:
    """None if that cannot be told. A blank says no, and "opted out" says yes to `UNAVAILABLE`."""
    word = plain_value(text)
    if word in ("1", "x", "✓", "✔", "checked"):
        return True
    if word in ("0", "", "-", "unchecked"):
        return False
    if implied_flag := flag_for(word):
        return implied_flag == flag
    return None
