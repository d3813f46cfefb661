"""Logs with a row per arm and the rounds across the top, turned into long form."""

import re

import numpy as np
import pandas as pd

from ..model.checks import some
from .dates import MONTHS, are_day_numbers, is_date
from .headers import Given, candidates, is_long_header
from .layout import Layout, columns_for
from .margins import without_totals
from .tables import Table

_NUMBERED = re.compile(
    r"(round|day|week|month|year|period|wave|visit|session|step|slot|time|wk|[dtw])?[ _.-]?"
    r"(\d+(?:\.0)?)",
    re.IGNORECASE,
)


def _round_columns(header: list[str]) -> tuple[dict[int, str], bool]:
    """The columns headed by a round, with its spelling; and whether only rounds are named so."""
    matches = {i: match for i, name in enumerate(header) if (match := _NUMBERED.fullmatch(name))}
    dated = 2 * sum(map(is_date, header[-12:])) >= min(len(header), 12) - 2
    if dated and len(dates := {i: name for i, name in enumerate(header) if is_date(name)}) > 1:
        return dates, True
    if len({(match[1] or "").lower() for match in matches.values()}) == 1:
        worded = all(len(match[1] or "") > 2 for match in matches.values())
        return {i: match[2] for i, match in matches.items()}, worded
    months = {i: n for i, n in enumerate(header) if n.isalpha() and n[:3].lower() in MONTHS}
    return months if len(months) > 2 else {}, False


def is_transposed(table: Table, given: Given) -> bool:
    """Whether the rounds run across the top. If that cannot be told, they do not, with a note."""
    header = table.header
    if given["round"] or is_long_header(header, given):
        return False
    rounds, certain = _round_columns(header)
    left = [i for i in range(min(rounds, default=0)) if any(table.read(i).texts)]
    if len(rounds) < 2 or not left or 2 * len(rounds) < len(header) - len(left):
        return False
    if candidates([header[i] for i in left], "arm", given):
        return True
    texts = [text for text in table.read(left[-1]).texts if text]
    if candidates([header[i] for i in left if header[i] != "index"], "round", given):
        return False
    if any(map(is_date, texts[:3])):
        return False
    if certain or not any(re.match(r"[+-]?\d", text) for text in texts[:3]):
        return True
    if header[left[-1]] or texts[0] not in ("0", "1"):
        table.notes.append(
            "Each row is taken to be a round and each column an arm. If it is the other way round, "
            "give --transposed."
        )
    return False


def to_long_form(table: Table, given: Given) -> tuple[Table, Layout]:
    header, rounds = table.header, _round_columns(table.header)[0]
    episode = columns_for(table, "episode", given)
    others = [i for i in range(len(header)) if i not in (*rounds, *episode)]
    others = [i for i in others if any(table.read(i).texts)]
    if not rounds or not others:
        raise table.error(-1, "--transposed needs a column of arms, then a date or number a column")
    first = [i for i in others if header[i] and i < min(rounds)] or others
    arm = columns_for(table, "arm", given) or first[:1]
    if ignored := [repr(header[i]) for i in others if header[i] and i not in arm]:
        table.notes.append(f"Columns ignored: {some(ignored)}.")
    table = without_totals(table, arm, [], list(rounds))

    places, n = list(rounds), len(rounds)
    rewards = table.read(*places)
    columns = [(table.read(i).codes.repeat(n), table.read(i).texts) for i in arm + episode]
    spellings, texts = pd.factorize(np.array(list(rounds.values()), dtype=object))
    columns += [(np.tile(spellings, len(table.cells)), texts), (rewards.codes, rewards.texts)]
    cells = pd.DataFrame({i: pd.Categorical.from_codes(*pair) for i, pair in enumerate(columns)})

    def place(row: int) -> str:
        return (
            f"{table.place(row // n)} under {header[places[row % n]]!r}" if row >= 0 else "header"
        )

    time_name = "date" if are_day_numbers(list(texts)) else "round"
    names = [*(header[i] for i in arm + episode), time_name, "reward"]
    last, numbers = len(names) - 1, list(range(len(arm)))
    layout = Layout([last - 1], len(arm) if episode else None, numbers, [last])
    return Table(table.name, names, cells, place, table.notes), layout
