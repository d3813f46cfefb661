"""What the names of columns stand for."""

import re
from enum import IntEnum
from typing import NamedTuple, TypeAlias

Given: TypeAlias = dict[str, list[str]]
"""The columns that the user named for each role."""


class Tier(IntEnum):
    """How strongly a name suggests a role, strongest first."""

    OWN = 0
    USUAL = 1
    FALLBACK = 2
    PROGRAMME = 3
    """These make a log long only if it has actions. Elsewhere they may be the names of arms."""


_NAMES = {
    "round": {
        Tier.OWN: "round",
        Tier.USUAL: "date time timestamp datetime t step timestep slot timeslot period",
        Tier.FALLBACK: "day week month quarter year hour index",
        Tier.PROGRAMME: "weekstarting weekending weekcommencing weekbeginning weekof",
    },
    "arm": {
        Tier.OWN: "arm",
        Tier.USUAL: (
            "channel patient site station machine sensor beneficiary subject participant device"
        ),
        Tier.FALLBACK: "unit item location user name id",
        Tier.PROGRAMME: "member client person mother",
    },
    "reward": {
        Tier.OWN: "reward",
        Tier.USUAL: "outcome result observation success good adherence adherent",
        Tier.FALLBACK: "state status value observed obs found y",
        Tier.PROGRAMME: "engaged engagement listened",
    },
    "episode": {Tier.OWN: "episode", Tier.USUAL: "ep"},
}
_SUFFIX = re.compile(r"(?<=..)(id|name|number|no|s)$")  # The end of patientid, or of sites

SPANS = (
    "year", "quarter", "month", "week", "date", "day", "period", "time", "hour", "minute", "second"
)  # fmt: skip
"""The parts of a time, from the longest to the shortest."""
_SPAN_SYNONYMS = {
    "yr": "year",
    "qtr": "quarter",
    "wk": "week",
    "slot": "period",
    "timeslot": "period",
    "timeofday": "time",
    "min": "minute",
}
# What surrounds "week" in isoweek, weekofyear or weekno
_SPAN_AFFIX = re.compile(r"^(iso|epi|calendar)|(of(year|month)|number|num|no)$")


def plain_name(name: str) -> str:
    """Only the letters and digits, in lower case: "Patient ID" becomes "patientid"."""
    return re.sub(r"[\W_]+", "", name.casefold())


def span_of(name: str) -> str | None:
    """The part of a time that a column's name stands for."""
    word = _SPAN_AFFIX.sub("", plain_name(name))
    span = _SPAN_SYNONYMS.get(word, word)
    return span if span in SPANS else None


def columns_named(header: list[str], name: str) -> list[int]:
    """The columns with exactly this name, or else with it in another case or spacing."""
    exact = [i for i, cell in enumerate(header) if cell == name.strip()]
    return exact or [i for i, cell in enumerate(header) if plain_name(cell) == plain_name(name)]


def split_lists(known: list[str], names: list[str]) -> list[str]:
    """`names`, with each list such as "year,week" taken apart unless it is itself `known`."""
    parts = []
    for name in names:
        parts += [name] if name in known else name.split(",")
    return parts


class Rank(NamedTuple):
    """How well a column's name fits a role. The lower, the better."""

    tier: Tier
    has_suffix: bool

    @property
    def is_own_name(self) -> bool:
        return self.tier == Tier.OWN

    @property
    def in_programmes(self) -> bool:
        return self.tier == Tier.PROGRAMME


def ranked_candidates(header: list[str], role: str, given: Given) -> dict[int, Rank]:
    """The columns that the user named for a role, or else all with a known name, best first."""
    if given[role]:
        names = split_lists(header, given[role])
        columns = [i for name in names for i in columns_named(header, name)]
        return dict.fromkeys(columns, Rank(Tier.OWN, has_suffix=False))
    taken = {plain_name(name) for names in given.values() for name in split_lists(header, names)}
    whole_words = ["" if word in taken else word for word in map(plain_name, header)]
    stems = [_SUFFIX.sub("", word) for word in whole_words]
    ranks: dict[int, Rank] = {}
    for tier, known in _NAMES[role].items():
        known_words = known.split()
        for has_suffix, words in ((False, whole_words), (True, stems)):
            for i, word in enumerate(words):
                if word in known_words:
                    ranks.setdefault(i, Rank(tier, has_suffix))
    return ranks


def candidates(header: list[str], role: str, given: Given) -> list[int]:
    """The columns that the user named for a role, or else those with its most usual name."""
    ranks = ranked_candidates(header, role, given)
    is_log_without_actions = "action" in given and not given["action"]
    if is_log_without_actions:
        ranks = {i: rank for i, rank in ranks.items() if not rank.in_programmes}
    best = min(ranks.values(), default=None)
    return [i for i, rank in ranks.items() if rank == best]


def is_long_header(header: list[str], given: Given) -> bool:
    return all(candidates(header, role, given) for role in ("round", "arm", "reward"))
