"""Which of a roster's columns hold the members' names and phone numbers.

A heading suggests what a column is, and its cells must bear that out. So a `phone` column of yes
and no stays a covariate, and so does `clinic_name`.
"""

import re
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

from ..cells.headers import plain_name
from ..cells.names import evenly_sampled
from ..cells.phones import could_be_phone, without_number_format
from ..cells.values import has_digit, is_unknown, plain_value
from ..files.tables import Column, Table
from ..time.dates import is_date


class NamePart(IntEnum):
    """What a column holds of a name, in the order in which the parts are shown."""

    GIVEN = 0
    MIDDLE = 1
    WHOLE = 2
    FAMILY = 3


_PERSON = (
    "(member|patient|client|participant|beneficiary|mother|woman|person|contact|customer|subject"
    "|respondent|student|caregiver)s?"
)
_NAME_HEADINGS = {
    NamePart.GIVEN: "(first|given|fore|christian|preferred|nick|f)names?|first|prénom|vorname",
    NamePart.MIDDLE: "middle(names?|initial)",
    NamePart.WHOLE: "(full|display|complete)?names?|nom|nombre|nome|naam",
    NamePart.FAMILY: "(last|family|sur|second|l)names?|last|apellidos?|nachname|sobrenome",
}
# ownphone, mobile2, telno, hometel or contactnumber, but not hotel or satellite
_PHONE_HEADING = re.compile(
    r"phone|mobil|t[eé]l[eé][fp]|cell?ular|whatsapp|msisdn|landline|handy"
    r"|^(home|work|alt|other|primary|secondary|contact|emergency)?(t[eé]l|cell|mob|ph|contact)"
    r"(number|num|no|nr|details|info|home|work)?\d*$|^number$|contact(number|no)"
)
_NOT_DIALLED = re.compile(r"(id|imei|serial|balance|cost|bill|price|income|bytes)$")
"""The end of a heading such as `phone_id` or `mobile_balance`, whose long numbers are no phones."""
_INTERNATIONAL = re.compile(r"'?\+[\d\s().-]+")
_SAMPLE_TEXTS = 25
"""Enough of a column's distinct texts to tell what most are. Parsing a date is slow."""


class ContactColumns(NamedTuple):
    names: dict[int, NamePart]
    phones: list[int]

    def includes(self, column: int) -> bool:
        return column in self.names or column in self.phones


def find_contact_columns(
    table: Table, id_columns: list[int], other_columns: list[int]
) -> ContactColumns:
    """Among the ids and some other columns, those of names and of phone numbers."""
    names = {}
    phones = []
    for i in sorted(id_columns + other_columns):
        column = table.read(i)
        part = _name_part(column.name)
        if _holds_phones(column):
            phones.append(i)
        elif part is not None and _mostly(_could_be_name, _sample(column)):
            names[i] = part
        elif i not in id_columns and _names_people(column):
            names[i] = NamePart.WHOLE
    return ContactColumns(names, phones)


def _name_part(heading: str) -> NamePart | None:
    """From a heading such as "Surname", "patient_first_name" or "Name of member"."""
    for part, words in _NAME_HEADINGS.items():
        if re.fullmatch(f"({_PERSON})?({words})((of|ofthe)?{_PERSON})?", plain_name(heading)):
            return part
    return None


def _names_people(column: Column) -> bool:
    """Whether a column such as `member`, beside `member_id`, has names and not a few categories."""
    if not re.fullmatch(_PERSON, plain_name(column.name)):
        return False
    names = [text for text in column.texts if _could_be_name(text) and not has_digit(text)]
    return len(names) > column.table.n_rows / 2


def _could_be_name(text: str) -> bool:
    """Whether a text has a letter, and is not yes or no."""
    return any(map(str.isalpha, plain_value(text)))


def _holds_phones(column: Column) -> bool:
    """Numbers with a plus sign need no heading to vouch for them."""
    heading = plain_name(column.name)
    with_digits = [text for text in _sample(column) if has_digit(text)]
    if _PHONE_HEADING.search(heading) and not _NOT_DIALLED.search(heading):
        return _mostly(_is_phone, with_digits)
    return _mostly(_is_international_phone, with_digits)


def _is_phone(text: str) -> bool:
    return could_be_phone(without_number_format(text)) and not is_date(text)


def _is_international_phone(text: str) -> bool:
    return bool(_INTERNATIONAL.fullmatch(text)) and _is_phone(text)


def _sample(column: Column) -> list[str]:
    """Some of a column's distinct texts, but none that says "unknown"."""
    return [text for text in evenly_sampled(column.texts, _SAMPLE_TEXTS) if not is_unknown(text)]


def _mostly(test: Callable[[str], bool], texts: Sequence[str]) -> bool:
    """Whether there are texts, and at least half of them pass the test."""
    return bool(texts) and sum(map(test, texts)) >= len(texts) / 2
