"""The roles that a log's columns play, and finding the column for a role by its name."""

from collections.abc import Sequence
from typing import NamedTuple

from ..cells.headers import Given, candidates, columns_named, split_lists
from ..cells.rewards import RewardLabels
from ..files.tables import HEADER, Table
from ..notes import LONG_LIST

_JOINT_ROLES = ("round", "arm")
"""Several columns may play these together, such as a year and a week, or a centre and an id."""


class Hints(NamedTuple):
    """What the user said of the log."""

    given: Given
    labels: RewardLabels
    pull_labels: Sequence[str]


class Layout(NamedTuple):
    """The positions of the columns that play each role."""

    time: list[int]
    """The columns that together give the round, longest span first."""
    episode: int | None
    arm: list[int]
    """The columns that together name the arm; none in wide form."""
    rewards: list[int]
    """One column, or in wide form one for each arm."""
    action: int | None = None
    was_transposed: bool = False
    chance: int | None = None
    eligible: int | None = None

    @property
    def is_wide(self) -> bool:
        return not self.arm

    @property
    def columns(self) -> list[int]:
        """All that have a role."""
        optional = self.action, self.episode, self.chance, self.eligible
        return [*self.time, *self.arm, *self.rewards, *(i for i in optional if i is not None)]


def columns_for(table: Table, role: str, given: Given, required: bool = False) -> list[int]:
    """The one column with a role, or the several that the user named."""
    headings = ", ".join(repr(name) for name in table.header[:LONG_LIST] if name)
    given_names = split_lists(table.header, given[role])
    for name in given_names:
        if not columns_named(table.header, name):
            raise table.error(HEADER, f"there is no column {name!r}; the columns are {headings}")

    columns = candidates(table.header, role, given)
    most_columns = max(len(given_names), 1) if role in _JOINT_ROLES else 1
    if len(columns) > most_columns:
        raise ambiguity(table, role, columns)
    if required and not columns:
        flag = f"--{role}"
        if role == "reward":
            flag += " (for a measurement, add a threshold such as --good '>=30')"
        raise table.error(
            HEADER,
            f"none of the columns {headings} is known as the {role}; name it with {flag}, or give "
            "--wide if there is one column per arm, or --transposed if there is one per round",
        )
    return columns


def episode_column(table: Table, given: Given) -> int | None:
    columns = columns_for(table, "episode", given)
    return columns[0] if columns else None


def action_column(table: Table, layout: Layout, given: Given) -> int:
    """The column that the user named as the action."""
    column = columns_for(table, "action", given)[0]
    has_other_role = column in (*layout.time, *layout.arm, *layout.rewards)
    if layout.was_transposed or layout.is_wide or has_other_role:
        cause = "--action needs a log in long form, with a column of its own for it"
        raise table.error(HEADER, cause)
    return column


def column_of_its_own(table: Table, layout: Layout, role: str, given: Given) -> int:
    """The column that the user named for a role that no name suggests, such as the chance."""
    column = columns_for(table, role, given)[0]
    if column in layout.columns:
        raise table.error(HEADER, f"column {table.header[column]!r} has another role than --{role}")
    return column


def ambiguity(table: Table, role: str, columns: Sequence[int], detail: str = "") -> ValueError:
    """The error that asks the user which of `columns` plays a role."""
    cause = (
        f"columns {table.listed(columns)} could each be the {role}{detail}; choose with --{role}"
    )
    if role in _JOINT_ROLES:
        cause += f", or give --{role} {','.join(table.headings(columns))} if they go together"
    return table.error(HEADER, cause)
