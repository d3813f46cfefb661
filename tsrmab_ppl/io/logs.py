"""`read_log`: from a user's table to a `History`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..model.arrays import Array
from ..model.checks import as_choice, as_optional_count, counted, some
from ..model.history import History, Pulls, from_pulls
from .dates import DATE_ORDERS
from .episodes import place_in_episodes
from .layout import find_layout, is_long_header
from .names import name_arms, with_new_arms
from .rewards import MISSING, read_rewards
from .rounds import read_rounds
from .sources import read_table
from .tables import Table, as_text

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
    times.require_filled(row)
    episodes, within, shape, elapsed = place_in_episodes(
        table, layout.episode, rounds.number, length
    )

    if layout.arm is None:
        names = [table.header[i] for i in layout.rewards]
        form = f"wide form (rounds in {table.header[layout.round]!r})"
    else:
        column = table.read(layout.arm)
        column.require_filled(row)
        names, arms = name_arms(column, row, episodes * shape[1] + within)
        roles = {"round": layout.round, "arm": layout.arm, "reward": layout.rewards[0]}
        form = f"long form ({', '.join(f'{r} {table.header[i]!r}' for r, i in roles.items())})"
        used = (*roles.values(), layout.episode)
        if ignored := [repr(name) for i, name in enumerate(table.header) if name and i not in used]:
            table.notes.append(
                f"Columns ignored: {some(ignored)}. Every row with a reward counts as a pull."
            )
    readings = np.bincount(arms, minlength=len(names))
    if idle := [repr(names[k]) for k in np.flatnonzero(readings == 0)]:
        table.notes.append(f"Arms with no reading: {some(idle)}.")
    names = with_new_arms(names, new_arms)
    if not 0 < len(names) <= MOST_ARMS:
        raise ValueError(f"{table.name} has {len(names):,} arms; it needs 1 to {MOST_ARMS:,}")

    pulls = _without_repeats(
        table, Pulls(episodes[row], within[row], arms, rewards[cell]), row, names
    )
    history = from_pulls(pulls, (*shape, len(names)), elapsed, names)
    blanks = int((rounds.number >= 0).sum()) * len(layout.rewards) - len(cell)
    each = counted(shape[1], "round")
    extent = f"{counted(shape[0], 'episode')} of {'' if length else 'up to '}{each}"
    if layout.episode is None and length is None:
        extent = f"{each} in one unbroken run"
    understood = (
        f"Read {table.name} in {form}: {counted(len(names), 'arm')}; {extent}, "
        f"{rounds.description}; {counted(history.n_pulls, 'pull')} and {counted(blanks, 'blank')}."
    )
    history.notes = (understood, *rounds.notes, *table.notes)
    return history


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
