"""The rounds after a cut, simulated under the log's own rates of readings and pulls.

The logged pulls cannot be held fixed, because they may have depended on states that a simulation
draws anew. So each round replays *rates*: of pulls, by what an arm was read as in that round; and
of readings, by an arm's last reading and whether that was in the last round that had any. The same
share of each class has the event as in the log. It goes to the arms with the highest

    logit(the arm's own rate before the cut) + standard logistic noise,

so that an arm which was seldom read or pulled stays so.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import logit

from ..base.arrays import Array, Floats, Ints
from ..model.arms import Parameters, shape_of
from ..model.chains import NO_READING
from ..model.family import Family
from ..model.history import History, Pulls, times_of
from .futures import with_shift

_ROUNDS_LOOKED_BACK = 50


Worth: TypeAlias = Callable[[Ints, Ints], Floats]
"""From the readings and pulls of the known arms to what each counts for; 0 without a reading."""


class HeldOut(NamedTuple):
    """The log's rounds from a cut on, for the arms that had a reading by then.

    Before them comes the last fitted round that has readings.
    """

    arms: Int[np.ndarray, " known"]
    reading: Int[np.ndarray, "round known"]
    pulled: Int[np.ndarray, "round known"]
    """The actions."""
    last_reading: Int[np.ndarray, " known"]
    """Before the cut."""
    reading_logit: Float[np.ndarray, " known"]
    pull_logit: Float[np.ndarray, " known"]
    is_reset: Bool[np.ndarray, " round"]
    is_read_round: Bool[np.ndarray, " round"]
    """False where no arm was read, or next to none."""


def held_out(
    history: History, before: History, cut: int, rounds: int, read_times: Int[np.ndarray, " time"]
) -> HeldOut:
    """`before` is the history up to the cut."""
    arms = np.unique(before.readings.arm)
    times = times_of(history.events, history)
    shown_times = np.r_[read_times[read_times < cut][-1], cut : cut + rounds]
    in_window = np.isin(times, shown_times)
    cells = np.searchsorted(shown_times, times[in_window]), history.events.arm[in_window]
    reading = np.full((rounds + 1, history.n_arms), NO_READING, dtype=np.int16)
    reading[cells] = history.events.reward[in_window]
    pulled = np.zeros(reading.shape, dtype=int)
    pulled[cells] = history.event_actions[in_window]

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
        is_reset=shown_times % history.shape[1] == 0,
        is_read_round=np.isin(shown_times, read_times),
    )


def _reading_class(last_reading: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """Twice the last reading, plus 1 if that was in the previous round."""
    return 2 * last_reading + (previous != NO_READING)


def _share(happened: np.ndarray, *groups: np.ndarray) -> float:
    """The share with the event in the first of these groups that has a member, or in all arms."""
    for is_member in groups:
        if is_member.any():
            return happened[is_member].mean()
    return happened.mean()


def _draw_events(
    shares: Sequence[float],
    classes: Int[np.ndarray, "known future"],
    own_logit: Float[np.ndarray, " known"],
    rng: np.random.Generator,
) -> Bool[np.ndarray, "known future"]:
    """Give each class its share of events, rounded at random to a whole number.

    The log's shares already have their binomial noise. Independent draws would add it again.
    """
    priority = own_logit[:, None] + rng.logistic(size=classes.shape)
    highest_first = np.argsort(-priority, axis=0)
    ranked_classes = np.take_along_axis(classes, highest_first, axis=0)
    is_chosen = np.zeros(classes.shape, dtype=bool)
    for number, share in enumerate(shares):
        is_member = ranked_classes == number
        if not is_member.any():
            continue
        rank_in_class = is_member.cumsum(axis=0)
        class_size = rank_in_class[-1]
        n_events = np.floor(share * class_size + rng.random(len(class_size)))
        is_chosen |= is_member & (rank_in_class <= n_events)
    happens = np.empty_like(is_chosen)
    np.put_along_axis(happens, highest_first, is_chosen, axis=0)
    return happens


@dataclass(frozen=True)
class Replayer:
    log: HeldOut
    reading_shares: list[list[float]]
    """By round and class, as are those of pulls."""
    pull_shares: list[list[float]]

    @classmethod
    def of(cls, log: HeldOut, n_values: int) -> Replayer:
        reading_shares, pull_shares = [], []
        last_reading = log.last_reading
        previous = log.reading[0]
        rounds = zip(log.reading[1:], log.pulled[1:], log.is_read_round[1:], strict=True)
        for reading, pulled, is_read_round in rounds:
            is_read = reading != NO_READING
            classes = _reading_class(last_reading, previous)
            # A class that the log lacks follows the one that differs only in the last reading.
            reading_shares.append(
                [_share(is_read, classes == n, classes % 2 == n % 2) for n in range(2 * n_values)]
            )
            pull_shares.append(
                [_share(pulled > 0, reading == shown) for shown in range(NO_READING, n_values)]
            )
            last_reading = np.where(is_read, reading, last_reading)
            previous = reading if is_read_round else previous
        return cls(log, reading_shares, pull_shares)

    def totals(
        self,
        family: Family,
        systems: Parameters,
        belief: Array,
        shift: Float[np.ndarray, "round future"],
        worth: Worth,
        rng: np.random.Generator,
    ) -> Float[np.ndarray, " future"]:
        """From each system's `belief` at the cut. Arrays in here are by (future, arm)."""
        last_reading = np.broadcast_to(self.log.last_reading, shape_of(systems))
        previous = self.log.reading[0]
        totals = np.zeros(len(last_reading))
        for t, resets in enumerate(self.log.is_reset[1:]):
            truth = with_shift(systems, shift[t])
            state, shown = family.draw(
                truth, family.restart(truth, belief) if resets else belief, rng
            )

            classes = _reading_class(last_reading, previous).T
            is_read = _draw_events(self.reading_shares[t], classes, self.log.reading_logit, rng).T
            reading = np.where(is_read, shown, NO_READING)
            last_reading = np.where(is_read, reading, last_reading)
            previous = reading if self.log.is_read_round[t + 1] else previous

            classes = (reading - NO_READING).T
            pulled = _draw_events(self.pull_shares[t], classes, self.log.pull_logit, rng).T
            actions = self._actions_for(pulled, reading, t + 1, rng)
            belief = family.moves_from(truth, state, actions)
            totals += worth(reading, actions).sum(axis=1)
        return totals

    def _actions_for(
        self, pulled: np.ndarray, reading: np.ndarray, t: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Each pull takes the action of a logged one in that round, with the same reading."""
        logged, actions = self.log.pulled[t], pulled.astype(int)
        for shown in np.unique(reading[pulled]) if logged.max() > 1 else ():
            alike = logged[(logged > 0) & (self.log.reading[t] == shown)]
            is_drawn = pulled & (reading == shown)
            actions[is_drawn] = rng.choice(
                alike if len(alike) else logged[logged > 0], is_drawn.sum()
            )
        return actions
