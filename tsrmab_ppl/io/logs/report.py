"""Telling the user how a log was understood, and what in it was not used."""

import numpy as np
from jaxtyping import Bool, Int

from ...base.checks import counted
from ...model.history import History, Pulls, action_labels
from ..cells.actions import looks_like_actions
from ..cells.availability import flag_for, warn_if_unheeded
from ..cells.headers import span_of
from ..cells.rewards import MISSING
from ..files.tables import Table
from ..layout.roles import Layout
from ..notes import quoted
from ..time.episodes import Episodes
from ..time.rounds import Rounds


def summary(
    table: Table,
    layout: Layout,
    history: History,
    rounds: Rounds,
    episodes: Episodes,
    given_length: int | None,
    n_blanks: int,
) -> str:
    """The first note: the log's form, its extent, and what it holds."""
    length = counted(episodes.length, "round")
    if given_length is not None:
        extent = f"{counted(episodes.n_episodes, 'episode')} of {length}"
    elif layout.episode is not None:
        extent = f"{counted(episodes.n_episodes, 'episode')} of up to {length}"
    else:
        extent = f"{length} in one unbroken run"

    contents = f"{counted(history.n_pulls, 'pull')} and {counted(n_blanks, 'blank')}"
    if history.n_actions > 2:
        counts = np.bincount(history.event_actions, minlength=history.n_actions)
        by_action = [
            f"{n:,} {name!r}" for name, n in zip(action_labels(history), counts, strict=True)
        ]
        contents = f"{', '.join(by_action[1:])} and {counted(n_blanks, 'blank')}"
    if layout.action is not None:  # Otherwise the readings are the pulls.
        contents = f"{counted(len(history.readings.arm), 'reading')}, {contents}"
    return (
        f"Read {table.name} in {_form(table, layout)}: {counted(history.n_arms, 'arm')}; "
        f"{extent}, {rounds.description}; {contents}."
    )


def _form(table: Table, layout: Layout) -> str:
    time = table.listed(layout.time, " with ")
    if layout.is_wide:
        return f"wide form (rounds in {time})"
    arm = table.listed(layout.arm, " with ")
    if layout.was_transposed:
        return f"transposed form (arms in {arm}, rounds across the top)"
    roles = f"round {time}, arm {arm}, reward {table.listed(layout.rewards)}"
    if layout.action is not None:
        roles += f", action {table.header[layout.action]!r}"
    if layout.chance is not None:
        roles += f", chance {table.header[layout.chance]!r}"
    if layout.eligible is not None:
        roles += f", eligible {table.header[layout.eligible]!r}"
    return f"long form ({roles})"


def count_blanks(
    layout: Layout, rounds: Rounds, says_something: Bool[np.ndarray, " cell"], events: Pulls
) -> int:
    """The dated cells with neither a reading nor an action, and the pulls with no reading."""
    is_dated = np.repeat(rounds.number >= 0, len(layout.rewards))
    n_empty_cells = np.count_nonzero(is_dated & ~says_something)
    n_unread_pulls = np.count_nonzero(events.reward == MISSING)
    return int(n_empty_cells + n_unread_pulls)


def ignored_columns(table: Table, layout: Layout) -> list[int]:
    """The columns with no role, but for a wide log's margins, which have a note of their own."""
    unused = table.named_columns(but=layout.columns)
    if layout.is_wide:
        return [i for i in unused if span_of(table.header[i])]
    return unused


def note_ignored(table: Table, ignored: list[int], has_actions: bool) -> None:
    """List the ignored columns, and point out any that seem to matter."""
    if not ignored:
        return
    for i in ignored:
        if flag_for(table.header[i]):
            warn_if_unheeded(table.read(i))
    names = table.headings(ignored)
    note = f"Columns ignored: {quoted(names)}."
    if not has_actions:
        note += " Every row with a reward counts as a pull."
        if name := next(filter(looks_like_actions, names), None):
            table.notes.append(f"If column {name!r} says who was pulled, give --action {name!r}.")
    table.notes.append(note)


def note_unread_arms(
    table: Table, names: list[str], arm_of_reading: Int[np.ndarray, " reading"]
) -> None:
    n_readings = np.bincount(arm_of_reading, minlength=len(names))
    if unread := [names[arm] for arm in np.flatnonzero(n_readings == 0)]:
        table.notes.append(f"Arms with no reading: {quoted(unread)}.")
