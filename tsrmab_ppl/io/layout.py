"""Which column of a log is which."""

import re
from collections import Counter
from typing import NamedTuple

from .rewards import plain_reward
from .tables import Table

# For each role: its own name, usual names, and names that count only when no other is there.
_NAMES = {
    "round": (
        "round",
        "date time timestamp datetime t step timestep slot timeslot period",
        "day week month year index",
    ),
    "arm": (
        "arm",
        "channel patient site station machine sensor beneficiary subject participant device",
        "unit item location user name id",
    ),
    "reward": (
        "reward",
        "outcome result observation success good adherence adherent",
        "state status value observed obs found y",
    ),
    "episode": ("episode", "ep", ""),
}

Given = dict[str, str | None]
"""The column that the user named for each role, if any."""


class Layout(NamedTuple):
    round: int
    episode: int | None
    arm: int | None
    """None in wide form."""
    rewards: list[int]


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def _candidates(header: list[str], role: str, given: Given) -> list[int]:
    if (name := given[role]) is not None:
        exact = [i for i, cell in enumerate(header) if cell == name.strip()]
        return exact or [i for i, cell in enumerate(header) if _plain(cell) == _plain(name)]
    taken = {_plain(name) for name in given.values() if name is not None}
    plain = ["" if _plain(cell) in taken else _plain(cell) for cell in header]
    stems = [re.sub(r"(?<=..)(id|name|number|no|s)$", "", cell) for cell in plain]
    for tier in map(str.split, _NAMES[role]):
        for cells in (plain, stems):
            if found := [i for i, cell in enumerate(cells) if cell in tier]:
                return found
    return []


def is_long_header(header: list[str], given: Given) -> bool:
    return all(_candidates(header, role, given) for role in ("round", "arm", "reward"))


def find_layout(table: Table, given: Given, wide: bool) -> Layout:
    header = table.header
    table.header = header = [re.sub(r"^Unnamed: \d+$", "", name) for name in header]
    listed = ", ".join(repr(name) for name in header[:12] if name)

    def find(role: str, required: bool = False) -> int | None:
        found = _candidates(header, role, given)
        if len(found) > 1:
            names = " and ".join(repr(header[i]) for i in found)
            raise table.error(-1, f"columns {names} could each be the {role}; choose with --{role}")
        if not found and given[role] is not None:
            raise table.error(-1, f"there is no column {given[role]!r}; the columns are {listed}")
        if not found and required:
            raise table.error(
                -1,
                f"none of the columns {listed} is known as the {role}; name it with --{role}, "
                "or give --wide if there is one column per arm",
            )
        return found[0] if found else None

    def has(role: str) -> bool:
        return given[role] is not None or bool(_candidates(header, role, given))

    episode = find("episode")
    named = sum(bool(name) for name in header) - (episode is not None)
    if not wide and (has("arm") or has("reward")) and (named > 2 or (has("arm") and has("reward"))):
        arm, reward, round_ = (find(role, required=True) for role in ("arm", "reward", "round"))
        assert reward is not None and round_ is not None
        if len({arm, reward, round_, episode}) < 4:
            raise table.error(-1, "the round, arm, reward and episode must be different columns")
        return Layout(round_, episode, arm, [reward])

    columns = [
        i for i in range(len(header)) if i != episode and (header[i] or _has_values(table, i))
    ]
    while (
        len(columns) > 2 and given["round"] is None and _is_row_number(table, given, *columns[:2])
    ):
        columns.pop(0)
    known = _candidates(header, "round", given)
    first_is_round = (
        given["round"] is None and columns and (not known or _counts_up(table, columns[0]))
    )
    round_ = columns[0] if first_is_round else find("round", required=True)
    assert round_ is not None
    arms = [i for i in columns if i != round_ and (header[i] or i > round_)]
    _check_arms(table, round_, arms)
    return Layout(round_, episode, None, arms)


def _has_values(table: Table, column: int) -> bool:
    return any(table.read(column).texts)


def _counts_up(table: Table, column: int) -> bool:
    """Whether a column holds numbers or dates that cannot all be rewards."""
    texts = [text for text in table.read(column).texts if re.search(r"\d", text)]
    return len(texts) > 2 or any(len(text) > 5 for text in texts)


def _is_row_number(table: Table, given: Given, column: int, following: int) -> bool:
    """Whether a column is an index that a program wrote before the real column of rounds."""
    if _plain(table.header[column]) not in ("", "index"):
        return False
    if _candidates([table.header[following]], "round", given):
        return True
    texts = [text for text in table.read(following).texts if text]
    return _counts_up(table, following) and len(texts) > len(table.cells) / 2


def _check_arms(table: Table, round_: int, arms: list[int]) -> None:
    names = [table.header[i] for i in arms]
    if not names:
        raise table.error(-1, "there is a column of rounds but none for an arm")
    if re.match(r"-?\d", table.header[round_]) and not re.search(r"[^\W\dT]", table.header[round_]):
        rewards = all(plain_reward(name) in ("0", "1", "") for name in names)
        if rewards or len(names) == 2:
            raise table.error(
                -1, "this row holds data; add a header above it that names the columns"
            )
    if "" in names:
        column = table.read(arms[names.index("")])
        cause = f"stands in column number {column.columns[0] + 1}, which has no name in the header"
        raise column.error(next(text for text in column.texts if text), cause)
    name, times = Counter(names).most_common(1)[0]
    if times > 1:
        raise table.error(-1, f"{times} columns are named {name!r}")
