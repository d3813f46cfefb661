"""Numbers, yes and no, and "unknown", in the many ways that people write them."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

NOT_AVAILABLE = ("na", "n/a", "#n/a", "<na>", "nan", "null")
THOUSANDS = re.compile(r"-?[1-9]\d{0,2}([,'\s]\d{3})+(\.\d+)?")  # 1,234,567.5 or 1'234

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")  # -3, 1,0, .5 or 2e-3
_WORDS = (
    dict.fromkeys(("true", "t", "yes", "y"), "1")
    | dict.fromkeys(("false", "f", "no", "n"), "0")
    | dict.fromkeys(NOT_AVAILABLE, "")
)
_BLANKS = {"", "-", "--", "?", ".", *NOT_AVAILABLE}
_SAYS_UNKNOWN = re.compile(
    r"\W+|unk(nown)?|missing|refused|none|dk|don'?t know|not (known|given|stated|recorded)", re.I
)


def plain_number(text: str) -> str:
    """One spelling for all ways to write a number in lower case; empty if `text` is not one."""
    if not _NUMBER.fullmatch(text):
        return ""
    number = float(text.replace(",", ".")) + 0.0  # Adding zero turns -0 into 0.
    return f"{number:.17g}"


def plain_value(text: str) -> str:
    """Either "1" for yes, "0" for no, "" for missing, a number, or else the label in lower case."""
    label = " ".join(text.casefold().split())
    return plain_number(label) or _WORDS.get(label, label)


def read_numbers(texts: Sequence[str]) -> Float[np.ndarray, " text"]:
    """NaN for what is no number. Commas mark thousands if they always group by three."""
    bare = [text.casefold().strip("$€£% ").replace("\N{MINUS SIGN}", "-") for text in texts]
    with_commas = [text for text in bare if "," in text and text[-1].isdigit()]
    if all(map(THOUSANDS.fullmatch, with_commas)):
        bare = [re.sub(r"[,'\s]", "", text) if THOUSANDS.fullmatch(text) else text for text in bare]
    return np.array([float(plain_number(text) or "nan") for text in bare])


def has_digit(text: str) -> bool:
    return bool(re.search(r"\d", text))


def is_blank(text: str) -> bool:
    """Whether a cell is empty, or holds a placeholder such as "-" or "NA"."""
    return text.casefold() in _BLANKS


def is_unknown(text: str) -> bool:
    """Whether a cell is blank, or says in words that the value is not known."""
    return is_blank(text) or bool(_SAYS_UNKNOWN.fullmatch(text))
