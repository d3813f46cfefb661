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
        self._pulls = array("q", np.stack([*history.events, history.acted], axis=1).tobytes())
        self.episode, self.round = next_round(history, episode_length)

    @property
    def now(self) -> str:
        return f"episode {self.episode}, round {self.round}"

    def add(self, kinds: Array, pulled: Array) -> None:
        """End some rounds of this episode, given as kinds of reading and pulls by (round, arm)."""
        round_, arm = at = np.nonzero(pulled | (kinds >= 0))
        reward = np.where(kinds[at] < 0, -1, kinds[at] & 1)
        columns = 0 * arm + self.episode, self.round + round_, arm, reward, pulled[at]
        self._pulls.frombytes(np.array(columns, dtype=np.int64).T.tobytes())
        self.round += len(kinds)
        if self.round == self._length:
            self.episode, self.round = self.episode + 1, 0

    def history(self) -> History:
        episodes = self.episode + (self.round > 0)
        shape = (episodes, self._length or max(self._longest, self.round), self._n_arms)
        elapsed = self.round or (shape[1] if episodes else 0)
        *events, acted = np.array(self._pulls).reshape(-1, 5).T
        return from_pulls(Pulls(*events), shape, elapsed, self._names, acted)
