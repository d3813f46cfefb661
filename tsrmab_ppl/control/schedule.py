"""When a learner draws anew: at each reset, and then by the rounds or by dynamic episodes.

Dynamic episodes, for systems that never reset, follow Jung, Abeille and Tewari (2019).
"""

import math
from typing import NamedTuple

import numpy as np

from ..model.arrays import Array, namespace, pytree, static
from ..model.belief import LASTS, Memory
from ..model.counts import decode
from ..model.gaps import counts_of
from ..model.history import History, next_round

NEVER = 2**30
_LONG_GAP = 8
"""Gaps of this many rounds or more are counted together."""


class Clock(NamedTuple):
    round: Array
    """Within the episode; without resets, 0."""
    since: Array  # (run,)
    """Rounds since the last draw, or `NEVER` if this episode has had none."""
    previous: Array = None  # (run,)
    """For dynamic episodes: the rounds of the stretch before, and pulls by (last state, gap)."""
    visits: Array = None  # (arm, visit, run)
    visits_at_draw: Array = None


def _visit(memory: Memory) -> Array:
    return namespace(memory.rest).minimum(memory.rest, _LONG_GAP - 1) * LASTS + memory.last


@pytree
class Schedule:
    episode_length: int | None = static()
    every: int | None = static()
    """Rounds between draws. None means once an episode, or without resets, dynamic episodes."""
    stepwise: bool = static()
    """Whether the learner must take in each round before it plays the next."""

    @property
    def period(self) -> int:
        """Draws fall due only at multiples of this many rounds."""
        return 1 if self.stepwise else math.gcd(self.every or 0, self.episode_length or 0) or 1

    def start(self, history: History, runs: int) -> Clock:
        round_ = next_round(history, self.episode_length)[1] if self.episode_length else 0
        clock = Clock(np.int32(round_), np.full(runs, NEVER, dtype=np.int32))
        if self.every or self.episode_length:
            return clock
        counts, visits = (
            counts_of(history),
            np.zeros((history.n_arms, LASTS * _LONG_GAP, runs), np.int32),
        )
        np.add.at(
            visits, (counts.arm, _visit(counts.memory.folded())), counts.n.astype(np.int32)[:, None]
        )
        return clock._replace(previous=0 * clock.since, visits=visits, visits_at_draw=0 * visits)

    def is_due(self, clock: Clock) -> Array:
        if clock.visits is None:
            return clock.since >= (self.every or NEVER)
        doubled = (clock.visits > 2 * clock.visits_at_draw).any(axis=(0, 1))
        return (clock.since > clock.previous) | doubled

    def restart(self, clock: Clock, due: Array) -> Clock:
        xp = namespace(due)
        if clock.visits is not None:
            clock = clock._replace(
                previous=xp.where(due, clock.since % NEVER, clock.previous),
                visits_at_draw=xp.where(due, clock.visits, clock.visits_at_draw),
            )
        return clock._replace(since=xp.where(due, 0, clock.since))

    def tick(self, clock: Clock, kinds: Array) -> Clock:
        xp, (round_, since, *_) = namespace(kinds), clock
        if self.episode_length:
            round_ = (round_ + len(kinds)) % self.episode_length
            since = xp.where(round_ == 0, NEVER, since)
        if clock.visits is not None:
            visit = xp.where(kinds >= 0, _visit(decode(kinds)[0]), -1)[:, :, None]
            new = (visit == np.arange(LASTS * _LONG_GAP)[:, None]).sum(axis=0, dtype=np.int32)
            clock = clock._replace(visits=clock.visits + new)
        return clock._replace(round=round_, since=xp.minimum(since + len(kinds), NEVER))
