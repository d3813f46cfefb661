"""The order of the notes on how a file was read: what could be wrong comes first."""

from collections.abc import Iterable

WARNING = "Warning: "
"""Opens a note on something that is probably not what was meant."""

_ROUTINE = (
    "Columns ignored",
    "Rows of totals",
    "A row of",
    "Read the sheet",
    "Arms with no reading",
)
"""Openings of the notes on what changes no result."""


def by_importance(notes: Iterable[str]) -> list[str]:
    """Warnings, then guesses, then the routine. Each is said once."""
    return sorted(
        dict.fromkeys(notes),
        key=lambda note: (not note.startswith(WARNING), note.startswith(_ROUTINE)),
    )
