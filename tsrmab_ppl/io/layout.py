"""Which column of a log is which."""

import re
from collections import Counter
from typing import NamedTuple

from .columns import Hints, choose_arm, choose_reward
from .dates import is_date
from .headers import Given, candidates, named, plain, split
from .parts import find_parts, span_of
from .rewards import plain_number, plain_reward
from .tables import Table


class Layout(NamedTuple):
    time: list[int]
    """The columns that together give the round, longest span first."""
    episode: int | None
    arm: list[int]
    """The columns that together name the arm; none in wide form."""
    rewards: list[int]


def columns_for(table: Table, role: str, given: Given, required: bool = False) -> list[int]:
    """The one column with a role, or the several that the user named."""
    header, found = table.header, candidates(table.header, role, given)
    listed, names = (
        ", ".join(repr(name) for name in header[:12] if name),
        split(header, given[role]),
    )
    if absent := [name for name in names if not named(header, name)]:
        raise table.error(-1, f"there is no column {absent[0]!r}; the columns are {listed}")
    if len(found) > (max(len(names), 1) if role in ("round", "arm") else 1):
        both = ",".join(header[i] for i in found)
        together = f", or give --{role} {both} if they go together" * (role in ("round", "arm"))
        listed = " and ".join(repr(header[i]) for i in found)
        cause = f"columns {listed} could each be the {role}; choose with --{role}{together}"
        raise table.error(-1, cause)
    if not found and required:
        flags = f"--{role}"
        if role == "reward":
            flags += " (for a measurement, add a threshold such as --good '>=30')"
        raise table.error(
            -1,
            f"none of the columns {listed} is known as the {role}; name it with {flags}, or give "
            "--wide if there is one column per arm, or --transposed if there is one per round",
        )
    return found


def find_layout(table: Table, hints: Hints, wide: bool) -> Layout:
    header, given = table.header, hints.given

    def has(role: str) -> bool:
        return bool(given[role] or candidates(header, role, given))

    episode = next(iter(columns_for(table, "episode", given)), None)
    columns = [i for i in range(len(header)) if i != episode]
    filled = sum(bool(header[i]) for i in columns)
    if (
        not wide
        and (has("arm") or has("reward"))
        and (filled > 2 or (has("arm") and has("reward")))
    ):
        chosen = None if given["arm"] else choose_arm(table, hints)
        arm = columns_for(table, "arm", given, True) if chosen is None else [chosen]
        chosen = None if given["reward"] else choose_reward(table, hints, arm)
        reward = columns_for(table, "reward", given, True) if chosen is None else [chosen]
        time = _time(table, given, [i for i in columns if i not in arm + reward])
        if len({*time, *arm, *reward, episode}) < len(time + arm) + 2:
            raise table.error(-1, "the round, arm, reward and episode must be different columns")
        return Layout(time, episode, arm, reward)

    columns = [i for i in columns if header[i] or any(table.read(i).texts)]
    while len(columns) > 2 and not given["round"] and _is_row_number(table, given, *columns[:2]):
        columns.pop(0)
    # An arm may be called "day" or "second", and its rewards tell it from a part of the time.
    parts = [i for i in columns if span_of(header[i]) and not _holds_rewards(table, i)]
    known = candidates(header, "round", given)
    if not given["round"] and columns and (not known or _counts_up(table, columns[0])):
        time = find_parts(table, columns[0], [i for i in parts if i != columns[0]], False)
    else:
        time = _time(table, given, parts)
    arms = [i for i in columns if i not in time + parts and (header[i] or i > time[0])]
    if not arms:
        raise table.error(-1, "there is a column of rounds but none for an arm")
    _require_header(table, time[0], arms)
    return Layout(time, episode, [], arms)


def _time(table: Table, given: Given, free: list[int]) -> list[int]:
    """Columns that could each be the round are fine if they make one time together."""
    found = candidates(table.header, "round", given)
    if len(split(table.header, given["round"])) > 1:
        return columns_for(table, "round", given)
    for round_ in (
        found or [i for i in free if span_of(table.header[i]) and not given["round"]][::-1]
    ):
        parts = find_parts(table, round_, [i for i in free if i != round_], bool(given["round"]))
        if set(parts) >= set(found):
            return parts
    return columns_for(table, "round", given, required=True)


def _holds_rewards(table: Table, column: int) -> bool:
    labels = {plain_reward(text) for text in table.read(column).texts} - {""}
    return labels <= {"0", "1"} or (len(labels) <= 2 and not re.search(r"\d", "".join(labels)))


def _counts_up(table: Table, column: int) -> bool:
    """Whether a column holds numbers or dates that cannot all be rewards."""
    texts = [text for text in table.read(column).texts if re.search(r"\d", text)]
    return len(texts) > 2 or any(len(text) > 5 for text in texts)


def _is_row_number(table: Table, given: Given, column: int, following: int) -> bool:
    """Whether a column is an index that a program wrote before the real column of rounds."""
    if plain(table.header[column]) not in ("", "index"):
        return False
    if candidates([table.header[following]], "round", given):
        return True
    texts = [text for text in table.read(following).texts if text]
    return _counts_up(table, following) and len(texts) > len(table.cells) / 2


def _require_header(table: Table, round_: int, arms: list[int]) -> None:
    """Refuse a first row that looks like the rows below it."""

    def continues(column: int) -> bool:
        name, below = table.header[column], next(filter(None, table.read(column).texts), "")
        if plain_number(name) and plain_number(below):
            return column == round_ and float(plain_number(name)) <= float(plain_number(below))
        return is_date(name) and is_date(below)

    corner, names = table.header[round_], [table.header[i] for i in arms]
    numeric = re.match(r"-?\d", corner) and not re.search(r"[^\W\dT]", corner)
    rewards = all(plain_reward(name) in ("0", "1", "") for name in names)
    recurs = any(table.header[i] in table.read(i).texts for i in arms[:20] if table.header[i])
    if any(map(continues, [round_, *arms[:3]])) or (
        numeric and (rewards or recurs or len(names) == 2)
    ):
        raise table.error(-1, "this row holds data; add a header above it that names the columns")


def require_names(table: Table, arms: list[int]) -> None:
    """In wide form, each arm's column needs a name of its own."""
    names = [table.header[i] for i in arms]
    if "" in names:
        column = table.read(arms[names.index("")])
        cause = f"stands in column number {column.columns[0] + 1}, which has no name in the header"
        raise column.error(next(text for text in column.texts if text), cause)
    name, times = Counter(names).most_common(1)[0]
    if times > 1:
        raise table.error(-1, f"{times} columns are named {name!r}")
