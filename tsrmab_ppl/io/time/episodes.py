"""Placing a log's rounds in episodes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from ...base.labels import natural
from ..cells.names import spelling
from ..cells.values import NOT_AVAILABLE, has_digit, plain_number
from ..files.tables import Column, Table
from .rounds import read_rounds
from .stamps import LARGEST_ROUND
from .timeline import NO_TIME, RoundByRow

_MOST_PADDED_ROUNDS = 4 * LARGEST_ROUND
"""Rounds may run from minus the largest to plus it, and whole episodes can double that span."""


class Episodes(NamedTuple):
    episode: Int[np.ndarray, " row"]
    round: Int[np.ndarray, " row"]
    """Counted from the start of the row's episode."""
    n_episodes: int
    length: int
    elapsed: int
    """The rounds played so far in the last episode."""


def place_in_episodes(
    table: Table, column: int | None, rounds: RoundByRow, given_length: int | None
) -> Episodes:
    """By the episodes' `column` or their length. With neither, the log is one episode."""
    if column is None:
        length = given_length or int(rounds.max()) + 1
        episode, within = np.divmod(rounds, length)
    else:
        episode, within = _by_episode_column(table.read(column), rounds, given_length)
        longest = int(within.max()) + 1
        length = given_length or longest
        if longest > length:
            cause = f"this is round {longest:,} of its episode, past the length {length:,}"
            raise table.error(within.argmax(), cause)
    n_episodes = int(episode.max()) + 1
    if n_episodes * length > _MOST_PADDED_ROUNDS:
        raise ValueError(f"{table.name} spans over {LARGEST_ROUND:,} rounds, which is the limit")
    elapsed = int(within[episode == n_episodes - 1].max()) + 1
    return Episodes(episode, within, n_episodes, length, elapsed)


def _by_episode_column(
    as_written: Column, rounds: np.ndarray, length: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's episode and round in it. Rounds may restart in each, or run on through all."""
    dated = np.flatnonzero(rounds != NO_TIME)
    as_written.require_filled(dated)
    labels = _merge_spellings(as_written, dated)
    extents = pd.Series(rounds[dated]).groupby(labels.codes[dated]).agg(["min", "max"])
    extents = extents.sort_values("min")
    first = extents["min"].to_numpy()
    last = extents["max"].to_numpy()
    codes_in_order = list(extents.index)

    start = np.zeros(len(labels.texts), dtype=np.int64)
    rounds_run_on = (first[1:] > last[:-1]).all() and (length is None or last[-1] >= length)
    if rounds_run_on:
        start[codes_in_order] = _episode_starts(first, last, length)
    else:
        codes_in_order = _order_by_label(labels, dated, codes_in_order)
    episode_of_code = np.zeros(len(labels.texts), dtype=np.int64)
    episode_of_code[codes_in_order] = np.arange(len(codes_in_order))
    episode = np.where(rounds != NO_TIME, episode_of_code[labels.codes], NO_TIME)
    return episode, rounds - start[labels.codes]


def _episode_starts(first: np.ndarray, last: np.ndarray, length: int | None) -> np.ndarray:
    """Multiples of `length` if each episode has such a block to itself; else each `first` round."""
    if length is None:
        return first
    block = first // length
    if (block == last // length).all() and np.diff(block).all():
        return block * length
    return first


def _order_by_label(labels: Column, rows: np.ndarray, codes: list[int]) -> list[int]:
    """The order of episodes whose rounds restart, and so cannot give it."""
    try:
        time = read_rounds(labels, np.zeros_like(labels.codes), None, None).number
    except ValueError:  # The labels are neither numbers nor dates.
        if all(has_digit(labels.texts[code]) for code in codes):
            order = sorted(codes, key=lambda code: natural(labels.texts[code]))
        else:
            order = list(pd.unique(labels.codes[rows]))
        labels.table.notes.append(f"The latest episode is taken to be {labels.texts[order[-1]]!r}.")
        return order
    return list(pd.Series(time[rows]).groupby(labels.codes[rows]).min().sort_values().index)


def _merge_spellings(labels: Column, rows: np.ndarray) -> Column:
    """One code for all spellings of a label. A stray label must not become an episode."""
    spellings = [spelling(text) for text in labels.texts]
    numbers = [plain_number(spelt) for spelt in spellings]
    used_codes = np.unique(labels.codes[rows])
    is_numbered = any(numbers[code] for code in used_codes)
    for code in used_codes:
        if is_numbered and not numbers[code]:
            raise labels.error(labels.texts[code], "is not a number, unlike other episodes")
        if spellings[code] in NOT_AVAILABLE:
            raise labels.error(labels.texts[code], "does not say which episode this row is in")
    keys = [number or spelt for number, spelt in zip(numbers, spellings, strict=True)]
    _, first_codes, new_code = np.unique(keys, return_index=True, return_inverse=True)
    texts = [labels.texts[code] for code in first_codes]
    return Column(labels.table, labels.columns, new_code[labels.codes], texts)
