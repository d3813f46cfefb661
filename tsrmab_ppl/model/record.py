"""A history that grows."""

from __future__ import annotations

import copy
from array import array

import numpy as np
from jaxtyping import Int, Shaped

from ..base.arrays import Array
from .chains import NO_READING
from .history import History, Pulls, from_pulls, kind_of, next_round

_MOST_PENDING_CELLS = 2**14
"""Rounds wait as they came until they fill this many cells, and are then listed as events."""
_EVENT_COLUMNS = 5
"""Episode, round, arm, reading, and action."""


class Record:
    """The pulls and readings so far. `episode` and `round` name the round about to be played."""

    def __init__(self, history: History, episode_length: int | None) -> None:
        _, self._longest_episode, self._n_arms = history.shape
        self._names = history.arm_names
        self.entry = history.entry
        self._kind = kind_of(history)
        self._episode_length = episode_length
        self._events = array(
            "q", np.stack([*history.events, history.event_actions], axis=1).tobytes()
        )
        self._n_readings = len(history.readings.arm)
        self._pending: list[tuple[int, int, Array, Array]] = []
        self.episode, self.round = next_round(history, episode_length)

    @property
    def now(self) -> str:
        return f"episode {self.episode}, round {self.round}"

    def add(self, readings: Int[Array, "round arm"], actions: Shaped[Array, "round arm"]) -> None:
        """End some rounds of this episode."""
        for reading, action in zip(readings, actions, strict=True):
            self._pending.append((self.episode, self.round, reading, action))
            self.round += 1
        if self.round == self._episode_length:
            self.episode += 1
            self.round = 0
        if len(self._pending) * self._n_arms > _MOST_PENDING_CELLS:
            self._list_pending()

    def _list_pending(self) -> None:
        if not self._pending:
            return
        episode, round_, reading, action = map(np.array, zip(*self._pending, strict=True))
        row, arm = np.nonzero((action > 0) | (reading != NO_READING))
        columns = episode[row], round_[row], arm, reading[row, arm], action[row, arm]
        self._events.frombytes(np.array(columns, dtype=np.int64).T.tobytes())
        self._n_readings += int(np.count_nonzero(reading != NO_READING))
        self._pending.clear()

    def may_have_gaps(self, this_round: Int[np.ndarray, " arm"]) -> bool:
        """False only if every arm has been read in every round."""
        self._list_pending()
        n_rounds = self.episode * (self._episode_length or self._longest_episode) + self.round
        return self._n_readings < n_rounds * self._n_arms or bool((this_round == NO_READING).any())

    def history(self, this_round: Int[np.ndarray, " arm"] | None = None) -> History:
        """The rounds that have ended, and perhaps the readings of the one about to be played."""
        self._list_pending()
        if this_round is not None:
            ahead = copy.deepcopy(self)
            ahead.add(this_round[None], np.zeros((1, self._n_arms), dtype=bool))
            return ahead.history()
        is_mid_episode = self.round > 0
        episodes = self.episode + is_mid_episode
        rounds = self._episode_length or max(self._longest_episode, self.round)
        elapsed = self.round if is_mid_episode or not episodes else rounds
        *events, actions = np.array(self._events).reshape(-1, _EVENT_COLUMNS).T
        shape = episodes, rounds, self._n_arms
        return from_pulls(Pulls(*events), shape, elapsed, self._names, actions, *self._kind)
