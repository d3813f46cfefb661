"""`read_log`: from a user's table to a `History`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..model.arrays import Array
from ..model.checks import as_choice, as_optional_count, counted, some
from ..model.history import History, Pulls, from_pulls, order_of
from .actions import looks_like_actions, read_actions
from .dates import DATE_ORDERS
from .episodes import place_in_episodes
from .headers import is_long_header
from .layout import Layout, columns_for, find_layout, require_names
from .margins import without_remarks, without_totals
from .names import arm_column, name_arms, note_near_misses, with_new_arms
from .parts import read_time, span_of
from .rewards import MISSING, Labels, read_rewards
from .sources import read_table
from .tables import Table, as_text
from .transposed import is_transposed, to_long_form

MOST_ARMS = 1_000_000


def read_log(
    source: Any,
    *,
    episode_length: int | None = None,
    round: str | Sequence[str] | None = None,
    arm: str | Sequence[str] | None = None,
    reward: str | None = None,
    episode: str | None = None,
    good: Any = None,
    step: str | int | None = None,
    date_order: str | None = None,
    wide: bool = False,
    encoding: str | None = None,
    sheet: str | None = None,
    new_arms: Sequence[Any] = (),
    missing: Any = None,
    transposed: bool = False,
    action: str | None = None,
) -> History:
    """Read a log in long form (round, arm, reward) or wide form (round, then a column per arm).

    The result's `notes` say how the log was understood. Anything ambiguous or wrong is a
    `ValueError` that names the file, the line and the cause.

    Args:
        source: A CSV, TSV, xlsx or Parquet file, or a DataFrame.
        episode_length: The rounds between resets. With neither this nor an episode column, the
            log is one unbroken run.
        round, arm, reward, episode: The names of those columns, if they are not usual ones. Several
            columns may give the round or the arm together, as a list or as "centre,id".
        good: The label of the good state, if rewards are not 0/1, true/false or yes/no.
        step: The length of a round: a number, or for dates a span such as "week" or "6 hours".
        date_order: "dmy", "mdy" or "ymd", for dates that could be read in two ways.
        wide: Read one column per arm, even if an arm is named like a column of the long form.
        encoding: The encoding of a text file that is not Unicode or Windows-1252.
        sheet: The sheet of a workbook that has several tables.
        new_arms: Arms to add that the log has not seen.
        missing: A reward, or a list of them, that stands for "unknown", such as -1.
        transposed: Read one row per arm and one column per round.
        action: In long form, the column that says whether the arm was pulled. Without it, every
            reading counts as a pull.
    """
    length = as_optional_count("episode_length", episode_length)
    if date_order is not None:
        as_choice("date_order", date_order, DATE_ORDERS)
    if wide and transposed:
        raise ValueError("wide means a column per arm and transposed one per round; give only one")
    named = {"round": round, "arm": arm, "reward": reward, "episode": episode, "action": action}
    given = {role: _texts(names) for role, names in named.items()}
    labels = Labels(None if good is None else as_text(good), _texts(missing))
    table = read_table(source, lambda row: is_long_header(row, given), encoding, sheet)
    if len(table.header) < 2:
        raise table.error(
            -1,
            "found one column, but a log has a column of rounds and at least one more, separated "
            "by commas, semicolons or tabs",
        )
    if transposed := transposed or (not wide and is_transposed(table, given)):
        table, layout = to_long_form(table, given)
    else:
        layout = find_layout(table, given, wide)
        table = without_totals(table, layout.time, layout.arm, layout.rewards)
    if not any(table.read(layout.time[-1]).texts):
        raise table.error(-1, f"there are no rounds under {table.header[layout.time[-1]]!r}")
    if not layout.arm:
        layout = without_remarks(table, layout, labels)
        require_names(table, layout.rewards)

    hint = "" if layout.arm else "; if this log is in long form, give --arm and --reward"
    try:
        rewards = read_rewards(table.read(*layout.rewards), labels, hint)
    except ValueError:  # A wrong column of rounds says more about a table than its rewards do.
        read_time(table, layout.time, np.zeros(len(table.cells), int), step, date_order)
        raise
    acting = columns_for(table, "action", given) if action is not None else []
    if acting and (
        transposed or not layout.arm or acting[0] in (*layout.time, *layout.arm, *layout.rewards)
    ):
        raise table.error(-1, "--action needs a log in long form, with a column of its own for it")
    acted = read_actions(table.read(*acting)) if acting else rewards != MISSING
    cell = np.flatnonzero(acted | (rewards != MISSING))
    row, arms = np.divmod(cell, len(layout.rewards))
    column = arm_column(table, layout.arm) if layout.arm else None
    # In wide form, a row counts as a visit to the first arm that it reads.
    who = column.codes if column else (rewards != MISSING).reshape(len(table.cells), -1).argmax(1)
    time, rounds = read_time(table, layout.time, who, step, date_order)
    for i in time + layout.arm:
        table.read(i).require_filled(row)
    episodes, within, shape, elapsed = place_in_episodes(
        table, layout.episode, rounds.number, length
    )

    roles = {"round": time, "arm": layout.arm, "reward": layout.rewards} | (
        {"action": acting} if acting else {}
    )
    used = {*time, *layout.arm, *layout.rewards, *acting, layout.episode}
    ignored = [i for i, name in enumerate(table.header) if name and i not in used]
    if column:
        names, arms = name_arms(column, row, episodes * shape[1] + within)
        form = f"long form ({', '.join(f'{r} {_listed(table, i)}' for r, i in roles.items())})"
        if transposed:
            form = f"transposed form (arms in {_listed(table, layout.arm)}, rounds across the top)"
    else:
        names = [table.header[i] for i in layout.rewards]
        form = f"wide form (rounds in {_listed(table, time)})"
        ignored = [i for i in ignored if span_of(table.header[i])]
    if ignored:
        table.notes.append(
            f"Columns ignored: {some([repr(table.header[i]) for i in ignored])}."
            + " Every row with a reward counts as a pull." * (not acting)
        )
    for name in [
        table.header[i] for i in ignored if not acting and looks_like_actions(table.header[i])
    ][:1]:
        table.notes.append(f"If column {name!r} says who was pulled, give --action {name!r}.")
    note_near_misses(table, names)
    readings = np.bincount(arms, rewards[cell] != MISSING, minlength=len(names))
    if idle := [repr(names[k]) for k in np.flatnonzero(readings == 0)]:
        table.notes.append(f"Arms with no reading: {some(idle)}.")
    logged, names = len(names), with_new_arms(names, new_arms)
    if not 0 < len(names) <= MOST_ARMS:
        raise ValueError(f"{table.name} has {len(names):,} arms; it needs 1 to {MOST_ARMS:,}")

    pulls = Pulls(episodes[row], within[row], arms, rewards[cell])
    pulls, acted = _without_repeats(table, pulls, acted[cell], row, names, layout, ignored)
    history = from_pulls(pulls, (*shape, len(names)), elapsed, names, acted)
    blanks = int((rounds.number >= 0).sum()) * len(layout.rewards) - int((rewards != MISSING).sum())
    counts = f"{counted(len(history.readings.arm), 'reading')}, " * bool(acting)
    each = counted(shape[1], "round")
    extent = f"{counted(shape[0], 'episode')} of {'' if length else 'up to '}{each}"
    if layout.episode is None and length is None:
        extent = f"{each} in one unbroken run"
    understood = (
        f"Read {table.name} in {form}: {counted(len(names), 'arm')}; {extent}, "
        f"{rounds.description}; {counts}"
        f"{counted(history.n_pulls, 'pull')} and {counted(blanks, 'blank')}."
    )
    history.notes = (understood, *rounds.notes, *table.notes)
    history.n_new = len(names) - logged
    history.calendar = rounds.calendar if layout.episode is None else None
    return history


def _texts(values: Any) -> list[str]:
    several = isinstance(values, list | tuple | set | np.ndarray)
    return [as_text(value) for value in (values if several else [values]) if value is not None]


def _listed(table: Table, columns: list[int]) -> str:
    return " with ".join(repr(table.header[i]) for i in columns)


def _remedy(table: Table, layout: Layout, ignored: list[int], rows: Array) -> str:
    """What could tell apart two rows that now share an arm and a round."""

    def differ(i: int) -> bool:
        return len({as_text(value) for value in table.cells[i].iloc[rows]}) > 1

    if any(map(differ, layout.time)):
        return " Their times differ; if they are two rounds, give a shorter --step."
    for i in filter(differ, ignored):
        role, columns = ("round", layout.time) if span_of(table.header[i]) else ("arm", layout.arm)
        both = ",".join(table.header[k] for k in sorted([i, *columns]))
        return f" If {table.header[i]!r} tells them apart, give --{role} {both}."
    return " Is it an hour that a clock change repeats?" * (
        ":" in as_text(table.cells[layout.time[-1]].iloc[rows[0]])
    )


def _without_repeats(
    table: Table,
    pulls: Pulls,
    acted: Array,
    row: Array,
    names: list[str],
    layout: Layout,
    ignored: list[int],
) -> tuple[Pulls, Array]:
    order = order_of(pulls)
    pulls, acted, row = pulls.take(order), acted[order], row[order]
    again = np.flatnonzero(np.all([np.diff(column) == 0 for column in pulls[:3]], axis=0)) + 1
    differ = pulls.reward[again] != pulls.reward[again - 1]
    if len(clashes := again[differ | (acted[again] != acted[again - 1])]):
        i = clashes[row[clashes].argmin()]
        raise table.error(
            row[i],
            f"this row disagrees with {table.place(row[i - 1])} on the "
            f"{'reward' if i in again[differ] else 'action'} of arm "
            f"{names[pulls.arm[i]]!r} in the same round."
            + _remedy(table, layout, ignored, row[[i - 1, i]]),
        )
    if len(again):
        i = again[row[again].argmin()]
        table.notes.append(
            f"Repeated pulls were counted once: {len(again):,}, the first on "
            f"{table.place(row[i])}.{_remedy(table, layout, ignored, row[[i - 1, i]])}"
        )
    return Pulls(*(np.delete(column, again) for column in pulls)), np.delete(acted, again)
