"""Telling long form from wide, and finding the columns of each."""

import re
import shlex
from collections import Counter

from ..cells.actions import looks_like_actions
from ..cells.headers import Given, candidates, plain_name, span_of, split_lists
from ..cells.values import has_digit, plain_number, plain_value
from ..files.tables import HEADER, Table
from ..time.dates import is_date
from ..time.parts import find_parts
from .content import choose_arm, choose_reward
from .roles import Hints, Layout, columns_for, episode_column

_N_STATES = 2
"""A column with more distinct values than this does not hold rewards."""
_LONGEST_REWARD = 5
"""In characters. A longer text with a digit is a date or a large number."""
_ARMS_TO_COMPARE = 3
_ARMS_TO_SEARCH = 20
"""A missing header shows in the first few columns, and a wide log may have very many."""
_STARTS_AS_NUMBER = re.compile(r"-?\d")
_LETTER_BUT_T = re.compile(r"[^\W\dT]")  # A T is part of timestamps such as 2026-03-02T09:30


def find_layout(table: Table, hints: Hints, wide: bool) -> Layout:
    """The layout of a log that has its rounds down the side. `wide` rules out long form."""
    episode = episode_column(table, hints.given)
    columns = [i for i in range(len(table.header)) if i != episode]
    if not wide and _is_long(table, hints.given, columns):
        return _long_layout(table, hints, episode, columns)
    return _wide_layout(table, hints.given, episode, columns)


def _is_long(table: Table, given: Given, columns: list[int]) -> bool:
    names_arm = bool(given["arm"] or candidates(table.header, "arm", given))
    names_reward = bool(given["reward"] or candidates(table.header, "reward", given))
    if names_arm and names_reward:
        return True
    # With one such name and only two columns, it is the name of a wide log's single arm.
    n_named = sum(bool(name) for name in table.headings(columns))
    return (names_arm or names_reward) and n_named > 2


def _long_layout(table: Table, hints: Hints, episode: int | None, columns: list[int]) -> Layout:
    given = hints.given

    def chosen_or_named(role: str, chosen: int | None) -> list[int]:
        if chosen is None:
            return columns_for(table, role, given, required=True)
        return [chosen]

    arm = chosen_or_named("arm", None if given["arm"] else choose_arm(table, hints))
    reward = chosen_or_named(
        "reward", None if given["reward"] else choose_reward(table, hints, arm)
    )
    time = _time_columns(table, given, [i for i in columns if i not in arm + reward])
    with_a_role = [*time, *arm, *reward, episode]
    if len(set(with_a_role)) < len(with_a_role):
        raise table.error(HEADER, "the round, arm, reward and episode must be different columns")
    return Layout(time, episode, arm, reward)


def _wide_layout(table: Table, given: Given, episode: int | None, all_columns: list[int]) -> Layout:
    header = table.header
    columns = [i for i in all_columns if header[i] or any(table.read(i).texts)]
    if not given["round"]:
        while len(columns) > 2 and _is_row_number(table, given, columns[0], columns[1]):
            columns.pop(0)

    # An arm may be called "day" or "second", and its rewards tell it from a part of the time.
    time_parts = [i for i in columns if span_of(header[i]) and not _holds_rewards(table, i)]
    if columns and _first_holds_rounds(table, given, columns[0]):
        other_parts = [i for i in time_parts if i != columns[0]]
        time = find_parts(table, columns[0], other_parts, is_named=False)
    else:
        time = _time_columns(table, given, time_parts)

    # A column with no heading is an index if it stands before the rounds.
    arms = [i for i in columns if i not in time + time_parts and (header[i] or i > time[0])]
    if not arms:
        raise table.error(HEADER, "there is a column of rounds but none for an arm")
    if _header_holds_data(table, time[0], arms):
        cause = "this row holds data; add a header above it that names the columns"
        raise table.error(HEADER, cause)
    return Layout(time, episode, arm=[], rewards=arms)


def _first_holds_rounds(table: Table, given: Given, first: int) -> bool:
    """In wide form it does, unless another is named as the round and this could hold rewards."""
    if given["round"]:
        return False
    return not candidates(table.header, "round", given) or _holds_times(table, first)


def _time_columns(table: Table, given: Given, free_columns: list[int]) -> list[int]:
    """Columns that could each be the round are fine if they make one time together."""
    if len(split_lists(table.header, given["round"])) > 1:
        return columns_for(table, "round", given)
    named_as_round = candidates(table.header, "round", given)
    if named_as_round or given["round"]:
        to_try = named_as_round
    else:
        to_try = [i for i in reversed(free_columns) if span_of(table.header[i])]
    for round_ in to_try:
        others = [i for i in free_columns if i != round_]
        parts = find_parts(table, round_, others, is_named=bool(given["round"]))
        if set(parts).issuperset(named_as_round):
            return parts
    return columns_for(table, "round", given, required=True)


def _holds_rewards(table: Table, column: int) -> bool:
    """Whether a column holds only 0 and 1, or only two words."""
    labels = {plain_value(text) for text in table.read(column).texts} - {""}
    if labels <= {"0", "1"}:
        return True
    return len(labels) <= _N_STATES and not any(map(has_digit, labels))


def _holds_times(table: Table, column: int) -> bool:
    """Whether a column holds numbers or dates that cannot all be rewards."""
    texts = [text for text in table.read(column).texts if has_digit(text)]
    return len(texts) > _N_STATES or any(len(text) > _LONGEST_REWARD for text in texts)


def _is_row_number(table: Table, given: Given, column: int, following: int) -> bool:
    """Whether a column is an index that a program wrote before the real column of rounds."""
    if plain_name(table.header[column]) not in ("", "index"):
        return False
    if candidates([table.header[following]], "round", given):
        return True
    is_mostly_distinct = len(table.read(following).filled_texts()) > table.n_rows / 2
    return _holds_times(table, following) and is_mostly_distinct


def _header_holds_data(table: Table, round_: int, arms: list[int]) -> bool:
    """Whether the first row of a wide log looks like the rows below it."""

    def runs_on_below(column: int) -> bool:
        heading = table.header[column]
        below = next(filter(None, table.read(column).texts), "")
        if plain_number(heading) and plain_number(below):
            # Arms may be numbered, so numbers count only in the column of rounds.
            return column == round_ and float(plain_number(heading)) <= float(plain_number(below))
        return is_date(heading) and is_date(below)

    if any(map(runs_on_below, [round_, *arms[:_ARMS_TO_COMPARE]])):
        return True
    corner = table.header[round_]
    if not _STARTS_AS_NUMBER.match(corner) or _LETTER_BUT_T.search(corner):
        return False
    names_are_rewards = all(plain_value(name) in ("0", "1", "") for name in table.headings(arms))
    name_recurs_below = any(
        table.header[i] in table.read(i).texts for i in arms[:_ARMS_TO_SEARCH] if table.header[i]
    )
    could_be_arm_and_reward = len(arms) == 2  # A row of a long log.
    return names_are_rewards or name_recurs_below or could_be_arm_and_reward


def require_names(table: Table, arms: list[int]) -> None:
    """In wide form, each arm's column needs a name of its own."""
    names = table.headings(arms)
    if "" in names:
        position = arms[names.index("")]
        column = table.read(position)
        cause = f"stands in column number {position + 1}, which has no name in the header"
        raise column.error(column.filled_texts()[0], cause)
    commonest, n_columns = Counter(names).most_common(1)[0]
    if n_columns > 1:
        raise table.error(HEADER, f"{n_columns} columns are named {commonest!r}")


def question_missing_action(table: Table) -> None:
    """For a table that fails as a wide log. A programme's log is known as long by its actions."""
    for name in filter(looks_like_actions, table.header):
        given = {"action": [name], "arm": [], "reward": []}
        if candidates(table.header, "arm", given) and candidates(table.header, "reward", given):
            raise table.error(
                HEADER,
                f"this seems to be a log of calls, with a row for each member and round; give "
                f"--action {shlex.quote(name)}, or else --arm and --reward",
            )
