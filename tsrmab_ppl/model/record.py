"""A history that grows."""

from array import array

import numpy as np

from .arrays import Array
from .history import History, Pulls, from_pulls, next_round


class Record:
    """The pulls so far. `episode` and `round` name the round about to be played."""

    def __init__(self, history: History, episode_length: int | None) -> None:
        _, self._longest, self._n_arms = history.shape
        self._names, self._length = history.arm_names, episode_length
        self._pulls = array("q", np.stack(history.pulls, axis=1).tobytes())
        self.episode, self.round = next_round(history, episode_length)

    @property
    def now(self) -> str:
        return f"episode {self.episode}, round {self.round}"

    def add(self, kinds: Array) -> None:
        """End some rounds of this episode, given as kinds of pull shaped (round, arm)."""
        round_, arm = np.nonzero(kinds >= 0)
        columns = 0 * arm + self.episode, self.round + round_, arm, kinds[round_, arm] & 1
        self._pulls.frombytes(np.array(columns, dtype=np.int64).T.tobytes())
        self.round += len(kinds)
        if self.round == self._length:
            self.episode, self.round = self.episode + 1, 0

    def history(self) -> History:
        episodes = self.episode + (self.round > 0)
        shape = (episodes, self._length or max(self._longest, self.round), self._n_arms)
        elapsed = self.round or (shape[1] if episodes else 0)
        pulls = Pulls(*np.array(self._pulls).reshape(-1, 4).T)
        return from_pulls(pulls, shape, elapsed, self._names)
