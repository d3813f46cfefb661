"""The optimal policy when every state is seen, by dynamic programming over the joint state."""

import itertools

import numpy as np

from ..model.arms import Arms, active_chain, start
from ..model.arrays import Array, Mask
from ..model.belief import READ, Memory
from ..model.rules import Rules
from .ranking import settle


class SeenPlan:
    """The optimal policy for known `arms`. `value` is its expected reward in an episode."""

    def __init__(self, arms: Arms, rules: Rules) -> None:
        each = range(arms.n_arms)
        self._masks = np.array(
            [np.isin(each, c) for c in itertools.combinations(each, rules.budget)]
        )
        states = np.moveaxis(np.indices((2,) * arms.n_arms), 0, -1)
        chains = np.array([[arms.p01, arms.p11], active_chain(arms)])
        value = np.zeros(states.shape[:-1])
        self._best: list[Array] = []
        for _ in range(rules.episode_length or 0):
            options = [
                states @ (mask | (rules.earn == "all")).astype(int)
                + _expected(value, chains[mask.astype(int), :, each])
                for mask in self._masks
            ]
            self._best.insert(0, settle(np.array(options)).argmax(axis=0))
            value = np.max(options, axis=0)
        self.value = float(_expected(value, start(arms)[:, None]).item())

    def __call__(self, round_: int, memory: Memory) -> Mask:
        if np.any((memory.last < READ) | (memory.rest > 0)):
            raise ValueError(
                "policy 'optimal' with see='all' needs this round's reading of every arm"
            )
        return self._masks[self._best[round_][tuple(np.moveaxis(memory.last - READ, -1, 0))]]


def _expected(value: Array, good: Array) -> Array:
    """The mean of `value` after each arm k moves from state s to the good one with `good[k, s]`."""
    for chances in good:
        value = np.tensordot(value, [1 - chances, chances], (0, 0))
    return value
