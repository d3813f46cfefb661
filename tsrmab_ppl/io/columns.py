"""Choosing a long log's columns of arms and of states, by their content as well as their names."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..model.arrays import Array
from .actions import looks_like_actions, rows_that_seem_pulled
from .headers import Given, candidates, named, plain, ranked_candidates
from .parts import span_of
from .rewards import MISSING, OTHER, RewardLabels, decode_rewards, plain_reward, read_numbers
from .tables import Table

_FEWEST_ROWS = 8
"""In a shorter log, a column of arms may well have no repeats."""
_MOST_DISTINCT = 0.9
"""A column with more distinct values than this share of its rows describes rows, not arms."""
_FEW_CLASHES, _MANY_CLASHES = 0.05, 0.3
"""Shares of rows that have the same name and time as an earlier row."""
_STRAY_SHARE = 0.05
"""A column is filled only on calls if at most this share of its values are on other rows."""


class Hints(NamedTuple):
    """What the user said of the log."""

    given: Given
    labels: RewardLabels
    pull_labels: Sequence[str]


def _times(table: Table, given: Given) -> list[int]:
    spans = [i for i, name in enumerate(table.header) if span_of(name)]
    episode = candidates(table.header, "episode", given)
    return sorted({*candidates(table.header, "round", given), *spans, *episode})


def _actions(table: Table, given: Given) -> list[int]:
    if given["action"]:
        return named(table.header, given["action"][0])[:1]
    return [i for i, name in enumerate(table.header) if looks_like_actions(name)][:1]


def _filled(table: Table, column: int) -> Array:
    cells = table.read(column)
    return np.array([bool(plain_reward(text)) for text in cells.texts], bool)[cells.codes]


def _others(table: Table, given: Given, taken: Sequence[int]) -> list[int]:
    """The named columns that have no role so far."""
    known = {*taken, *_times(table, given), *_actions(table, given)}
    return [i for i, name in enumerate(table.header) if name and i not in known]


def _ask(table: Table, role: str, columns: Sequence[int], why: str = "") -> ValueError:
    listed = " and ".join(repr(table.header[i]) for i in columns)
    cause = f"columns {listed} could each be the {role}{why}; choose with --{role}"
    if role == "arm":
        cause += f", or give --arm {','.join(table.header[i] for i in columns)} if they go together"
    return table.error(-1, cause)


def _note_choice(table: Table, role: str, chosen: int, passed_over: int, why: str) -> None:
    table.notes.append(
        f"Column {table.header[passed_over]!r} {why}, so the {role} is {table.header[chosen]!r}, "
        f"unless --{role} names another."
    )


def _never_repeats(table: Table, column: int) -> bool:
    rows = len(table.cells)
    if len(table.read(column).texts) <= _MOST_DISTINCT * rows / 2:
        return False
    filled = _filled(table, column)
    return len(np.unique(table.read(column).codes[filled])) > _MOST_DISTINCT * filled.sum()


def _clash_share(table: Table, column: int, times: list[int], rows: Array) -> float:
    """Of `rows`, the share that would repeat an arm's round if `column` named the arms."""
    keys = pd.DataFrame({i: table.read(i).codes[rows] for i in (column, *times)})
    return float(keys.duplicated().mean()) if len(keys) else 0.0


def _same_grouping(table: Table, one: int, other: int) -> bool:
    """Whether two columns put the rows in the same groups, as a member's id and name do."""
    rows = _filled(table, one) | _filled(table, other)
    pairs = pd.DataFrame({i: table.read(i).codes[rows] for i in (one, other)}).drop_duplicates()
    return len(pairs) == pairs[one].nunique() == pairs[other].nunique()


def choose_arm(table: Table, hints: Hints) -> int | None:
    """The column that names the arms; None if no name is known.

    It repeats from round to round, and seldom within one. Of such columns, the best name decides.
    """
    ranks = ranked_candidates(table.header, "arm", hints.given)
    if not ranks:
        return None
    by_name = next(iter(ranks))
    times = _times(table, hints.given)
    rewards = list(ranked_candidates(table.header, "reward", hints.given))
    faults = {i: "never repeats" for i in ranks if _never_repeats(table, i)}
    if len(faults) == len(ranks):
        _refuse_row_numbers(table, hints.given, by_name, rewards)
        faults = {}
    varied = [i for i in ranks if i not in faults and len(table.read(i).texts) > 1]
    if any(ranks[i].in_programmes for i in varied):
        faults |= {i: "has only one value" for i in ranks if len(table.read(i).texts) == 1}
    plausible = [i for i in ranks if i not in faults]
    if len(plausible) > 1 and times:
        everywhere = np.ones(len(table.cells), bool)
        read = max((_filled(table, i) for i in rewards), key=np.sum, default=everywhere)
        clashes = {i: _clash_share(table, i, times, read) for i in plausible}
        if min(clashes.values()) <= _FEW_CLASHES:
            faults |= {i: "repeats within a round" for i in clashes if clashes[i] > _MANY_CLASHES}
    chosen, *others = (i for i in ranks if i not in faults)
    rivals = [i for i in others if ranks[i].order == ranks[chosen].order]
    if hints.given["action"] and not ranks[chosen].is_own_name:
        rivals += [
            i
            for i in others
            if i not in rivals and ranks[i].in_programmes and not _same_grouping(table, chosen, i)
        ]
    if rivals:
        raise _ask(table, "arm", [chosen, *rivals])
    if faults and min(ranks[i].order for i in faults) <= ranks[chosen].order:
        passed_over = min(faults, key=lambda i: ranks[i].order)
        _note_choice(table, "arm", chosen, passed_over, faults[passed_over])
    return chosen


def _refuse_row_numbers(table: Table, given: Given, column: int, rewards: list[int]) -> None:
    """The only column with a usual name never repeats. That is right if there is just one round."""
    times = _times(table, given)
    has_rounds = any(len(np.unique(table.read(i).codes[_filled(table, i)])) > 1 for i in times)
    if len(table.cells) < _FEWEST_ROWS or not has_rounds:
        return
    everywhere = np.ones(len(table.cells), bool)
    name = table.header[column]
    for i in _others(table, given, [column, *rewards]):
        if (
            not _never_repeats(table, i)
            and _clash_share(table, i, times, everywhere) < _MANY_CLASHES
        ):
            raise table.error(
                -1,
                f"column {name!r} never repeats, so it seems to number the rows. If the arms are "
                f"in {table.header[i]!r}, give --arm {table.header[i]!r}; if not, --arm {name!r}",
            )
    table.notes.append(
        f"Warning: Column {name!r} never repeats, so each arm has one row, and shows no change of "
        "state. If another column names the arms, give --arm."
    )


def _holds_states(table: Table, column: int, labels: RewardLabels) -> bool:
    """Whether most of a column's filled cells read as good or bad."""
    cells = table.read(column)
    try:
        meaning = decode_rewards(cells, labels).meaning
    except ValueError:
        return False
    uses = np.bincount(cells.codes, minlength=len(meaning))
    return bool(uses[meaning >= 0].sum() > uses[meaning == OTHER].sum())


def _only_on_calls(table: Table, column: int, pulled: Array, labels: RewardLabels) -> bool:
    cells = table.read(column)
    no_labels = RewardLabels([], [], labels.missing)
    filled = (decode_rewards(cells, no_labels).meaning != MISSING)[cells.codes]
    return bool((filled & ~pulled).sum() <= _STRAY_SHARE * filled.sum())


def _changes_within_arms(table: Table, column: int, arm: list[int]) -> bool:
    rows = _filled(table, column)
    keys = pd.DataFrame({i: table.read(i).codes[rows] for i in (*arm, column)}).drop_duplicates()
    return bool(keys.duplicated(arm).any())


def choose_reward(table: Table, hints: Hints, arm: list[int]) -> int | None:
    """The column that holds the states; None if none can be told.

    One that is filled only on calls is about the call, if another is read at rest too.
    """
    given, labels = hints.given, hints.labels
    ranks = ranked_candidates(table.header, "reward", given)
    ranks = {i: rank for i, rank in ranks.items() if i not in arm}
    unnamed = _others(table, given, [*arm, *ranks])
    if not ranks:
        return _named_by_good(table, labels, unnamed, arm)
    by_name = next(iter(ranks))
    faults = {}
    if labels.good and any(_holds_states(table, i, labels) for i in ranks):
        faults = {i: "does not fit --good" for i in ranks if not _holds_states(table, i, labels)}
    if given["action"] and (action := _actions(table, given)):
        pulled = rows_that_seem_pulled(table.read(*action), hints.pull_labels)
        on_calls = [
            i for i in ranks if i not in faults and _only_on_calls(table, i, pulled, labels)
        ]
        read_at_rest = [i for i in ranks if i not in (*faults, *on_calls)]
        if any(_holds_states(table, i, labels) or ranks[i].in_programmes for i in read_at_rest):
            faults |= dict.fromkeys(on_calls, "is filled only on calls")
        elif on_calls and not ranks[on_calls[0]].is_own_name:
            _refuse_if_state_is_elsewhere(table, hints, on_calls[0], unnamed, arm, pulled)

    chosen, *others = (i for i in ranks if i not in faults)
    rivals = [i for i in others if ranks[i].order == ranks[chosen].order]
    if given["action"] and not ranks[chosen].is_own_name:
        rivals += [
            i
            for i in others
            if i not in rivals
            and (ranks[i].in_programmes or plain(table.header[i]) == "state")
            and _holds_states(table, i, labels)
            and not _same_cells(table, chosen, i)
        ]
    if rivals:
        raise _ask(table, "reward", [chosen, *rivals])
    if by_name in faults:
        _note_choice(table, "reward", chosen, by_name, faults[by_name])
    return chosen


def _same_cells(table: Table, one: int, other: int) -> bool:
    words = [
        np.array([plain_reward(text) for text in cells.texts], object)[cells.codes]
        for cells in (table.read(one), table.read(other))
    ]
    return bool(np.array_equal(*words))


def _refuse_if_state_is_elsewhere(
    table: Table, hints: Hints, on_calls: int, unnamed: list[int], arm: list[int], pulled: Array
) -> None:
    for i in unnamed:
        if (
            _holds_states(table, i, hints.labels)
            and not _only_on_calls(table, i, pulled, hints.labels)
            and _changes_within_arms(table, i, arm)
        ):
            raise _ask(table, "reward", [on_calls, i], ", and the first is filled only on calls")


def _named_by_good(
    table: Table, labels: RewardLabels, unnamed: list[int], arm: list[int]
) -> int | None:
    """Where no name is known, the one column that fits `--good` and is no trait of the arm."""
    if not labels.good:
        return None
    fitting = [i for i in unnamed if _holds_states(table, i, labels)]
    fitting = [i for i in fitting if not _counts_rows(table, i)]
    if len(fitting) > 1:
        fitting = [i for i in fitting if _changes_within_arms(table, i, arm)] or fitting
    if len(fitting) > 1:
        raise _ask(table, "reward", fitting)
    return fitting[0] if fitting else None


def _counts_rows(table: Table, column: int) -> bool:
    numbers = np.sort(read_numbers(table.read(column).texts))
    is_serial = len(numbers) >= _FEWEST_ROWS and np.all(np.diff(numbers[~np.isnan(numbers)]) == 1)
    return bool(is_serial) and _never_repeats(table, column)
