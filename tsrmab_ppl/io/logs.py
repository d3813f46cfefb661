"""`read_log`: from a user's table to a `History`."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..model.arrays import Array
from ..model.checks import as_choice, as_optional_count, some
from ..model.history import History, Pulls, from_pulls
from .dates import DATE_ORDERS
from .layout import find_layout, is_long_header
from .rewards import MISSING, read_rewards
from .rounds import LARGEST_ROUND, read_rounds
from .sources import read_table
from .tables import Column, Table, as_text

MOST_ARMS = 1_000_000


def read_log(
    source: Any,
    *,
    episode_length: int | None = None,
    round: str | None = None,
    arm: str | None = None,
    reward: str | None = None,
    episode: str | None = None,
    good: Any = None,
    step: str | int | None = None,
    date_order: str | None = None,
    wide: bool = False,
    encoding: str | None = None,
    sheet: str | None = None,
    new_arms: Sequence[Any] = (),
) -> History:
    """Read a log in long form (round, arm, reward) or wide form (round, then a column per arm).

    The result's `notes` say how the log was understood. Anything ambiguous or wrong is a
    `ValueError` that names the file, the line and the cause.

    Args:
        source: A CSV, TSV, xlsx or Parquet file, or a DataFrame.
        episode_length: The rounds between resets. With neither this nor an episode column, the
            log is one unbroken run.
        round, arm, reward, episode: The names of those columns, if they are not usual ones.
        good: The label of the good state, if rewards are not 0/1, true/false or yes/no.
        step: The length of a round: a number, or for dates a span such as "week" or "6 hours".
        date_order: "dmy", "mdy" or "ymd", for dates that could be read in two ways.
        wide: Read one column per arm, even if an arm is named like a column of the long form.
        encoding: The encoding of a text file that is not Unicode or Windows-1252.
        sheet: The sheet of a workbook that has several tables.
        new_arms: Arms to add that the log has not seen.
    """
    length = as_optional_count("episode_length", episode_length)
    if date_order is not None:
        as_choice("date_order", date_order, DATE_ORDERS)
    named = {"round": round, "arm": arm, "reward": reward, "episode": episode}
    given = {role: None if name is None else as_text(name) for role, name in named.items()}
    table = read_table(source, lambda row: is_long_header(row, given), encoding, sheet)
    layout = find_layout(table, given, wide)

    times = table.read(layout.round)
    if not any(times.texts):
        raise table.error(-1, f"there are no rounds under {table.header[layout.round]!r}")
    rounds = read_rounds(times, step, date_order)
    hint = (
        "" if layout.arm is not None else "; if this log is in long form, give --arm and --reward"
    )
    label = None if good is None else as_text(good)
    rewards = read_rewards(table.read(*layout.rewards), label, hint)
    cell = np.flatnonzero(rewards != MISSING)
    row, arms = np.divmod(cell, len(layout.rewards))
    _require_filled(table, row, times)
    episodes, within, shape, elapsed = _place(table, layout.episode, rounds.number, length)

    if layout.arm is None:
        names = [table.header[i] for i in layout.rewards]
        form = f"wide form (rounds in {table.header[layout.round]!r})"
    else:
        column = table.read(layout.arm)
        _require_filled(table, row, column)
        names, arms = _name_arms(column, row, episodes * shape[1] + within)
        roles = {"round": layout.round, "arm": layout.arm, "reward": layout.rewards[0]}
        form = f"long form ({', '.join(f'{r} {table.header[i]!r}' for r, i in roles.items())})"
    added = [new_arms] if isinstance(new_arms, str) else new_arms
    names = list(dict.fromkeys([*names, *filter(None, map(as_text, added))]))
    if not 0 < len(names) <= MOST_ARMS:
        raise ValueError(f"{table.name} has {len(names):,} arms; it needs 1 to {MOST_ARMS:,}")

    pulls = _without_repeats(
        table, Pulls(episodes[row], within[row], arms, rewards[cell]), row, names
    )
    history = from_pulls(pulls, (*shape, len(names)), elapsed, names)
    blanks = np.count_nonzero(rounds.number >= 0) * len(layout.rewards) - len(cell)
    extent = f"{shape[0]:,} episodes of {'' if length else 'up to '}{shape[1]:,} rounds"
    if layout.episode is None and length is None:
        extent = f"{shape[1]:,} rounds in one unbroken run"
    understood = (
        f"Read {table.name} in {form}: {len(names):,} arms; {extent}, {rounds.description}; "
        f"{history.n_pulls:,} pulls and {blanks:,} blanks."
    )
    history.notes = (understood, *rounds.notes, *table.notes)
    return history


def _require_filled(table: Table, rows: Array, column: Column) -> None:
    if (blank := column.blank()[rows]).any():
        name = table.header[column.columns[0]]
        raise table.error(rows[blank.argmax()], f"this row has data, but {name!r} is blank")


def _natural(name: str) -> tuple[list[Any], str]:
    """A sort key that puts site2 before site10."""
    parts = re.split(r"(\d{1,30})", name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def _place(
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
    _require_filled(column.table, dated, column)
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
        try:
            position = read_rounds(column, None, None).number
            order = list(
                pd.Series(position[dated]).groupby(column.codes[dated]).min().sort_values().index
            )
        except ValueError:  # The labels are neither numbers nor dates.
            order.sort(key=lambda code: _natural(column.texts[code]))
    rank[order] = np.arange(len(order))
    return np.where(number >= 0, rank[column.codes], -1), number - origin[column.codes]


def _name_arms(column: Column, rows: Array, time: Array) -> tuple[list[str], Array]:
    """The arms' names in natural order, and the arm of each of `rows`.

    Spellings that differ only in case or spacing are one arm, unless they share a round.
    """
    alike = defaultdict(list)
    for code, text in enumerate(column.texts):
        alike[" ".join(text.casefold().split())].append(code)
    groups = [codes for codes in alike.values() if len(codes) > 1]
    name_of, merged = list(column.texts), []
    if groups:
        mine = np.isin(column.codes, np.concatenate(groups))
        seen = pd.Series(time[mine]).groupby(column.codes[mine])
        rounds, uses = seen.unique(), seen.size()
        for codes in groups:
            together = np.concatenate([rounds[code] for code in codes])
            if len(np.unique(together)) == len(together):
                name = min((-uses[code], column.texts[code]) for code in codes)[1]
                merged.append(" = ".join(sorted(repr(column.texts[code]) for code in codes)))
                for code in codes:
                    name_of[code] = name
    if merged:
        column.table.notes.append(f"Spellings taken as one arm: {some(merged)}.")
    names = sorted(set(name_of) - {""}, key=_natural)
    return names, pd.Index(names).get_indexer(name_of)[column.codes[rows]]


def _without_repeats(table: Table, pulls: Pulls, row: Array, names: list[str]) -> Pulls:
    order = np.lexsort((pulls.round, pulls.episode, pulls.arm))
    pulls, row = Pulls(*(column[order] for column in pulls)), row[order]
    again = np.flatnonzero(np.all([np.diff(column) == 0 for column in pulls[:3]], axis=0)) + 1
    if len(clashes := again[pulls.reward[again] != pulls.reward[again - 1]]):
        i = clashes[row[clashes].argmin()]
        raise table.error(
            row[i],
            f"this row disagrees with {table.place(row[i - 1])} on the reward of arm "
            f"{names[pulls.arm[i]]!r} in the same round",
        )
    if len(again):
        table.notes.append(
            f"Repeated pulls were counted once: {len(again):,}, the first on "
            f"{table.place(row[again].min())}."
        )
    return Pulls(*(np.delete(column, again) for column in pulls))
