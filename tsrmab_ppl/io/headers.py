"""What the names of columns stand for."""

import re
from typing import NamedTuple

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
# These make a log long only if it has actions. Elsewhere they may be the names of arms.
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


class Rank(NamedTuple):
    """How well a column's name fits a role."""

    order: int
    """The lower, the better."""
    tier: int

    @property
    def is_own_name(self) -> bool:
        return self.tier == 0

    @property
    def in_programmes(self) -> bool:
        return self.tier == 3


def ranked_candidates(header: list[str], role: str, given: Given) -> dict[int, Rank]:
    """The columns that the user named for a role, or else all with a known name, best first."""
    if given[role]:
        columns = [i for name in split(header, given[role]) for i in named(header, name)]
        return dict.fromkeys(columns, Rank(0, 0))
    taken = {plain(name) for names in given.values() for name in split(header, names)}
    cells = ["" if plain(cell) in taken else plain(cell) for cell in header]
    stems = [re.sub(r"(?<=..)(id|name|number|no|s)$", "", cell) for cell in cells]
    ranks: dict[int, Rank] = {}
    for tier, names in enumerate((*_NAMES[role], _IN_PROGRAMMES.get(role, ""))):
        for is_stem, words in enumerate((cells, stems)):
            for i, word in enumerate(words):
                if word in names.split():
                    ranks.setdefault(i, Rank(2 * tier + is_stem, tier))
    return ranks


def candidates(header: list[str], role: str, given: Given) -> list[int]:
    """The columns that the user named for a role, or else those with its most usual name."""
    ranks = ranked_candidates(header, role, given)
    if "action" in given and not given["action"]:
        ranks = {i: rank for i, rank in ranks.items() if not rank.in_programmes}
    best = min((rank.order for rank in ranks.values()), default=0)
    return [i for i, rank in ranks.items() if rank.order == best]


def is_long_header(header: list[str], given: Given) -> bool:
    return all(candidates(header, role, given) for role in ("round", "arm", "reward"))
