"""A log with chances, laid out by round and arm for `evaluate`."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.checks import counted
from ..inference.checks.randomisation import CLEAR_Z
from ..model.chains import NO_READING
from ..model.history import (
    History,
    is_randomised,
    propensities_of,
    rounds_of,
    rounds_played,
    times_of,
)
from ..model.tabular_arms import Rewards
from ..planning.one_step import reads_only_chosen_arms

NOT_RECORDED = -1


class Trial(NamedTuple):
    history: History
    rewards: Rewards
    """By reading. For two states, a good one earns 1."""
    ahead: int
    reading: Int[np.ndarray, "round arm"]
    taken: Int[np.ndarray, "round arm"]
    drawn: Int[np.ndarray, "round arm"]
    """The actions that the lots gave. They are those `taken`, unless a lottery's record differs."""
    propensity: Float[np.ndarray, "round arm"]
    """Of what was drawn; NaN where the log has none."""
    listed: Int[np.ndarray, "round arm"]
    """The actions before the lot, or `NOT_RECORDED`."""
    has_outcome: Bool[np.ndarray, " round"]
    """Whether a round is followed by readings, and by all the rounds `ahead`."""

    @property
    def is_judged(self) -> Bool[np.ndarray, " round"]:
        return self.has_outcome & ~np.isnan(self.propensity).all(axis=1)

    def is_randomised(self, time: int) -> Bool[np.ndarray, " arm"]:
        return self.propensity[time] < 1

    def earned(self, time: int) -> Float[np.ndarray, " arm"]:
        """The reward at rest, or without a reading the least. So leaving is an outcome too."""
        reading = self.reading[time]
        if_read = self.rewards[range(len(reading)), 0, reading]
        return np.where(reading == NO_READING, self.rewards[:, 0].min(axis=1), if_read)

    def outcome(self, time: int) -> Float[np.ndarray, " arm"]:
        return np.sum([self.earned(time + lag) for lag in range(1, self.ahead + 1)], axis=0)


def require_all_read(history: History, what: str) -> None:
    if reads_only_chosen_arms(history):
        raise ValueError(
            f"{what} compares the readings after a pull with those after a rest, and this log "
            "reads few arms but those that it pulls"
        )


def check_rewards(rewards: Rewards) -> None:
    """A gain is in the states that follow, which are valued as at rest."""
    if not np.ptp(rewards[:, 0], axis=1).any():
        raise ValueError("a gain counts the rewards at rest, and these are the same in every state")
    if (rewards != rewards[:, :1]).any():
        warnings.warn(
            "These rewards depend on the action. A gain counts those at rest, in the states that "
            "follow; it leaves out what an action itself earns or costs.",
            stacklevel=4,
        )


def as_trial(history: History, rewards: Rewards, ahead: int) -> Trial:
    if not is_randomised(history):
        raise ValueError(
            "evaluate needs pulls that were drawn by lot, and their chances: give --lots, --chance "
            "or --propensity (in Python, chance= or propensity=). Without a lottery, power says "
            "what the model expects, and how long a pilot would take to show it"
        )
    require_all_read(history, "evaluate")
    check_rewards(rewards)
    rounds = rounds_of(history, rounds_played(history))
    shape = rounds.reading.shape
    reading, taken = np.asarray(rounds.reading), np.asarray(rounds.action)
    drawn, listed = taken.copy(), np.full(shape, NOT_RECORDED, dtype=np.int8)
    if (lots := history.lots) is not None:
        cells = times_of(lots, history), lots.arm
        drawn[cells], listed[cells] = lots.drawn, lots.listed
    known = propensities_of(history)
    known = known.take(times_of(known, history) < shape[0])
    propensity = np.full(shape, np.nan)
    propensity[times_of(known, history), known.arm] = known.chance

    time = np.arange(shape[0])
    is_read = (reading != NO_READING).any(axis=1)
    has_outcome = (
        np.r_[is_read[1:], False]
        & (time + ahead <= time[is_read].max(initial=0))
        & (time % history.shape[1] + ahead < history.shape[1])
    )
    trial = Trial(history, rewards, ahead, reading, taken, drawn, propensity, listed, has_outcome)
    _require_lots(trial)
    return trial


def _require_lots(trial: Trial) -> None:
    is_lot = trial.has_outcome[:, None] & (trial.propensity < 1)
    sides = is_lot & (trial.drawn > 0), is_lot & (trial.drawn == 0)
    if min(side.any(axis=0).sum() for side in sides) < 2:
        raise ValueError(
            "there is too little to evaluate yet: record the calls that were drawn, add the next "
            "readings, and try again. It takes two pulled and two resting arms that were drawn by "
            f"lot, with {counted(trial.ahead, 'more round')} of readings after them"
        )


def doubt_on_who_is_read(trial: Trial) -> str:
    """A warning if the lot decides who has a reading in its own round.

    If it does not, [rested] / p - 1 has mean 0 among the unread, and variance (1 - p) / p.
    """
    is_unread = trial.is_judged[:, None] & (trial.propensity < 1) & (trial.reading == NO_READING)
    of_rests = trial.propensity[is_unread & (trial.drawn == 0)]
    excess = np.sum(1 / of_rests) - is_unread.sum()
    if excess <= CLEAR_Z * np.sqrt(np.sum((1 - of_rests) / of_rests**2)):
        return ""
    return (
        "A pull makes a reading in its own round likelier, as if the call took it. The rules then "
        "know something of the lot, and a missing reading is no outcome, so these gains cannot be "
        "trusted. Keep only the readings that would have been taken without a pull."
    )
