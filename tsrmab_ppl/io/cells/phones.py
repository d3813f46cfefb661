"""Phone numbers as people write them, and what to dial for each."""

import re
import unicodedata
from typing import NamedTuple

_FEWEST_DIGITS = 7
"""A local number. With fewer, ordinary quantities would pass for one."""
_MOST_DIGITS = 15
"""The limit for an international number."""

_SPACING = r"[\s().\-\N{HYPHEN}-\N{EM DASH}]{0,3}"
_NUMBER = re.compile(
    r"(?P<plus>\(?\+\s?)?\(?"
    rf"((\d{_SPACING}){{2,6}}/\s?)?"  # An area code before a slash, as in 030/1234567
    rf"\d({_SPACING}\d){{4,}}"
)
_TRUNK_ZERO = "(0)"  # In +44 (0)20 7946 0000, it is not dialled.
_SAVED_AS_FLOAT = re.compile(r"(?P<digits>\+?\d{7,})[.,]00?")  # 9876543210.0
_WITH_COMMAS = re.compile(r"\d{1,3}(,\d{2,3})+,\d{3}")  # 9,876,543,210 or 9,87,65,43,210
# 9.87654E+09
_WITH_EXPONENT = re.compile(r"(?P<first>\d)[.,]?(?P<rest>\d*)[eE]\+?(?P<power>\d\d?)")
_DECIMAL = re.compile(r"[+-]?\d+[.,]\d+")


class Piece(NamedTuple):
    """A stretch of a cell, as it was written."""

    text: str
    dial: str
    """Its digits from 0 to 9, after any plus sign. Empty if it is not a phone number."""


def split_numbers(cell: str) -> list[Piece]:
    """A cell's phone numbers and the text around them, such as "ext. 12" or "(husband)"."""
    if is_rounded(cell):
        return [Piece(cell, dial="")]
    pieces = []
    end = 0
    for number in _NUMBER.finditer(cell):
        pieces.append(Piece(cell[end : number.start()], dial=""))
        pieces.append(Piece(number[0], _dial(number)))
        end = number.end()
    pieces.append(Piece(cell[end:], dial=""))
    return [piece for piece in pieces if piece.text]


def _dial(number: re.Match[str]) -> str:
    plus = "+" if number["plus"] else ""
    text = number[0].replace(_TRUNK_ZERO, "") if plus else number[0]
    digits = [str(unicodedata.decimal(character)) for character in text if character.isdecimal()]
    if not _FEWEST_DIGITS <= len(digits) <= _MOST_DIGITS:
        return ""
    return plus + "".join(digits)


def could_be_phone(cell: str) -> bool:
    """Whether a cell has a phone number, or what is left of one. A date may pass too."""
    if is_rounded(cell):
        return True
    if _DECIMAL.fullmatch(cell):
        return False
    return any(piece.dial for piece in split_numbers(cell))


def is_rounded(cell: str) -> bool:
    """Whether a spreadsheet wrote a long number with an exponent, and dropped its last digits."""
    return bool(_WITH_EXPONENT.fullmatch(without_number_format(cell)))


def without_number_format(cell: str) -> str:
    """A phone number without the marks that it gained by being saved as a quantity."""
    if as_float := _SAVED_AS_FLOAT.fullmatch(cell):
        return as_float["digits"]
    if _WITH_COMMAS.fullmatch(cell):
        return cell.replace(",", "")
    scientific = _WITH_EXPONENT.fullmatch(cell)
    if scientific and len(scientific["rest"]) == int(scientific["power"]):
        return scientific["first"] + scientific["rest"]
    return cell
