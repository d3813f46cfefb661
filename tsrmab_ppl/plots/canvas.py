"""What all figures share."""

import io
import warnings
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")


class Canvas(Figure):
    """A figure that shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        png = io.BytesIO()
        with warnings.catch_warnings():  # A name in a script that the font lacks is no fault.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            self.savefig(png, format="png", dpi=110)
        return png.getvalue()


def panels(rows: int, columns: int, size: tuple[float, float], **shared: Any) -> tuple[Canvas, Any]:
    """A figure and its axes, in a flat array."""
    figure = Canvas(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def label_rounds(ax: Any, calendar: Any) -> None:
    """Mark an axis that counts rounds from 1 with the log's own dates or numbers, if it has any."""
    ax.xaxis.set_major_locator(MaxNLocator(5 if calendar else 8, integer=True))
    if calendar:
        ax.xaxis.set_major_formatter(
            lambda x, _: calendar([round(x) - 1])[0].removeprefix("round ")
        )


def plain(text: Any, most: int = 28) -> str:
    """A user's text as a label: on one line, short, and never read as mathematics."""
    text = "".join(c if c.isprintable() else " " for c in str(text))
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    return text.replace("$", r"\$")
