"""Placing a log's rounds in episodes."""

import re

import numpy as np
import pandas as pd

from ..model.arrays import Array
from ..model.labels import natural
from .names import spelling
from .rewards import NOT_AVAILABLE, plain_number
from .rounds import LARGEST_ROUND, read_rounds
from .tables import Column, Table


def place_in_episodes(
    table: Table, column: int | None, number: Array, length: int | None
) -> tuple[Array, Array, tuple[int, int], int]:
    """Each row's episode and round in it, the number of both, and the last episode's rounds."""
    dated = np.flatnonzero(number >= 0)
    if column is None:
        length = length or int(number.max()) + 1
        episode, within = np.divmod(number, length)
    else:
        episode, within = _by_episode_column(table.read(column), number, dated, length)
        if length and within.max() >= length:
            cause = f"this is round {within.max() + 1:,} of its episode, past the length {length:,}"
            raise table.error(within.argmax(), cause)
        length = length or int(within.max()) + 1
    episodes = int(episode.max()) + 1
    if episodes * length > 4 * LARGEST_ROUND:
        raise ValueError(f"{table.name} spans over {LARGEST_ROUND:,} rounds, which is the limit")
    return episode, within, (episodes, length), int(within[episode == episodes - 1].max()) + 1


def _by_episode_column(
    column: Column, number: Array, dated: Array, length: int | None
) -> tuple[Array, Array]:
    """Rounds may restart in each episode, or run on through all of them."""
    column.require_filled(dated)
    column = _merged(column, dated)
    spans = pd.Series(number[dated]).groupby(column.codes[dated]).agg(["min", "max"])
    spans = spans.sort_values("min")
    origin, rank = np.zeros((2, len(column.texts)), dtype=np.int64)
    first, last, order = spans["min"].to_numpy(), spans["max"].to_numpy(), list(spans.index)
    if (first[1:] > last[:-1]).all() and (length is None or last[-1] >= length):
        aligned = (
            length and (first // length == last // length).all() and np.diff(first // length).all()
        )
        origin[order] = first - first % length if aligned else first
    else:
        order = _by_label(column, dated, order)
    rank[order] = np.arange(len(order))
    return np.where(number >= 0, rank[column.codes], -1), number - origin[column.codes]


def _by_label(column: Column, rows: Array, codes: list[int]) -> list[int]:
    """The order of episodes whose rounds restart, and so cannot give it."""
    try:
        position = read_rounds(column, np.zeros_like(column.codes), None, None).number
    except ValueError:  # The labels are neither numbers nor dates.
        if all(re.search(r"\d", column.texts[code]) for code in codes):
            order = sorted(codes, key=lambda code: natural(column.texts[code]))
        else:
            order = list(pd.unique(column.codes[rows]))
        column.table.notes.append(f"The latest episode is taken to be {column.texts[order[-1]]!r}.")
        return order
    return list(pd.Series(position[rows]).groupby(column.codes[rows]).min().sort_values().index)


def _merged(column: Column, rows: Array) -> Column:
    """One code for all spellings of a label. A stray label must not become an episode."""
    numbers = [plain_number(spelling(text)) for text in column.texts]
    used = np.unique(column.codes[rows])
    numbered = any(numbers[code] for code in used)
    for code in used:
        if numbered and not numbers[code]:
            raise column.error(column.texts[code], "is not a number, unlike other episodes")
        if spelling(column.texts[code]) in NOT_AVAILABLE:
            raise column.error(column.texts[code], "does not say which episode this row is in")
    keys = [number or spelling(text) for number, text in zip(numbers, column.texts, strict=True)]
    _, first, merged = np.unique(keys, return_index=True, return_inverse=True)
    return Column(
        column.table, column.columns, merged[column.codes], [column.texts[i] for i in first]
    )
