"""Counts of (arm, last state, rest, state found): the sufficient statistic."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array, bucket, pytree, static
from .belief import Memory

NO_PULL = -1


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
        return Trials(arm, Memory(last, rest), found[0], found[1], self.bits)

    def per_arm(self, values: Array = 1) -> Array:
        """The sum of `values` over each arm's pulls; by default, their number."""
        return np.bincount(self.arm, self.n * values, minlength=self.n_arms)


@pytree
class Trials:
    """One entry per (arm, memory), at a bucketed length. Both outcomes share one belief."""

    arm: Array
    memory: Memory
    bad: Array
    good: Array
    bits: int = static()


def cell_of(memory: Memory) -> Array:
    """A memory as one integer, its *cell*."""
    return memory.rest * 3 + memory.last


def memory_of(cell: Array) -> Memory:
    return Memory(cell % 3, cell // 3)


def encode(memory: Memory, state: Array) -> Array:
    """A pull as one integer, its *kind*."""
    return cell_of(memory) * 2 + state


def decode(kind: Array) -> tuple[Memory, Array]:
    return memory_of(kind >> 1), kind & 1


def count(n_arms: int, arm: Array, kind: Array, n: Array | None = None) -> Counts:
    """Count pulls, each given by its arm and encoded kind, and repeated `n` times."""
    kinds, kind = np.unique(kind, return_inverse=True)
    width = max(len(kinds), 1)
    keys, entry = np.unique(np.asarray(arm, dtype=np.int64) * width + kind, return_inverse=True)
    memory, state = decode(kinds[keys % width].astype(np.int64))
    bits = bucket(int(memory.rest.max(initial=0)).bit_length(), smallest=6)
    total = np.bincount(entry, n, minlength=len(keys)).astype(np.float64)
    return Counts(keys // width, memory.last, memory.rest, state, total, n_arms, bits)
