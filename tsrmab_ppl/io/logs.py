"""`read_log`: from a user's table to a `History`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..model.arrays import Array
from ..model.checks import as_choice, as_optional_count, counted, some
from ..model.history import History, Pulls, from_pulls
from .actions import Actions, looks_like_actions, read_actions
from .availability import flag_for, unheeded
from .columns import Hints
from .dates import DATE_ORDERS
from .episodes import place_in_episodes
from .headers import is_long_header
from .layout import Layout, columns_for, find_layout, require_names
from .margins import without_remarks, without_tags, without_totals
from .names import arm_column, name_arms, note_near_misses, with_new_arms
from .notes import by_importance
from .parts import read_time, span_of
from .repeats import Entries, merge_repeats
from .rewards import MISSING, RewardLabels, read_rewards
from .sources import read_table
from .tables import Table, as_text, as_texts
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
    pull: Any = None,
    bad: Any = None,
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
        good: If rewards are not 0/1, true/false or yes/no: the label of the good state, a list of
            them, or a threshold on a number, such as ">=30".
        step: The length of a round: a number, or for dates a span such as "week" or "6 hours".
        date_order: "dmy", "mdy" or "ymd", for dates that could be read in two ways.
        wide: Read one column per arm, even if an arm is named like a column of the long form.
        encoding: The encoding of a text file that is not Unicode or Windows-1252.
        sheet: The sheet of a workbook that has several tables.
        new_arms: Arms to add that the log has not seen.
        missing: A reward, or a list of them, that stands for "unknown", such as -1.
        transposed: Read one row per arm and one column per round.
        action: In long form, the column that says whether the arm was pulled. Without it, every
            reading counts as a pull. A pull may be a row of its own, on any day of its round.
        pull: The label in that column that means a pull, or a list of them. Other labels are rests.
        bad: The labels of the bad state, if it has several.
    """
    length = as_optional_count("episode_length", episode_length)
    if date_order is not None:
        as_choice("date_order", date_order, DATE_ORDERS)
    if wide and transposed:
        raise ValueError("wide means a column per arm and transposed one per round; give only one")
    named = {"round": round, "arm": arm, "reward": reward, "episode": episode, "action": action}
    given = {role: as_texts(names) for role, names in named.items()}
    labels = RewardLabels(as_texts(good), as_texts(bad), as_texts(missing))
    hints = Hints(given, labels, as_texts(pull))
    if hints.pull_labels and action is None:
        raise ValueError("--pull names labels of the column of actions, so it needs --action")
    table = read_table(source, lambda row: is_long_header(row, given), encoding, sheet)
    table = without_tags(table)
    if len(table.header) < 2:
        raise table.error(
            -1,
            "found one column, but a log has a column of rounds and at least one more, separated "
            "by commas, semicolons or tabs",
        )
    if transposed := transposed or (not wide and is_transposed(table, given)):
        table, layout = to_long_form(table, given)
    else:
        layout = find_layout(table, hints, wide)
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
    is_read = rewards != MISSING
    actions = Actions(is_read, is_read)
    if acting:
        actions = read_actions(table.read(*acting), hints.pull_labels)
    cell = np.flatnonzero(actions.pulled | is_read)
    row, arms = np.divmod(cell, len(layout.rewards))
    column = arm_column(table, layout.arm) if layout.arm else None
    # In wide form, a row counts as a visit to the first arm that it reads.
    who = column.codes if column else is_read.reshape(len(table.cells), -1).argmax(1)
    is_event_log = column and (acting or any(map(looks_like_actions, table.header)))
    sets_rhythm = is_read if is_event_log else None
    time, rounds = read_time(table, layout.time, who, step, date_order, sets_rhythm)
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
    table.notes.extend(_notes_on_ignored(table, ignored, bool(acting)))
    note_near_misses(table, names)
    readings = np.bincount(arms, is_read[cell], minlength=len(names))
    if idle := [repr(names[k]) for k in np.flatnonzero(readings == 0)]:
        table.notes.append(f"Arms with no reading: {some(idle)}.")
    logged, names = len(names), with_new_arms(names, new_arms)
    if not 0 < len(names) <= MOST_ARMS:
        raise ValueError(f"{table.name} has {len(names):,} arms; it needs 1 to {MOST_ARMS:,}")

    events = Pulls(episodes[row], within[row], arms, rewards[cell])
    entries = Entries(events, actions.pulled[cell], actions.stated[cell], row)
    events, acted = merge_repeats(table, entries, names, partial(_remedy, table, layout, ignored))
    history = from_pulls(events, (*shape, len(names)), elapsed, names, acted)
    is_blank = np.repeat(rounds.number >= 0, len(layout.rewards)) & ~is_read & ~actions.stated
    blanks = int(is_blank.sum() + np.count_nonzero(events.reward == MISSING))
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
    history.notes = (understood, *by_importance([*rounds.notes, *table.notes]))
    history.n_new = len(names) - logged
    history.calendar = rounds.calendar if layout.episode is None else None
    return history


def _notes_on_ignored(table: Table, ignored: list[int], has_actions: bool) -> list[str]:
    if not ignored:
        return []
    names = [table.header[i] for i in ignored]
    notes = [unheeded(table.read(i)) for i in ignored if flag_for(table.header[i])]
    listed = f"Columns ignored: {some([repr(name) for name in names])}."
    if not has_actions:
        listed += " Every row with a reward counts as a pull."
        if action := next(filter(looks_like_actions, names), None):
            notes.append(f"If column {action!r} says who was pulled, give --action {action!r}.")
    return [*filter(None, notes), listed]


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
