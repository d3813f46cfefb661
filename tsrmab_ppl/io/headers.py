"""What the names of columns stand for."""

import re

# For each role: its own name, usual names, and names that count only when no other is there.
_NAMES = {
    "round": (
        "round",
        "date time timestamp datetime t step timestep slot timeslot period",
        "day week month quarter year hour index",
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
# These count only in a roster or a log with actions. Elsewhere they may be the names of arms.
_IN_PROGRAMMES = {"arm": "member client person mother", "reward": "engaged engagement listened"}

Given = dict[str, list[str]]
"""The columns that the user named for each role."""


def plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def named(header: list[str], name: str) -> list[int]:
    exact = [i for i, cell in enumerate(header) if cell == name.strip()]
    return exact or [i for i, cell in enumerate(header) if plain(cell) == plain(name)]


def split(header: list[str], names: list[str]) -> list[str]:
    """`names`, with each list such as "year,week" taken apart unless a column is called that."""
    return [part for name in names for part in ([name] if name in header else name.split(","))]


def candidates(header: list[str], role: str, given: Given) -> list[int]:
    """The columns that the user named for a role, or else those with its most usual name."""
    if given[role]:
        return [i for name in split(header, given[role]) for i in named(header, name)]
    taken = {plain(name) for names in given.values() for name in split(header, names)}
    cells = ["" if plain(cell) in taken else plain(cell) for cell in header]
    stems = [re.sub(r"(?<=..)(id|name|number|no|s)$", "", cell) for cell in cells]
    more = _IN_PROGRAMMES.get(role, "") if "action" not in given or given["action"] else ""
    for tier in map(str.split, (*_NAMES[role], more)):
        for words in (cells, stems):
            if found := [i for i, word in enumerate(words) if word in tier]:
                return found
    return []


def is_long_header(header: list[str], given: Given) -> bool:
    return all(candidates(header, role, given) for role in ("round", "arm", "reward"))
