"""When a learner draws anew: at each reset, and then by the rounds or by dynamic episodes.

Dynamic episodes, for systems that never reset, follow Jung, Abeille and Tewari (2019). A stretch
ends when it has outlasted the one before, or when some arm's count of visits to some memory has
more than doubled since it began.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..base.arrays import Array, Ints, namespace, pytree, static
from ..model.chains import NO_READING
from ..model.counts import counts_of
from ..model.history import History, next_round
from ..model.memory import N_LAST_VALUES, Memory, decode_observation, encode_memory, shows_reading

_NOT_DRAWN = 2**30
"""Stands for the rounds since the last draw, before an episode's first. It fits 32 bits."""
_LONG_REST = 8
"""Rests of this many rounds or more are counted together."""
_N_MEMORIES = N_LAST_VALUES * _LONG_REST


class Clock(NamedTuple):
    round: Array | np.integer
    """Within the episode; without resets, 0."""
    since: Int[Array, " run"]
    """Rounds since the last draw."""
    # For dynamic episodes only:
    previous: Int[Array, " run"] | None = None
    """The length of the stretch before this one."""
    visits: Int[Array, "arm memory run"] | None = None
    visits_at_draw: Int[Array, "arm memory run"] | None = None


def _visited(memory: Memory) -> Ints:
    rest = namespace(memory.rest).minimum(memory.rest, _LONG_REST - 1)
    return encode_memory(Memory(memory.last, rest))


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
        if self.stepwise:
            return 1
        return math.gcd(self.every or 0, self.episode_length or 0) or 1

    def start(self, history: History, runs: int) -> Clock:
        round_ = next_round(history, self.episode_length)[1] if self.episode_length else 0
        clock = Clock(np.int32(round_), np.full(runs, _NOT_DRAWN, dtype=np.int32))
        if self.every or self.episode_length:
            return clock
        counts = counts_of(history)
        visits = np.zeros((history.n_arms, _N_MEMORIES, runs), np.int32)
        memory = _visited(counts.memory.ignoring_pulls())
        np.add.at(visits, (counts.arm, memory), counts.n.astype(np.int32)[:, None])
        return clock._replace(
            previous=np.zeros(runs, np.int32), visits=visits, visits_at_draw=np.zeros_like(visits)
        )

    def is_due(self, clock: Clock) -> Bool[Array, " run"]:
        if clock.previous is None or clock.visits is None or clock.visits_at_draw is None:
            return clock.since >= (self.every or _NOT_DRAWN)
        has_doubled = (clock.visits > 2 * clock.visits_at_draw).any(axis=(0, 1))
        return (clock.since > clock.previous) | has_doubled

    def restart(self, clock: Clock, due: Bool[Array, " run"]) -> Clock:
        xp = namespace(due)
        if clock.visits is not None:
            length = clock.since % _NOT_DRAWN  # 0 before the first draw.
            clock = clock._replace(
                previous=xp.where(due, length, clock.previous),
                visits_at_draw=xp.where(due, clock.visits, clock.visits_at_draw),
            )
        return clock._replace(since=xp.where(due, 0, clock.since))

    def tick(self, clock: Clock, observations: Int[Array, "round arm run"]) -> Clock:
        xp = namespace(observations)
        round_, since, previous, visits, visits_at_draw = clock
        since = xp.minimum(since + len(observations), _NOT_DRAWN)
        if self.episode_length:
            round_ = (round_ + len(observations)) % self.episode_length
            since = xp.where(round_ == 0, _NOT_DRAWN, since)
        if visits is not None:
            known = decode_observation(observations)[0]
            teaches = (observations != NO_READING) & ~shows_reading(known)
            memory = xp.where(teaches, _visited(known), -1)
            is_visit = memory[:, :, None] == np.arange(_N_MEMORIES)[:, None]
            visits = visits + is_visit.sum(axis=0, dtype=np.int32)
        return Clock(round_, since, previous, visits, visits_at_draw)
