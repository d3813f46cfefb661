"""The notes on how a file was read, and their order: what could be wrong comes first."""

from collections.abc import Iterable

from ..base.checks import some

WARNING = "Warning: "
"""Opens a note on something that is probably not what was meant."""
LONG_LIST = 12
"""How many columns or labels a message lists, where the user has to check or choose among them."""
SHORT_LIST = 3
"""How many items a message lists, where they are only examples."""

_ROUTINE = (
    "Columns ignored",
    "Rows of totals",
    "A row of",
    "Read the sheet",
    "Arms with no reading",
)
"""Openings of the notes on what changes no result."""


def quoted(texts: Iterable[str], most: int = 6) -> str:
    """The first few of `texts` for a message, such as "'a', 'b' and 3 more"."""
    return some([repr(text) for text in texts], most)


def by_importance(notes: Iterable[str]) -> list[str]:
    """Warnings, then guesses, then the routine. Each is said once."""
    return sorted(
        dict.fromkeys(notes),
        key=lambda note: (not note.startswith(WARNING), note.startswith(_ROUTINE)),
    )
