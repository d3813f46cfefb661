"""A history that grows."""

from __future__ import annotations

from array import array

import numpy as np
from jaxtyping import Bool, Int

from ..base.arrays import Array
from .belief import NO_READING
from .history import History, Pulls, from_pulls, next_round
from .memory import reading_in

_MOST_PENDING_CELLS = 2**14
"""Rounds wait as they came until they fill this many cells, and are then listed as events."""
_EVENT_COLUMNS = 5
"""Episode, round, arm, reading, and whether the arm was pulled."""


class Record:
    """The pulls and readings so far. `episode` and `round` name the round about to be played."""

    def __init__(self, history: History, episode_length: int | None) -> None:
        _, self._longest_episode, self._n_arms = history.shape
        self._names = history.arm_names
        self.entry = history.entry
        self._episode_length = episode_length
        self._events = array("q", np.stack([*history.events, history.acted], axis=1).tobytes())
        self._pending: list[tuple[int, int, Array, Array]] = []
        self.episode, self.round = next_round(history, episode_length)

    @property
    def now(self) -> str:
        return f"episode {self.episode}, round {self.round}"

    def add(self, observations: Int[Array, "round arm"], pulled: Bool[Array, "round arm"]) -> None:
        """End some rounds of this episode."""
        for codes, mask in zip(observations, pulled, strict=True):
            self._pending.append((self.episode, self.round, codes, mask))
            self.round += 1
        if self.round == self._episode_length:
            self.episode += 1
            self.round = 0
        if len(self._pending) * self._n_arms > _MOST_PENDING_CELLS:
            self._list_pending()

    def _list_pending(self) -> None:
        if not self._pending:
            return
        episode, round_, observations, pulled = map(np.array, zip(*self._pending, strict=True))
        reading = reading_in(observations)
        row, arm = np.nonzero(pulled | (reading != NO_READING))
        columns = episode[row], round_[row], arm, reading[row, arm], pulled[row, arm]
        self._events.frombytes(np.array(columns, dtype=np.int64).T.tobytes())
        self._pending.clear()

    def history(self) -> History:
        self._list_pending()
        is_mid_episode = self.round > 0
        episodes = self.episode + is_mid_episode
        rounds = self._episode_length or max(self._longest_episode, self.round)
        elapsed = self.round if is_mid_episode or not episodes else rounds
        *events, pulled = np.array(self._events).reshape(-1, _EVENT_COLUMNS).T
        shape = episodes, rounds, self._n_arms
        return from_pulls(Pulls(*events), shape, elapsed, self._names, pulled, self.entry)
