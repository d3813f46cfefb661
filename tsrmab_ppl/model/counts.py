"""Counts of (arm, memory, reading): the sufficient statistic when readings are exact.

Each reading is a Bernoulli trial whose probability depends on the past through the memory alone. So

    log P(an arm's readings) = sum over (memory, reading) of n * log P(reading | memory).
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from ..base.arrays import Array, bucket, pytree, static
from .history import History, entries_of, is_given
from .memory import Memory, encode_memory, encode_observation, memory_before_readings

_FEWEST_BITS = 6
_FEWEST_TRIALS = 128
"""Small logs are padded to these sizes, so that they all share compiled code."""

_COUNTS: WeakKeyDictionary[History, Counts] = WeakKeyDictionary()


@dataclass(frozen=True)
class Counts:
    """One entry for each (arm, memory, state read) that occurred, sorted by arm."""

    arm: Int[np.ndarray, " entry"]
    memory: Memory
    state: Int[np.ndarray, " entry"]
    n: Float[np.ndarray, " entry"]
    """How often it occurred."""
    observation: Int[np.ndarray, " entry"]
    """Numbers the distinct pairs of memory and state, from 0. Arms share these."""
    n_arms: int

    @property
    def bits(self) -> int:
        """A bucketed bound on the binary digits of any rest."""
        longest_rest = int(self.memory.ignoring_pulls().rest.max(initial=0))
        return bucket(longest_rest.bit_length(), _FEWEST_BITS)

    def ignoring_pulls(self) -> Counts:
        """The same for arms that a pull does not change."""
        if self.memory.blind is None and self.memory.actions is None:
            return self
        return count_readings(
            self.n_arms, self.arm, self.memory.ignoring_pulls(), self.state, self.n
        )

    def only(self, entries: Array) -> Counts:
        memory = self.memory.take(entries)
        return count_readings(
            self.n_arms, self.arm[entries], memory, self.state[entries], self.n[entries]
        )

    def of_arms(self, arms: slice) -> Counts:
        """The counts of some arms, numbered from 0."""
        entries = entries_of(self.arm, arms.start, arms.stop)
        return Counts(
            self.arm[entries] - arms.start,
            self.memory.take(entries),
            self.state[entries],
            self.n[entries],
            self.observation[entries],
            n_arms=arms.stop - arms.start,
        )

    def per_arm(self, values: Array | bool = True) -> Float[np.ndarray, " arm"]:
        """The sum of `values` over each arm's readings; by default, their number."""
        return np.bincount(self.arm, self.n * values, minlength=self.n_arms)

    def trials(self) -> Trials:
        """The same counts for compiled code. Padding has no readings, and valid values."""
        keys = np.vstack([self.arm, *jax.tree.leaves(self.memory)])
        is_new_memory = np.diff(keys, prepend=-2).any(axis=0)
        used = int(is_new_memory.sum())
        size = bucket(used, _FEWEST_TRIALS)
        by_state = np.zeros((2, size))
        by_state[self.state, is_new_memory.cumsum() - 1] = self.n

        def padded(values: np.ndarray) -> np.ndarray:
            widths = [(0, 0)] * (values.ndim - 1) + [(0, size - used)]
            return np.pad(values[..., is_new_memory], widths)

        arm, memory = jax.tree.map(padded, (self.arm, self.memory))
        return Trials(arm, memory, bad=by_state[0], good=by_state[1], bits=self.bits)

    def as_matrix(self) -> tuple[Memory, np.ndarray, sparse.csr_array]:
        """Each distinct observation's memory and state, and how often by (arm, observation)."""
        example = np.empty(self.observation.max(initial=-1) + 1, dtype=int)
        example[self.observation] = np.arange(len(self.observation))
        shape = self.n_arms, len(example)
        matrix = sparse.csr_array((self.n, (self.arm, self.observation)), shape)
        return self.memory.take(example), self.state[example], matrix


@pytree
class Trials:
    """Binomial trials: one entry for each (arm, memory), whose two outcomes share one belief."""

    arm: Int[Array, " entry"]
    memory: Memory
    bad: Float[Array, " entry"]
    good: Float[Array, " entry"]
    bits: int = static()


def counts_of(history: History) -> Counts:
    """A history's counts, which are kept for as long as it is."""
    if history not in _COUNTS:
        readings = history.readings
        memory = memory_before_readings(history)
        if history.entry == "given":
            teaches = ~is_given(history)
            readings, memory = readings.take(teaches), memory.take(teaches)
        _COUNTS[history] = count_readings(history.n_arms, readings.arm, memory, readings.reward)
    return _COUNTS[history]


def count_readings(
    n_arms: int, arm: np.ndarray, memory: Memory, state: np.ndarray, n: np.ndarray | None = None
) -> Counts:
    """Count readings, each repeated `n` times."""
    codes = encode_observation(encode_memory(memory), state)
    distinct, observation = np.unique(codes, return_inverse=True)
    for row in itertools.chain(*jax.tree.leaves((memory.blind, memory.actions))):
        codes = (row.astype(np.int64) + 1) * len(distinct) + observation
        distinct, observation = np.unique(codes, return_inverse=True)
    keys, entry = np.unique(arm.astype(np.int64) * len(distinct) + observation, return_inverse=True)
    example = np.empty(len(keys), dtype=int)
    example[entry] = np.arange(len(entry))
    total = np.bincount(entry, n, minlength=len(keys)).astype(np.float64)
    return Counts(
        arm[example], memory.take(example), state[example], total, observation[example], n_arms
    )
