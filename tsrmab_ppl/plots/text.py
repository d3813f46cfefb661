"""Text for figures, pages and the terminal.

The command imports this module as it starts, so it must load no numerical library.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def printable(text: str) -> str:
    """Blank out control characters, with which a user's file could steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def as_label(value: object, max_length: int = 28) -> str:
    """A user's text for a figure: on one line, short, and never read as mathematics."""
    text = printable(str(value))
    if len(text) > max_length:
        head_length = max_length // 2
        tail_length = head_length - 1  # Leaves room for the ellipsis.
        text = f"{text[:head_length]}…{text[-tail_length:]}"
    return text.replace("$", r"\$")


def parameter_names(summary: "pd.DataFrame") -> list[str]:
    """The parameters that a posterior's summary describes, such as p01 and p11."""
    return [column.removesuffix("_mean") for column in summary if column.endswith("_mean")]


def arms_with_two_modes(summary: "pd.DataFrame") -> list[object]:
    """Only two-state arms can have them."""
    return list(summary.index[summary["two_modes"]]) if "two_modes" in summary else []
