"""`read_log`: from a user's table to a `History`.

A cell is one place for a reward: a row in long form, or a row and an arm in wide form. An entry
is a cell that holds a reading or a pull.
"""

from collections.abc import Collection, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Int

from ...base.checks import as_choice, as_optional_count
from ...model.actions import as_action_names
from ...model.chances import require_one_kind_of_chance
from ...model.history import ENTRIES, History, Pulls, from_pulls, set_propensities
from ..cells.actions import Actions, looks_like_actions, read_actions
from ..cells.headers import is_long_header
from ..cells.names import arm_column, name_arms, note_near_misses, note_spoilt, with_new_names
from ..cells.rewards import MISSING, RewardLabels, StateLabels, read_rewards
from ..files.sources import Source, read_table
from ..files.tables import HEADER, Column, Table, as_texts
from ..layout.content import question_row_counter
from ..layout.forms import find_layout, question_missing_action, require_names
from ..layout.margins import without_remarks, without_tags, without_totals
from ..layout.roles import Hints, Layout, action_column, column_of_its_own
from ..layout.transposed import is_transposed, to_long_form
from ..notes import by_importance
from ..time.dates import DATE_ORDERS
from ..time.episodes import place_in_episodes
from ..time.parts import read_time
from ..time.rounds import Rounds
from . import report
from .chances import NO_ARM, read_chances
from .contact_file import with_contacts
from .lots import with_lots
from .repeats import Entries, how_to_tell_apart, merge_repeats
from .timing import TIMINGS, with_readings_a_round_later

MOST_ARMS = 1_000_000

Labels: TypeAlias = str | float | Collection[str | float]
"""What a cell may hold, or several such values."""


def read_log(
    source: Source,
    *,
    episode_length: int | None = None,
    round: str | Sequence[str] | None = None,
    arm: str | Sequence[str] | None = None,
    reward: str | None = None,
    episode: str | None = None,
    good: Labels | StateLabels | None = None,
    step: str | int | None = None,
    date_order: str | None = None,
    wide: bool = False,
    encoding: str | None = None,
    sheet: str | None = None,
    new_arms: Sequence[object] = (),
    missing: Labels | None = None,
    transposed: bool = False,
    action: str | None = None,
    pull: Labels | None = None,
    bad: Labels | None = None,
    entry: str = "stationary",
    chance: str | None = None,
    timing: str = "before",
    eligible: str | None = None,
    action_names: Sequence[object] | None = None,
    propensity: str | None = None,
    contacts: Source | None = None,
    keep: str | None = None,
    lots: Source | None = None,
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
        entry: As for `History`.
        chance: The column with the probability with which each pull was to be made. It is blank, 0
            or 1 where the pull was not randomised.
        timing: With "before", a row's reading precedes its pull. With "after", it is that pull's
            outcome, and so becomes the reading of the next round.
        eligible: A yes/no column. Where it says no, the chance of a pull was 0.
        action_names: The labels of the `action` column, to keep each as an action of its own: rest
            first, and the costliest last. Usual words such as "none" are rests too.
        propensity: In place of `chance`, the column with the probability of the action taken.
        contacts: A second table with a row for each contact: whose, when, and its `action`.
        keep: With "costliest", an arm with two actions in a round gets the later of `action_names`.
        lots: The file in which `tsrmab recommend --lottery` keeps its chances.
    """
    names_of_actions = None if action_names is None else as_action_names(action_names)
    require_one_kind_of_chance(chance, propensity, len(names_of_actions or ()))
    if names_of_actions and (action is None or pull is not None):
        raise ValueError("--cost names the labels of a column, so it needs --action, and no --pull")
    if keep is not None and not (as_choice("keep", keep, ["costliest"]) and names_of_actions):
        raise ValueError("--keep chooses between two actions, so it needs --cost")
    is_propensity = propensity is not None
    chance = propensity if is_propensity else chance
    as_choice("entry", entry, ENTRIES)
    if (chance is not None or lots is not None) and action is None and contacts is None:
        flag = "--lots" if chance is None else "--propensity" if is_propensity else "--chance"
        raise ValueError(f"{flag} is the probability of a pull, so it needs --action")
    as_choice("timing", timing, TIMINGS)
    if eligible is not None and chance is None:
        raise ValueError(
            "--eligible says where the chance of a pull was 0, so it needs --chance. To say who "
            "may be pulled now, give a roster with --available"
        )
    given_length = as_optional_count("episode_length", episode_length)
    if date_order is not None:
        as_choice("date_order", date_order, DATE_ORDERS)
    if wide and transposed:
        raise ValueError("wide means a column per arm and transposed one per round; give only one")
    by_role = {"round": round, "arm": arm, "reward": reward, "episode": episode, "action": action}
    by_role |= {"chance": chance, "eligible": eligible}
    given = {role: as_texts(names) for role, names in by_role.items()}
    if isinstance(good, StateLabels):  # From `tabular.read_log`.
        labels = RewardLabels([], [], as_texts(missing), good)
    else:
        labels = RewardLabels(as_texts(good), as_texts(bad), as_texts(missing))
    hints = Hints(given, labels, as_texts(pull))
    if hints.pull_labels and action is None:
        raise ValueError("--pull names labels of the column of actions, so it needs --action")

    # Which column is which.
    source_table = read_table(source, lambda row: is_long_header(row, given), encoding, sheet)
    table, layout = _lay_out(without_tags(source_table), hints, wide, transposed)
    if contacts is not None:
        table, layout = with_contacts(table, layout, contacts, given, encoding)

    # What each cell holds.
    rewards = _read_rewards(table, layout, labels, step, date_order)
    is_read = rewards != MISSING
    if action is not None and contacts is None:
        layout = layout._replace(action=action_column(table, layout, given))
    if layout.action is None:
        actions = Actions(taken=is_read.astype(np.int8), stated=is_read)
    else:
        actions = read_actions(table.read(layout.action), hints.pull_labels, names_of_actions)
    if chance is not None:
        layout = layout._replace(chance=column_of_its_own(table, layout, "chance", given))
    if eligible is not None:
        layout = layout._replace(eligible=column_of_its_own(table, layout, "eligible", given))
    entry_cells = np.flatnonzero((actions.taken > 0) | is_read)
    entry_rows, entry_columns = np.divmod(entry_cells, len(layout.rewards))

    # When each row was.
    arm_labels = None if layout.is_wide else arm_column(table, layout.arm)
    if not given["round"]:
        question_row_counter(table, layout)
    time_columns, rounds = _read_rounds(table, layout, arm_labels, is_read, step, date_order)
    for i in time_columns + layout.arm:
        table.read(i).require_filled(entry_rows)
    episodes = place_in_episodes(table, layout.episode, rounds.number, given_length)

    # Whose each entry is.
    if arm_labels is None:
        logged_names = table.headings(layout.rewards)
        entry_arms = entry_columns
    else:
        time_of_row = episodes.episode * episodes.length + episodes.round
        logged_names, entry_arms = name_arms(arm_labels, entry_rows, time_of_row)
    used_layout = layout._replace(time=time_columns)
    ignored = report.ignored_columns(table, used_layout)
    report.note_ignored(table, ignored, has_actions=layout.action is not None)
    note_near_misses(table, logged_names)
    note_spoilt(table, logged_names)
    report.note_unread_arms(table, logged_names, entry_arms[is_read[entry_cells]])
    names = with_new_names(logged_names, new_arms)
    if not 0 < len(names) <= MOST_ARMS:
        raise ValueError(f"{table.name} has {len(names):,} arms; it needs 1 to {MOST_ARMS:,}")

    # One event for each arm and round.
    unmerged = Pulls(
        episodes.episode[entry_rows], episodes.round[entry_rows], entry_arms, rewards[entry_cells]
    )
    entries = Entries(unmerged, actions.taken[entry_cells], actions.stated[entry_cells], entry_rows)
    advice = partial(how_to_tell_apart, table, layout, ignored)
    events, taken = merge_repeats(table, entries, names, advice, keep is not None)
    shape = (episodes.n_episodes, episodes.length, len(names))
    history = from_pulls(
        events, shape, episodes.elapsed, names, taken, entry, None, names_of_actions
    )
    as_written = history
    if timing == "after":
        history = with_readings_a_round_later(history, given_length is None, table.notes)
    if layout.chance is not None and arm_labels is not None:
        arm_of_label = np.full(len(arm_labels.texts), NO_ARM)
        arm_of_label[arm_labels.codes[entry_rows]] = entry_arms
        places = episodes.episode, episodes.round, arm_of_label[arm_labels.codes]
        known = read_chances(table, layout, *places, history, is_propensity)
        if is_propensity:
            set_propensities(history, known)
        else:
            history.chances = known
    history.n_new = len(names) - len(logged_names)
    history.calendar = rounds.calendar if layout.episode is None else None
    if lots is not None:
        history = with_lots(history, lots, table.notes)

    n_blanks = report.count_blanks(layout, rounds, is_read | actions.stated, events)
    summary = report.summary(
        table, used_layout, as_written, rounds, episodes, given_length, n_blanks
    )
    if timing == "after":
        summary += " Each reading follows its row's pull."
    history.notes = (summary, *by_importance([*rounds.notes, *table.notes]))
    return history


def _lay_out(
    with_margins: Table, hints: Hints, wide: bool, transposed: bool
) -> tuple[Table, Layout]:
    """The table in long or wide form, without totals or remarks; and its layout."""
    if len(with_margins.header) < 2:
        raise with_margins.error(
            HEADER,
            "found one column, but a log has a column of rounds and at least one more, separated "
            "by commas, semicolons or tabs",
        )
    if transposed or (not wide and is_transposed(with_margins, hints.given)):
        table, layout = to_long_form(with_margins, hints.given)
    else:
        layout = find_layout(with_margins, hints, wide)
        table = without_totals(with_margins, layout.time + layout.arm, layout.rewards)

    finest_time = table.read(layout.time[-1])
    if not any(finest_time.texts):
        raise table.error(HEADER, f"there are no rounds under {finest_time.name!r}")
    if layout.is_wide:
        layout = without_remarks(table, layout, hints.labels)
        require_names(table, layout.rewards)
    return table, layout


def _read_rewards(
    table: Table,
    layout: Layout,
    labels: RewardLabels,
    step: str | int | None,
    date_order: str | None,
) -> Int[np.ndarray, " cell"]:
    hint = "; if this log is in long form, give --arm and --reward" if layout.is_wide else ""
    try:
        return read_rewards(table.read(*layout.rewards), labels, hint)
    except ValueError:
        if layout.is_wide:
            question_missing_action(table)
        # A wrong column of rounds says more about a table than its rewards do, so its error wins.
        one_arm = np.zeros(table.n_rows, dtype=int)
        read_time(table, layout.time, one_arm, step, date_order)
        raise


def _read_rounds(
    table: Table,
    layout: Layout,
    arm_labels: Column | None,
    is_read: Bool[np.ndarray, " cell"],
    step: str | int | None,
    date_order: str | None,
) -> tuple[list[int], Rounds]:
    """The columns of the time that were used, and each row's round."""
    if arm_labels is None:
        # In wide form, a row counts as a visit to the first arm that it reads.
        first_arm_read = is_read.reshape(table.n_rows, -1).argmax(axis=1)
        return read_time(table, layout.time, first_arm_read, step, date_order)
    # Calls may have rows of their own, on any day, so then only the readings set the rhythm.
    is_event_log = layout.action is not None or any(map(looks_like_actions, table.header))
    sets_rhythm = is_read if is_event_log else None
    return read_time(table, layout.time, arm_labels.codes, step, date_order, sets_rhythm)
