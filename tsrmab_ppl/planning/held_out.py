"""The rounds after a cut, simulated under the log's own rates of readings and pulls.

The logged pulls cannot be held fixed, because they may have depended on states that a simulation
draws anew. So each round replays *rates*: of pulls, by what an arm was read as in that round; and
of readings, by an arm's last reading and whether that was in the round before. Within a class each
arm keeps the odds that it had before the cut:

    logit P(event) = the arm's logit before the cut + a level for the round and class,

where the level gives the class as many events as the log has.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import expit, logit

from ..base.arrays import Array
from ..model.arms import Arms, at_present, initial_belief, transposed
from ..model.belief import NO_READING, next_belief, reads_good
from ..model.drift import shifted
from ..model.history import History, Pulls, times_of

_ROUNDS_LOOKED_BACK = 50
_N_READINGS = 3
"""Bad, good, and none."""
_LARGEST_LEVEL = 40
_HALVINGS = 20


class HeldOut(NamedTuple):
    """The log's rounds from the one before a cut on, for the arms that had a reading by then."""

    arms: Int[np.ndarray, " known"]
    reading: Int[np.ndarray, "round known"]
    pulled: Bool[np.ndarray, "round known"]
    last_reading: Int[np.ndarray, " known"]
    """Before the cut."""
    reading_logit: Float[np.ndarray, " known"]
    pull_logit: Float[np.ndarray, " known"]
    is_reset: Bool[np.ndarray, " round"]


def held_out(history: History, before: History, cut: int, rounds: int) -> HeldOut:
    """`before` is the history up to the cut."""
    arms = np.unique(before.readings.arm)
    times = times_of(history.events, history)
    in_window = (times >= cut - 1) & (times < cut + rounds)
    cells = times[in_window] - (cut - 1), history.events.arm[in_window]
    reading = np.full((rounds + 1, history.n_arms), NO_READING, dtype=np.int8)
    reading[cells] = history.events.reward[in_window]
    pulled = np.zeros(reading.shape, dtype=bool)
    pulled[cells] = history.acted[in_window]

    first = np.searchsorted(before.readings.arm, arms)
    last = np.searchsorted(before.readings.arm, arms, side="right") - 1
    since = np.zeros(history.n_arms, dtype=int)
    since[arms] = np.maximum(times_of(before.readings, before)[first], cut - _ROUNDS_LOOKED_BACK)

    def recent_logit(events: Pulls) -> np.ndarray:
        is_recent = times_of(events, before) >= since[events.arm]
        n_events = np.bincount(events.arm[is_recent], minlength=history.n_arms)
        return logit((n_events + 0.5) / (cut - since + 1))[arms]

    return HeldOut(
        arms,
        reading[:, arms],
        pulled[:, arms],
        before.readings.reward[last],
        recent_logit(before.readings),
        recent_logit(before.pulls),
        is_reset=np.arange(cut - 1, cut + rounds) % history.shape[1] == 0,
    )


def _draw_events(
    rates: Float[np.ndarray, "class known"], classes: np.ndarray, rng: np.random.Generator
) -> Bool[np.ndarray, "known future"]:
    """Systematic sampling in each class, which gives it its expected number of events.

    The log's rates have their binomial noise in them already. Independent draws would add it again.
    """
    happens = np.zeros(classes.shape, dtype=bool)
    for number, rate in enumerate(rates):
        running_total = np.where(classes == number, rate[:, None], 0).cumsum(axis=0)
        n_so_far = np.floor(running_total + rng.random(classes.shape[1]))
        happens |= np.diff(n_so_far, axis=0, prepend=0) > 0
    return happens


def _reading_class(last_reading: np.ndarray, previous: np.ndarray) -> np.ndarray:
    return 2 * last_reading + (previous != NO_READING)


def _level(logits: np.ndarray, happened: np.ndarray) -> float:
    """What to add to the logits, for as many expected events as happened. By bisection."""
    if happened.all() or not happened.any():
        return np.inf if happened.any() else -np.inf
    distinct, repeats = np.unique(logits, return_counts=True)
    level = 0.0
    for halving in range(1, _HALVINGS):
        too_few = repeats @ expit(distinct + level) < happened.sum()
        level += (1 if too_few else -1) * _LARGEST_LEVEL / 2**halving
    return level


def _rates(
    logits: np.ndarray, classes: np.ndarray, happened: np.ndarray, n_classes: int
) -> Float[np.ndarray, "class known"]:
    """Each arm's chance of the event in each class. An empty class takes all arms' level."""
    levels = []
    for number in range(n_classes):
        members = classes == number if (classes == number).any() else slice(None)
        levels.append(_level(logits[members], happened[members]))
    return expit(np.array(levels)[:, None] + logits)


@dataclass(frozen=True)
class Replayer:
    log: HeldOut
    reading_rates: list[Float[np.ndarray, "class known"]]
    pull_rates: list[Float[np.ndarray, "class known"]]

    @classmethod
    def of(cls, log: HeldOut) -> Replayer:
        reading_rates, pull_rates = [], []
        last_reading = log.last_reading
        for previous, reading, pulled in zip(
            log.reading, log.reading[1:], log.pulled[1:], strict=False
        ):
            is_read = reading != NO_READING
            classes = _reading_class(last_reading, previous)
            reading_rates.append(_rates(log.reading_logit, classes, is_read, 4))
            pull_rates.append(_rates(log.pull_logit, reading % _N_READINGS, pulled, _N_READINGS))
            last_reading = np.where(is_read, reading, last_reading)
        return cls(log, reading_rates, pull_rates)

    def good_readings(
        self,
        systems: Arms,
        belief: Float[Array, "future known"],
        shift: Float[np.ndarray, "round future"],
        rng: np.random.Generator,
    ) -> Int[np.ndarray, "round future"]:
        """From each system's `belief` at the cut. Arrays in here are by (arm, future)."""
        present = transposed(at_present(systems))
        p_good = belief.T
        last_reading = np.broadcast_to(self.log.last_reading[:, None], p_good.shape)
        reading = self.log.reading[0][:, None]
        counts = []

        def happens(probability: Array) -> np.ndarray:
            return rng.random(p_good.shape) < probability

        for t, resets in enumerate(self.log.is_reset[1:]):
            truth = shifted(present, shift[t])
            state = happens(initial_belief(truth) if resets else p_good)
            shown = happens(reads_good(truth, state)) if truth.noisy else state
            is_read = _draw_events(
                self.reading_rates[t], _reading_class(last_reading, reading), rng
            )
            reading = np.where(is_read, shown, NO_READING)
            last_reading = np.where(is_read, reading, last_reading)
            pulled = _draw_events(self.pull_rates[t], reading % _N_READINGS, rng)
            p_good = next_belief(truth, state, pulled)
            counts.append((reading == 1).sum(axis=0))
        return np.array(counts)
