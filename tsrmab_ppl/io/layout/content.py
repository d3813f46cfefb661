"""Choosing a long log's columns of arms and of states, by their content as well as their names.

Both choices go the same way. Columns are ranked by name, and those whose content has a fault are
set aside. The best that is left is chosen, unless it has a rival; then the user is asked.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ..cells.actions import looks_like_actions, rows_that_seem_pulled
from ..cells.headers import (
    Given,
    Rank,
    candidates,
    columns_named,
    plain_name,
    ranked_candidates,
    span_of,
)
from ..cells.rewards import MISSING, OTHER, RewardLabels, decode_rewards, is_state
from ..cells.values import plain_value, read_numbers
from ..files.tables import HEADER, Table
from ..time.dates import is_date
from .roles import Hints, Layout, ambiguity

_FEWEST_ROWS = 8
"""In a shorter log, a column of arms may well have no repeats."""
_MOST_DISTINCT = 0.9
"""A column with more distinct values than this share of its rows describes rows, not arms."""
_FEW_CLASHES = 0.05
"""A column of arms may repeat a round in this share of rows, through slips."""
_MANY_CLASHES = 0.3
"""A column that repeats a round in more than this share of rows names groups of arms."""
_STRAY_SHARE = 0.05
"""A column is filled only on calls if at most this share of its values are on other rows."""

_Ranks: TypeAlias = dict[int, Rank]
"""The candidate columns, best name first."""
_Faults: TypeAlias = dict[int, str]
"""The candidates that are set aside, each with the reason as a note gives it."""
_RowMask: TypeAlias = Bool[np.ndarray, " row"]


# The column of arms


def choose_arm(table: Table, hints: Hints) -> int | None:
    """The column that names the arms; None if no name is known.

    It repeats from round to round, and seldom within one. Of such columns, the best name decides.
    """
    ranks = ranked_candidates(table.header, "arm", hints.given)
    if not ranks:
        return None
    faults = _faults_as_arms(table, hints.given, ranks)
    chosen, *runners_up = (i for i in ranks if i not in faults)

    rivals = [i for i in runners_up if ranks[i] == ranks[chosen]]
    if hints.given["action"] and not ranks[chosen].is_own_name:
        rivals += [
            i
            for i in runners_up
            if i not in rivals and ranks[i].in_programmes and not _same_grouping(table, chosen, i)
        ]
    if rivals:
        raise ambiguity(table, "arm", [chosen, *rivals])

    if faults:
        passed_over = min(faults, key=lambda i: ranks[i])
        if ranks[passed_over] <= ranks[chosen]:
            _note_choice(table, "arm", chosen, passed_over, faults[passed_over])
    return chosen


def _faults_as_arms(table: Table, given: Given, ranks: _Ranks) -> _Faults:
    """Why some candidates cannot name the arms. At least one is left without a fault."""
    time_columns = _time_columns(table, given)
    reward_columns = list(ranked_candidates(table.header, "reward", given))

    faults = {i: "never repeats" for i in ranks if _never_repeats(table, i)}
    if len(faults) == len(ranks):
        _question_row_numbers(table, given, next(iter(ranks)), reward_columns)
        faults.clear()

    varied = [i for i in ranks if i not in faults and len(table.read(i).texts) > 1]
    if any(ranks[i].in_programmes for i in varied):
        faults |= {i: "has only one value" for i in ranks if len(table.read(i).texts) == 1}

    plausible = [i for i in ranks if i not in faults]
    if len(plausible) > 1 and time_columns:
        # A call may have a row of its own in the round, so only the rows with a reading count.
        filled_rewards = (_is_filled(table, i) for i in reward_columns)
        is_reading = max(filled_rewards, key=np.sum, default=_all_rows(table))
        clash_share = {i: _clash_share(table, i, time_columns, is_reading) for i in plausible}
        if min(clash_share.values()) <= _FEW_CLASHES:
            clashing = [i for i in plausible if clash_share[i] > _MANY_CLASHES]
            faults |= dict.fromkeys(clashing, "repeats within a round")
    return faults


def _question_row_numbers(
    table: Table, given: Given, column: int, reward_columns: list[int]
) -> None:
    """Refuse or warn of a column of arms that never repeats, unless there is just one round."""
    time_columns = _time_columns(table, given)
    has_several_rounds = any(_n_distinct(table, i) > 1 for i in time_columns)
    if table.n_rows < _FEWEST_ROWS or not has_several_rounds:
        return
    name = table.header[column]
    for i in _spare_columns(table, given, [column, *reward_columns]):
        if _never_repeats(table, i):
            continue
        if _clash_share(table, i, time_columns, _all_rows(table)) < _MANY_CLASHES:
            raise table.error(
                HEADER,
                f"column {name!r} never repeats, so it seems to number the rows. If the arms are "
                f"in {table.header[i]!r}, give --arm {table.header[i]!r}; if not, --arm {name!r}",
            )
    table.warn(
        f"Column {name!r} never repeats, so each arm has one row, and shows no change of state. "
        "If another column names the arms, give --arm."
    )


def _clash_share(table: Table, column: int, time_columns: list[int], among: _RowMask) -> float:
    """Of some rows, the share that would repeat an arm's round if `column` named the arms."""
    keys = _codes(table, [column, *time_columns], among)
    return float(keys.duplicated().mean()) if len(keys) else 0.0


def _same_grouping(table: Table, one: int, other: int) -> bool:
    """Whether two columns put the rows in the same groups, as a member's id and name do."""
    either_filled = _is_filled(table, one) | _is_filled(table, other)
    pairs = _codes(table, [one, other], either_filled).drop_duplicates()
    return len(pairs) == pairs[one].nunique() == pairs[other].nunique()


# The column of states


def choose_reward(table: Table, hints: Hints, arm_columns: list[int]) -> int | None:
    """The column that holds the states; None if none can be told."""
    all_ranks = ranked_candidates(table.header, "reward", hints.given)
    ranks = {i: rank for i, rank in all_ranks.items() if i not in arm_columns}
    if not ranks:
        return _choose_by_good_label(table, hints, arm_columns)
    faults = _faults_as_rewards(table, hints, ranks, arm_columns)
    chosen, *runners_up = (i for i in ranks if i not in faults)

    def holds_other_states(column: int) -> bool:
        name_suggests_it = (
            ranks[column].in_programmes or plain_name(table.header[column]) == "state"
        )
        return (
            name_suggests_it
            and _holds_states(table, column, hints.labels)
            and not _same_values(table, chosen, column)
        )

    rivals = [i for i in runners_up if ranks[i] == ranks[chosen]]
    if hints.given["action"] and not ranks[chosen].is_own_name:
        rivals += [i for i in runners_up if i not in rivals and holds_other_states(i)]
    if rivals:
        raise ambiguity(table, "reward", [chosen, *rivals])

    best_named = next(iter(ranks))
    if best_named in faults:
        _note_choice(table, "reward", chosen, best_named, faults[best_named])
    return chosen


def _faults_as_rewards(
    table: Table, hints: Hints, ranks: _Ranks, arm_columns: list[int]
) -> _Faults:
    """Why some candidates cannot hold the states. At least one is left without a fault.

    One that is filled only on calls is about the call, if another is read at rest too.
    """
    given = hints.given
    labels = hints.labels
    faults: _Faults = {}
    if labels.are_given and any(_holds_states(table, i, labels) for i in ranks):
        misfits = [i for i in ranks if not _holds_states(table, i, labels)]
        faults |= dict.fromkeys(misfits, f"does not fit {'--state' if labels.states else '--good'}")

    action = _likely_action_column(table, given)
    if not given["action"] or action is None:
        return faults
    pulled = rows_that_seem_pulled(table.read(action), hints.pull_labels)
    plausible = [i for i in ranks if i not in faults]
    on_calls = [i for i in plausible if _only_on_calls(table, i, pulled, labels)]
    at_rest_too = [i for i in plausible if i not in on_calls]
    if any(_holds_states(table, i, labels) or ranks[i].in_programmes for i in at_rest_too):
        return faults | dict.fromkeys(on_calls, "is filled only on calls")

    # The states may still be in a column with an unknown name, which only the user can confirm.
    if on_calls and not ranks[on_calls[0]].is_own_name:
        for i in _spare_columns(table, given, [*arm_columns, *ranks]):
            if (
                _holds_states(table, i, labels)
                and not _only_on_calls(table, i, pulled, labels)
                and _changes_within_arms(table, i, arm_columns)
            ):
                detail = ", and the first is filled only on calls"
                raise ambiguity(table, "reward", [on_calls[0], i], detail)
    return faults


def _choose_by_good_label(table: Table, hints: Hints, arm_columns: list[int]) -> int | None:
    """Where no name is known, the one column that fits `--good` and is no trait of the arm."""
    if not hints.labels.are_given:
        return None
    fitting = [
        i
        for i in _spare_columns(table, hints.given, arm_columns)
        if _holds_states(table, i, hints.labels) and not _counts_rows(table, i)
    ]
    if len(fitting) <= 1:
        return fitting[0] if fitting else None
    changing = [i for i in fitting if _changes_within_arms(table, i, arm_columns)]
    if len(changing) == 1:
        return changing[0]
    raise ambiguity(table, "reward", changing or fitting)


def _holds_states(table: Table, column: int, labels: RewardLabels) -> bool:
    """Whether most of a column's filled cells read as good or bad."""
    cells = table.read(column)
    try:
        meaning = decode_rewards(cells, labels).meaning
    except ValueError:
        return False
    uses = cells.uses()
    return bool(uses[is_state(meaning)].sum() > uses[meaning == OTHER].sum())


def _only_on_calls(table: Table, column: int, pulled: _RowMask, labels: RewardLabels) -> bool:
    cells = table.read(column)
    only_missing = RewardLabels(good=[], bad=[], missing=labels.missing)
    has_value = (decode_rewards(cells, only_missing).meaning != MISSING)[cells.codes]
    return bool((has_value & ~pulled).sum() <= _STRAY_SHARE * has_value.sum())


def _changes_within_arms(table: Table, column: int, arm_columns: list[int]) -> bool:
    pairs = _codes(table, [*arm_columns, column], _is_filled(table, column)).drop_duplicates()
    return bool(pairs.duplicated(arm_columns).any())


def _same_values(table: Table, one: int, other: int) -> bool:
    def values(column: int) -> np.ndarray:
        cells = table.read(column)
        return cells.per_cell([plain_value(text) for text in cells.texts], object)

    return bool(np.array_equal(values(one), values(other)))


def _counts_rows(table: Table, column: int) -> bool:
    """Whether a column holds consecutive numbers, one for each row."""
    numbers = np.sort(read_numbers(table.read(column).texts))
    if len(numbers) < _FEWEST_ROWS:
        return False
    are_consecutive = np.all(np.diff(numbers[~np.isnan(numbers)]) == 1)
    return bool(are_consecutive) and _never_repeats(table, column)


# The column of rounds


def question_row_counter(table: Table, layout: Layout) -> None:
    """Ask about a column that was taken for the rounds by its name, but may number the rows."""
    (*longer_spans, column) = layout.time
    name = table.header[column]
    if longer_spans or layout.is_wide or plain_name(name) == "round":
        return
    texts = table.read(column).filled_texts()
    is_one_per_row = len(texts) == _is_filled(table, column).sum() >= _FEWEST_ROWS
    if not is_one_per_row or not all(map(str.isdecimal, texts)):
        return
    is_index = plain_name(name) == "index"
    if not (is_index or _counts_rows(table, column)):
        return
    spare = table.named_columns(but=layout.columns)
    rivals = [i for i in spare if _may_hold_rounds(table, i, any_times=is_index)]
    if rivals:
        coarsest = min(rivals, key=lambda i: _n_distinct(table, i))
        raise table.error(
            HEADER,
            f"column {name!r} never repeats, so it seems to number the rows. If the rounds are in "
            f"{table.header[coarsest]!r}, give --round {table.header[coarsest]!r}; if not, "
            f"--round {name!r}",
        )
    if is_index:
        table.warn(
            f"Column {name!r} never repeats, so each row is taken as a round of its own. If "
            "another column has the rounds, give --round."
        )


def _may_hold_rounds(table: Table, column: int, any_times: bool) -> bool:
    """Whether it has dates or is named as a span of time, and so far as it must, repeats."""
    texts = table.read(column).filled_texts()
    is_time = len(texts) > 1 and (is_date(texts[0]) or span_of(table.header[column]) is not None)
    return is_time and (any_times or not _never_repeats(table, column))


# What both choices use


def _time_columns(table: Table, given: Given) -> list[int]:
    """All the columns whose names suggest a round, a part of a time or an episode."""
    rounds = candidates(table.header, "round", given)
    spans = [i for i, name in enumerate(table.header) if span_of(name)]
    episodes = candidates(table.header, "episode", given)
    return sorted({*rounds, *spans, *episodes})


def _likely_action_column(table: Table, given: Given) -> int | None:
    if given["action"]:
        columns = columns_named(table.header, given["action"][0])
    else:
        columns = [i for i, name in enumerate(table.header) if looks_like_actions(name)]
    return columns[0] if columns else None


def _spare_columns(table: Table, given: Given, taken: Sequence[int]) -> list[int]:
    """The columns with a heading that have no role so far."""
    action = _likely_action_column(table, given)
    return table.named_columns(but=[*taken, *_time_columns(table, given), action])


def _all_rows(table: Table) -> _RowMask:
    return np.ones(table.n_rows, dtype=bool)


def _is_filled(table: Table, column: int) -> _RowMask:
    return table.read(column).where(plain_value)


def _codes(table: Table, columns: Sequence[int], among: _RowMask) -> pd.DataFrame:
    """Some rows of some columns, with a number in place of each text."""
    return pd.DataFrame({i: table.read(i).codes[among] for i in columns})


def _n_distinct(table: Table, column: int) -> int:
    """How many different texts a column's filled cells hold."""
    return sum(bool(plain_value(text)) for text in table.read(column).texts)


def _never_repeats(table: Table, column: int) -> bool:
    # A quick answer for most columns, which is right if at least half the cells are filled.
    if len(table.read(column).texts) <= _MOST_DISTINCT * table.n_rows / 2:
        return False
    return bool(_n_distinct(table, column) > _MOST_DISTINCT * _is_filled(table, column).sum())


def _note_choice(table: Table, role: str, chosen: int, passed_over: int, fault: str) -> None:
    table.notes.append(
        f"Column {table.header[passed_over]!r} {fault}, so the {role} is "
        f"{table.header[chosen]!r}, unless --{role} names another."
    )
