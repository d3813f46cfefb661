"""Counts of (arm, last state, rest, state found): the sufficient statistic."""

from dataclasses import dataclass, field

import jax
import numpy as np

from .arrays import Array, bucket
from .belief import Memory


@dataclass(frozen=True)
class Counts:
    """One entry per kind of pull that occurred, sorted by arm and kind; `n` says how often."""

    arm: Array
    last: Array
    rest: Array
    state: Array
    n: Array
    n_arms: int
    bits: int
    """A bucketed bound on the binary digits of `rest`."""

    @property
    def memory(self) -> Memory:
        return Memory(self.last, self.rest)

    def trials(self) -> "Trials":
        """The same counts for compiled code. Padding has no pulls, and valid values."""
        keys = np.stack([self.arm, self.last, self.rest])
        first = np.diff(keys, prepend=-1).any(axis=0)
        used = int(first.sum())
        size = bucket(used, smallest=128)
        found = np.zeros((2, size))
        found[self.state, first.cumsum() - 1] = self.n
        arm, last, rest = np.pad(keys[:, first], ((0, 0), (0, size - used)))
        return Trials(arm, Memory(last, rest), found[0], found[1], self.n_arms, self.bits)

    def per_arm(self, values: Array = 1) -> Array:
        """The sum of `values` over each arm's pulls; by default, their number."""
        return np.bincount(self.arm, self.n * values, minlength=self.n_arms)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Trials:
    """One entry per (arm, memory), at a bucketed length. Both outcomes share one belief."""

    arm: Array
    memory: Memory
    bad: Array
    good: Array
    n_arms: int = field(metadata={"static": True})
    bits: int = field(metadata={"static": True})


def encode(memory: Memory, state: Array) -> Array:
    """One integer per kind of pull."""
    return (memory.rest * 3 + memory.last) * 2 + state


def decode(kind: Array) -> tuple[Memory, Array]:
    return Memory(kind // 2 % 3, kind // 6), kind % 2


def count(n_arms: int, arm: Array, kind: Array, n: Array | None = None) -> Counts:
    """Count pulls, each given by its arm and encoded kind, and repeated `n` times."""
    kinds, kind = np.unique(kind, return_inverse=True)
    width = max(len(kinds), 1)
    keys, entry = np.unique(np.asarray(arm, dtype=np.int64) * width + kind, return_inverse=True)
    memory, state = decode(kinds[keys % width].astype(np.int64))
    bits = bucket(int(memory.rest.max(initial=0)).bit_length(), smallest=6)
    total = np.bincount(entry, n, minlength=len(keys)).astype(np.float64)
    return Counts(keys // width, memory.last, memory.rest, state, total, n_arms, bits)
