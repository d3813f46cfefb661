"""The column of a log that gives the probability with which each pull was to be made."""

import numpy as np
from jaxtyping import Float, Int

from ...base.checks import counted
from ...model.chances import Chances, contradicts
from ...model.history import History, cells_of, rounds_played, times_of
from ..cells.availability import read_ineligible
from ..cells.values import is_blank, plain_number
from ..files.tables import Column, Table
from ..layout.roles import Layout

NO_ARM = -1
"""For a row whose arm has no reading or pull in the whole log."""


def read_chances(
    table: Table,
    layout: Layout,
    episode: Int[np.ndarray, " row"],
    round_: Int[np.ndarray, " row"],
    arm: Int[np.ndarray, " row"],
    history: History,
    is_propensity: bool,
) -> Chances:
    """One chance for each arm and round that has any, checked against the history's pulls.

    A propensity is the chance of what was done, and any other that of a pull.
    """
    assert layout.chance is not None
    column = table.read(layout.chance)
    probability = probabilities_in(column)
    is_barred = np.zeros(table.n_rows, dtype=bool)
    if layout.eligible is not None:
        is_barred, is_unknown = read_ineligible(table.read(layout.eligible))
        if n_unknown := np.sum(is_unknown & (probability > 0)):
            table.notes.append(
                f"{table.header[layout.eligible]!r} is blank in {counted(int(n_unknown), 'row')} "
                "with a chance. Those count as not randomised."
            )
        probability = np.select([is_barred, is_unknown], [1.0 * is_propensity, np.nan], probability)
    by_row = Chances(episode, round_, arm, probability)
    is_in_log = (round_ >= 0) & (times_of(by_row, history) < rounds_played(history))
    rows = np.flatnonzero(~np.isnan(by_row.chance) & (arm != NO_ARM) & is_in_log)
    chances = by_row.take(rows)
    cells = cells_of(chances, history)

    _, first, same_cell = np.unique(cells, return_index=True, return_inverse=True)
    disagrees = chances.chance != chances.chance[first][same_cell]
    if disagrees.any():
        later = disagrees.argmax()
        earlier_place = table.place(rows[first[same_cell[later]]])
        cause = f"this row disagrees with {earlier_place} on the chance of one arm in one round"
        raise table.error(rows[later], cause)

    pulled = np.isin(cells, cells_of(history.pulls, history))
    # The pulls of the last rounds may be still to come.
    is_decided = times_of(chances, history) <= times_of(history.pulls, history).max(initial=-1)
    is_impossible = contradicts(chances.chance, pulled) & is_decided
    if is_propensity:
        is_impossible = (chances.chance == 0) | (is_barred[rows] & pulled)
    if is_impossible.any():
        entry = is_impossible.argmax()
        done = "pulled" if pulled[entry] else "not pulled"
        cause = f"{column.name!r} is {chances.chance[entry]:g}, but the arm was {done}"
        if layout.eligible is not None and is_barred[rows[entry]]:
            cause = f"{table.header[layout.eligible]!r} says no, but the arm was pulled"
        raise table.error(rows[entry], cause)
    return chances.take(first[is_decided[first] | (chances.chance[first] < 1)])


def probabilities_in(column: Column) -> Float[np.ndarray, " row"]:
    by_text = []
    for text in column.texts:
        number = float(plain_number(text.casefold().removesuffix("%").strip()) or "nan")
        probability = number / 100 if text.endswith("%") else number
        if not (0 <= probability <= 1 or is_blank(text)):
            raise column.error(text, "is not a chance: write a number from 0 to 1, or nothing")
        by_text.append(probability)
    return column.per_cell(by_text, float)
