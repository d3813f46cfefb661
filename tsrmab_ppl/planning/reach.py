"""Who is lapsed; and whom a list reaches, beside who needs it.

A list seeks the most gain, not the most need. Those whom a call is least likely to bring back may
get none, and whoever runs the programme should see that.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..base.arrays import Array
from ..model.arms import for_each_arm
from ..model.chains import NO_READING, Chains
from ..model.history import History, times_of
from ..model.tabular_history import last_readings, state_set_of
from .goal import Standing

RISK = "risk of staying lapsed"
_MOST_LEVELS = 12
_THIRDS = ("lowest third", "middle third", "highest third")


def lapse_columns(
    chains: Chains,
    belief: Float[np.ndarray, "arm state"],
    is_lapsed: Bool[np.ndarray, "*arm state"],
) -> dict[str, Array]:
    """P(lapsed now), and the `risk` that a lapsed arm still is after a round at rest."""
    at_rest = for_each_arm(chains)["transitions"][:, 0]
    lapsed = belief * is_lapsed
    stays = np.einsum(
        "ks,kst,kt->k", lapsed, at_rest, np.broadcast_to(1.0 * is_lapsed, belief.shape)
    )
    p_lapsed = lapsed.sum(axis=1)
    return {"lapsed": p_lapsed, "risk": stays / np.maximum(p_lapsed, 1e-300)}


def who_is_called(
    advice: pd.DataFrame, roster: pd.DataFrame | None, shown: Sequence[str]
) -> pd.DataFrame:
    """By each roster column and level: the `members`, the `lapsed`, the `called`, and both at once.

    `advice` is a full table. A member counts as lapsed if that is likelier than not. Numbers are
    cut into thirds, and a column of text with many values is left out unless it is `shown`.
    """
    roster = pd.DataFrame() if roster is None else roster
    is_lapsed = advice["lapsed"] > 0.5
    counts = pd.DataFrame(
        {
            "members": 1,
            "lapsed": is_lapsed,
            "called": advice["pull"],
            "lapsed_called": is_lapsed & advice["pull"],
        }
    )
    tables = {
        ("all", ""): counts.sum(),
        **{
            (name, level): part.sum()
            for name, levels in _levels(
                advice["risk"][is_lapsed], roster.reindex(advice.index), shown
            )
            for level, part in counts.groupby(levels, observed=True)
        },
    }
    return pd.DataFrame(tables).T.astype(int).rename_axis(["by", "level"])


def _levels(
    risk: pd.Series, roster: pd.DataFrame, shown: Sequence[str]
) -> Iterator[tuple[str, pd.Series]]:
    if len(risk) >= len(_THIRDS) and risk.nunique() > 1:
        yield RISK, pd.qcut(risk.rank(method="first"), len(_THIRDS), _THIRDS)
    yield from roster_levels(roster, shown)


def roster_levels(
    roster: pd.DataFrame, shown: Sequence[str] = ()
) -> Iterator[tuple[str, pd.Series]]:
    """Each column's name, and its members' levels."""
    for name, texts in roster.fillna("").items():
        numbers = pd.to_numeric(texts.where(texts != ""), errors="coerce")
        n_levels = texts.nunique()
        if n_levels > _MOST_LEVELS and numbers.count() == (texts != "").sum():
            third = numbers.rank(pct=True).mul(len(_THIRDS)).apply(np.ceil)
            ends = numbers.groupby(third).agg(["min", "max"])
            spans = {key: f"{low:g} to {high:g}" for key, low, high in ends.itertuples()}
            levels = pd.Categorical(
                third.map(spans).fillna("(blank)"), [*spans.values(), "(blank)"]
            )
            yield str(name), pd.Series(levels, texts.index)
        elif 1 < n_levels <= _MOST_LEVELS or name in shown:
            yield str(name), texts.replace("", "(blank)")


class ReadingSet(NamedTuple):
    """Some values of each arm's reading, such as those that a programme would call lapsed."""

    table: Bool[np.ndarray, "arm value"]

    def __call__(self, reading: Int[np.ndarray, "*run arm"]) -> Bool[np.ndarray, "*run arm"]:
        n_arms, n_values = self.table.shape
        return self.table.take(np.arange(n_arms) * n_values + reading) & (reading != NO_READING)

    def for_arms(self, arms: np.ndarray) -> ReadingSet:
        return ReadingSet(self.table[arms])

    @classmethod
    def lapsed(cls, history: History, is_short_of_best: np.ndarray) -> ReadingSet:
        """Nobody would call an arm in a final state."""
        n_values = is_short_of_best.shape[-1]
        is_final = np.isin(range(n_values), state_set_of(history).final)
        return cls(np.broadcast_to(is_short_of_best & ~is_final, (history.n_arms, n_values)).copy())


def lapsed_readings(history: History, chains: Chains, standing: Standing) -> ReadingSet:
    """A reading that may err stands for the state that gives it most often."""
    by_state = np.broadcast_to(standing.is_lapsed, (history.n_arms, chains.n_states))
    if chains.emissions is None:
        return ReadingSet.lapsed(history, by_state)
    state = for_each_arm(chains)["emissions"].argmax(axis=1)
    return ReadingSet.lapsed(history, np.take_along_axis(by_state, state, axis=1))


def latest_readings(history: History) -> Int[np.ndarray, " arm"]:
    """`NO_READING` for an arm that has none."""
    latest, last = np.full(history.n_arms, NO_READING), last_readings(history)
    latest[last.arm] = last.reward
    return latest


def rounds_lapsed(history: History, is_lapsed: ReadingSet, time: int) -> Int[np.ndarray, " arm"]:
    """From the first of an arm's latest unbroken run of lapsed readings, up to and with `time`."""
    readings = history.readings
    times, lapsed = times_of(readings, history), is_lapsed.table[readings.arm, readings.reward]
    last_sound = np.full(history.n_arms, -1)
    np.maximum.at(last_sound, readings.arm[~lapsed], times[~lapsed])
    is_in_run = times > last_sound[readings.arm]
    start = np.full(history.n_arms, time + 1)
    np.minimum.at(start, readings.arm[is_in_run], times[is_in_run])
    return time + 1 - start
