"""What all figures share: the canvas, the colours and the axis of rounds."""

import io
import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..model.history import History

# These stay distinct to colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
MAIN_COLOUR = COLOURS[0]
WARNING_COLOUR = COLOURS[1]
REFERENCE_COLOUR = "0.6"
THIN_LINE = 0.8

_SCREEN_DPI = 110
_MAX_NUMBER_TICKS = 8
_MAX_DATE_TICKS = 5  # Dates are wider.


class Canvas(Figure):
    """A figure that shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        return png_bytes(self)


def png_bytes(figure: Figure) -> bytes:
    png = io.BytesIO()
    with warnings.catch_warnings():  # A name in a script that the font lacks is no fault.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
        figure.savefig(png, format="png", dpi=_SCREEN_DPI)
    return png.getvalue()


def panels(
    rows: int,
    columns: int,
    *,
    size: tuple[float, float],
    sharex: bool = False,
    sharey: bool = False,
) -> tuple[Canvas, list[Axes]]:
    """A figure of `size` inches, and its axes row by row."""
    figure = Canvas(figsize=size, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, sharex=sharex, sharey=sharey)
    axes = list(grid.flat)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def series_colour(series: int) -> str:
    return COLOURS[series % len(COLOURS)]


def flag_colour(flagged: bool) -> str:
    return WARNING_COLOUR if flagged else MAIN_COLOUR


def label_rounds(ax: Axes, history: History) -> None:
    """Mark an axis that counts rounds from 1 with the log's own dates or numbers, if it has any."""
    calendar = history.calendar
    if not calendar:
        ax.xaxis.set_major_locator(MaxNLocator(_MAX_NUMBER_TICKS, integer=True))
        return

    def round_name(tick: float, _position: float) -> str:
        return calendar(np.array([round(tick) - 1]))[0].removeprefix("round ")

    ax.xaxis.set_major_locator(MaxNLocator(_MAX_DATE_TICKS, integer=True))
    ax.xaxis.set_major_formatter(round_name)
