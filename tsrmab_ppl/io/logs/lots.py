"""Files that go with a log: a lottery's chances, kept from round to round; and a user's own rule.

The first has a row for each round and each arm that could be pulled in it: the action that was
`listed`, the one that was `drawn`, the `chance` of any pull, and the `propensity` of that draw.
"""

from __future__ import annotations

import copy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ...base.arrays import concatenated
from ...base.checks import counted, some
from ...base.files import replacing
from ...model.actions import TWO_ACTIONS
from ...model.chances import Chances, Lots
from ...model.history import (
    History,
    action_labels,
    actions_in,
    cells_of,
    is_randomised,
    propensities_of,
    round_names,
    rounds_played,
    set_propensities,
)
from ..cells.headers import columns_named
from ..files.sources import Source, read_table
from ..files.tables import HEADER, Column, Table
from ..sheets import defused, write_csv
from .chances import probabilities_in

HEADINGS = ["round", "arm", "listed", "drawn", "chance", "propensity"]
_UNKNOWN = -1
_ROUNDING = 1e-6
"""A spreadsheet may keep few digits."""


def keep_lots(path: Path, advice: pd.DataFrame, history: History) -> None:
    """Add the rows of a full table to the file, in place of any that it has for that round."""
    round_name = advice.attrs["round"]
    could_be_pulled = advice[~advice["limit"].isin(["cooldown", "final"])]
    renamed = could_be_pulled.drop(columns="listed").rename(
        columns={"listed_action": "listed", "action": "drawn"}
    )
    rows = renamed.sort_index().reset_index().assign(round=round_name)[HEADINGS]
    with replacing(path) as unfinished:
        write_csv(
            _after_earlier_rows(path, rows, round_name, history) if path.exists() else rows,
            unfinished,
        )


def _after_earlier_rows(
    path: Path, rows: pd.DataFrame, round_name: str, history: History
) -> pd.DataFrame:
    table, columns = _read(path, HEADINGS)
    earlier = pd.DataFrame({name: x.per_cell(x.texts, object) for name, x in columns.items()})
    for name in ("chance", "propensity"):
        earlier[name] = probabilities_in(columns[name])
    *times, decided = _times([*columns["round"].texts, round_name], history, table)
    is_replaced = columns["round"].per_cell(times, int) == decided
    drawn_then = earlier[is_replaced][["arm", "drawn"]].to_numpy().tolist()
    if drawn_then and drawn_then != rows[["arm", "drawn"]].map(defused).to_numpy().tolist():
        warnings.warn(
            f"{table.name} had another list for {round_name}, and this one replaces it. If calls "
            "were made from that one, make it again with its flags and seed.",
            stacklevel=2,
        )
    return pd.concat([earlier[~is_replaced], rows])


def _read(source: Source, headings: list[str]) -> tuple[Table, dict[str, Column]]:
    table = read_table(source, lambda row: all(columns_named(row, x) for x in headings), None, None)
    places = {name: columns_named(table.header, name) for name in headings}
    if lacking := [name for name, found in places.items() if len(found) != 1]:
        raise table.error(
            HEADER, f"it needs one column {lacking[0]!r}; its columns must be {', '.join(headings)}"
        )
    is_filled = np.any([table.read(*found).where(bool) for found in places.values()], axis=0)
    table = table.rows(np.flatnonzero(is_filled))
    columns = {name: table.read(*found) for name, found in places.items()}
    for column in columns.values():
        column.require_filled(np.arange(table.n_rows))
    return table, columns


def with_lots(history: History, source: Source, notes: list[str]) -> History:
    """The history with these chances, beside any that it has."""
    table, columns = _read(source, HEADINGS)
    time, arm = _places(table, columns, history)
    listed, drawn = (_actions(columns[name], history) for name in ("listed", "drawn"))
    propensity = _propensities(table, columns, drawn)

    is_logged = (time >= 0) & (time < rounds_played(history))
    if is_logged.any() and (arm[is_logged] == _UNKNOWN).all():
        raise table.error(HEADER, "none of its arms is in the log, so it is another programme's")
    if n_lost := len(np.unique(columns["arm"].codes[is_logged & (arm == _UNKNOWN) & (drawn > 0)])):
        table.warn(f"{table.name} drew a pull for {counted(n_lost, 'arm')} that the log lacks.")
    rows = np.flatnonzero(is_logged & (arm != _UNKNOWN))
    rows = rows[np.lexsort((time[rows], arm[rows]))]
    episode, round_ = np.divmod(time[rows], history.shape[1])
    lots = Lots(episode, round_, arm[rows], listed[rows], drawn[rows])
    cells = cells_of(lots, history)
    if len(repeats := np.flatnonzero(np.diff(cells) == 0)):
        first, second = rows[repeats[0] : repeats[0] + 2]
        raise table.error(second, f"this row has the arm and the round of {table.place(first)}")

    known = Chances(episode, round_, arm[rows], propensity[rows])
    if is_randomised(history):
        known = _joined(known, lots.drawn, history, table, rows)
    with_them = copy.copy(history)
    with_them.lots = lots
    set_propensities(with_them, known)
    n_rounds = counted(len(np.unique(time[rows])), "round")
    notes += [*table.notes, f"Read the lottery's chances for {n_rounds} from {table.name}."]
    return with_them


def read_rule(source: Source, history: History) -> Int[np.ndarray, "round arm"]:
    """A user's own policy, from a row for each pull: its `round`, `arm` and any `action`."""
    has_several = history.n_actions > len(TWO_ACTIONS)
    table, columns = _read(source, ["round", "arm", *["action"] * has_several])
    time, arm = _places(table, columns, history)
    for name, number in (("arm", arm), ("round", time)):
        if (is_unknown := number == _UNKNOWN).any():
            raise columns[name].error(
                columns[name].text_at(is_unknown.argmax()), "is not in the log"
            )
    actions = np.zeros((rounds_played(history) + 1, history.n_arms), dtype=int)
    actions[time, arm] = _actions(columns["action"], history) if has_several else 1
    return actions[:-1]


def _places(
    table: Table, columns: dict[str, Column], history: History
) -> tuple[Int[np.ndarray, " row"], Int[np.ndarray, " row"]]:
    """Each row's time and arm, or `_UNKNOWN`."""
    names = history.arm_names or ()
    number_of = {defused(name): k for k, name in enumerate(names)}
    number_of |= {name: k for k, name in enumerate(names)}
    arms = [number_of.get(text, _UNKNOWN) for text in columns["arm"].texts]
    times = _times(columns["round"].texts, history, table)
    return columns["round"].per_cell(times.tolist(), int), columns["arm"].per_cell(arms, int)


def _times(names: list[str], history: History, table: Table) -> Int[np.ndarray, " name"]:
    """A date that was foreseen may be off by less than half a round."""
    own_names = round_names(history, np.arange(rounds_played(history) + 1))
    time_of = {name: time for time, name in enumerate(own_names)}
    time_of |= {name.removeprefix("round "): time for name, time in time_of.items()}
    times = np.array([time_of.get(name, _UNKNOWN) for name in names], dtype=int)
    own_dates, dates = (
        pd.to_datetime(texts, format="ISO8601", errors="coerce") for texts in (own_names, names)
    )
    if own_dates.notna().all() and own_dates.is_unique:
        tolerance = pd.Series(own_dates).diff().min() / 2
        nearest = own_dates.get_indexer(dates.fillna(own_dates[0]), "nearest", tolerance=tolerance)
        times = np.where(dates.notna(), nearest, _by_local_dates(names, own_dates, dates.isna()))
    strangers = [name for name, time in zip(names, times, strict=True) if time == _UNKNOWN]
    if strangers and len(strangers) == len(names):
        raise table.error(
            HEADER,
            f"its rounds are {some(names)}, but the log's run from {own_names[0]} to "
            f"{own_names[-2]}; it must name them in the same way",
        )
    if strangers:
        table.warn(f"The log lacks the rounds {some(strangers)}, so their lots were not used.")
    return times


def _by_local_dates(
    names: list[str], own_dates: pd.DatetimeIndex, is_local: np.ndarray
) -> Int[np.ndarray, " name"]:
    """A spreadsheet rewrites dates. Take the order of day and month that finds more rounds."""
    day_first, month_first = (
        own_dates.get_indexer(pd.to_datetime(names, format="mixed", dayfirst=x, errors="coerce"))
        for x in (True, False)
    )
    lead = np.sum(is_local & (day_first >= 0)) - np.sum(is_local & (month_first >= 0))
    if lead:
        return day_first if lead > 0 else month_first
    return np.where(day_first == month_first, day_first, _UNKNOWN)


def _actions(column: Column, history: History) -> Int[np.ndarray, " row"]:
    names = action_labels(history)
    number_of = {spelt: a for a, name in enumerate(names) for spelt in (defused(name), name)}
    if len(names) == len(TWO_ACTIONS):
        number_of = {name: a for a, name in enumerate(TWO_ACTIONS)} | number_of
    for text in column.texts:
        if text not in number_of:
            raise column.error(text, f"is none of the log's actions, which are {some(names)}")
    return column.per_cell([number_of[text] for text in column.texts], int)


def _propensities(
    table: Table, columns: dict[str, Column], drawn: Int[np.ndarray, " row"]
) -> Float[np.ndarray, " row"]:
    chance, propensity = (probabilities_in(columns[name]) for name in ("chance", "propensity"))
    most = np.where(drawn > 0, chance, 1 - chance)
    if (is_wrong := ~((propensity > 0) & (propensity <= most + _ROUNDING))).any():
        raise table.error(is_wrong.argmax(), "what was drawn does not agree with its chance")
    return propensity


def _joined(
    in_lots: Chances, drawn: np.ndarray, history: History, table: Table, rows: np.ndarray
) -> Chances:
    """With the log's own propensities. Where both have one for the same action, they must agree."""
    in_log = propensities_of(history)
    is_followed = actions_in(history, cells_of(in_lots, history)) == drawn
    _, of_log, of_lots = np.intersect1d(
        cells_of(in_log, history), cells_of(in_lots, history), return_indices=True
    )
    differs = is_followed[of_lots] & (
        np.abs(in_log.chance[of_log] - in_lots.chance[of_lots]) > _ROUNDING
    )
    if differs.any():
        raise table.error(
            rows[of_lots[differs.argmax()]],
            "the log has another chance for this arm and round; leave that blank in the log",
        )
    only_in_log = in_log.take(np.setdiff1d(range(len(in_log.arm)), of_log))
    return Chances(*concatenated([only_in_log, in_lots]))
