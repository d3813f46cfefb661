"""Rows of a log that share an arm and a round. They complete each other, or disagree."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Int

from ...model.history import Pulls, order_of
from ..cells.headers import span_of
from ..cells.rewards import MISSING
from ..files.tables import Table, as_text
from ..layout.roles import Layout

_TwoRows: TypeAlias = Int[np.ndarray, "2"]

_TWO_ACTIONS = (
    " An arm has one action a round. Give --keep costliest to count only that one; or write one "
    "row, with a label and a cost for the two together."
)


class Entries(NamedTuple):
    """The cells of a log that hold a reading or a pull."""

    events: Pulls
    action: Int[np.ndarray, " entry"]
    action_stated: Bool[np.ndarray, " entry"]
    row: Int[np.ndarray, " entry"]


def merge_repeats(
    table: Table,
    entries: Entries,
    names: list[str],
    advice: Callable[[_TwoRows], str],
    keeps_costliest: bool,
) -> tuple[Pulls, Int[np.ndarray, " event"]]:
    """One event for each arm and round, and its action.

    `advice` gives a sentence on what could tell two rows apart. The costliest action is the last.
    """
    order = order_of(entries.events)
    events = entries.events.take(order)
    action = entries.action[order]
    pulled = action > 0
    # Once sorted, the entries of one arm and round form a run.
    changes = [np.diff(key) != 0 for key in (events.episode, events.round, events.arm)]
    opens_run = np.ones(len(order), dtype=bool)
    opens_run[1:] = np.any(changes, axis=0)
    if opens_run.all():
        return events, action
    row = entries.row[order]
    run = opens_run.cumsum()

    def pairs_among(is_included: np.ndarray) -> Int[np.ndarray, "pair 2"]:
        """Consecutive entries of one arm and round, in the file's order."""
        included = np.flatnonzero(is_included)
        neighbours = np.column_stack([included[:-1], included[1:]])
        pairs = neighbours[np.diff(run[included]) == 0]
        return pairs[np.argsort(row[pairs[:, 1]], kind="stable")]

    def require_agreement(
        subject: str, values: np.ndarray, is_included: np.ndarray, remedy: str = ""
    ) -> None:
        pairs = pairs_among(is_included)
        clashes = pairs[values[pairs[:, 0]] != values[pairs[:, 1]]]
        if len(clashes):
            earlier, later = clashes[0]
            raise table.error(
                row[later],
                f"this row disagrees with {table.place(row[earlier])} on the {subject} of arm "
                f"{names[events.arm[later]]!r} in the same round."
                f"{remedy or advice(row[clashes[0]])}",
            )

    # Only rows with readings must agree: a call's own row overrules a "no" beside the reading.
    is_read = events.reward != MISSING
    require_agreement("reward", events.reward, is_read)
    require_agreement("action", pulled, is_read & entries.action_stated[order])
    if not keeps_costliest:
        require_agreement("action", action, pulled, _TWO_ACTIONS)

    repeats = np.unique(np.concatenate([pairs_among(is_read), pairs_among(pulled)]), axis=0)
    if len(repeats):
        first_rows = row[repeats[row[repeats[:, 1]].argmin()]]
        table.notes.append(
            f"Repeated pulls were counted once: {len(repeats):,}, the first on "
            f"{table.place(first_rows[1])}.{advice(first_rows)}"
        )
    starts = np.flatnonzero(opens_run)
    reward = np.maximum.reduceat(events.reward, starts)  # Either state is above `MISSING`.
    return events.take(starts)._replace(reward=reward), np.maximum.reduceat(action, starts)


def how_to_tell_apart(table: Table, layout: Layout, ignored: list[int], rows: _TwoRows) -> str:
    """A sentence to append on two rows that share an arm and a round; empty if none would help."""

    def differs(column: int) -> bool:
        one, other = map(as_text, table.cells[column].iloc[rows])
        return one != other

    if any(map(differs, layout.time)):
        return " Their times differ; if they are two rounds, give a shorter --step."
    telling = next(filter(differs, ignored), None)
    if telling is not None:
        name = table.header[telling]
        role, columns = ("round", layout.time) if span_of(name) else ("arm", layout.arm)
        together = ",".join(table.headings(sorted([telling, *columns])))
        return f" If {name!r} tells them apart, give --{role} {together}."
    has_time_of_day = ":" in as_text(table.cells[layout.time[-1]].iloc[rows[0]])
    if has_time_of_day:
        return " Is it an hour that a clock change repeats?"
    return ""
