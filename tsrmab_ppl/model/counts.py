"""Counts of (arm, last state, rest, state found): the sufficient statistic."""

from dataclasses import dataclass

import jax
import numpy as np

from .arrays import Array, bucket, namespace, pytree, static
from .belief import LASTS, READ, Memory

NO_PULL = -1


@dataclass(frozen=True)
class Counts:
    """One entry per kind of reading that occurred, sorted by arm and kind; `n` says how often."""

    arm: Array
    memory: Memory
    state: Array
    n: Array
    kind: Array
    """Numbers the distinct pairs of memory and state, from 0."""
    n_arms: int

    @property
    def last(self) -> Array:
        return self.memory.last

    @property
    def rest(self) -> Array:
        return self.memory.rest

    @property
    def bits(self) -> int:
        """A bucketed bound on the binary digits of any rest."""
        return bucket(int(self.memory.folded().rest.max(initial=0)).bit_length(), smallest=6)

    def folded(self, kept: Array = slice(None)) -> "Counts":
        """The `kept` entries, for arms that a pull does not change."""
        if self.memory.blind is None and isinstance(kept, slice):
            return self
        memory = self.memory.folded().take(kept)
        return count(self.n_arms, self.arm[kept], memory, self.state[kept], self.n[kept])

    def of_arms(self, arms: slice) -> "Counts":
        """The counts of some arms, numbered from 0."""
        mine = slice(*np.searchsorted(self.arm, [arms.start, arms.stop]))
        columns = self.memory.take(mine), self.state[mine], self.n[mine], self.kind[mine]
        return Counts(self.arm[mine] - arms.start, *columns, arms.stop - arms.start)

    def trials(self) -> "Trials":
        """The same counts for compiled code. Padding has no readings, and valid values."""
        keys = np.vstack([self.arm, *jax.tree.leaves(self.memory)])
        first = np.diff(keys, prepend=-2).any(axis=0)
        used = int(first.sum())
        size = bucket(used, smallest=128)
        found = np.zeros((2, size))
        found[self.state, first.cumsum() - 1] = self.n
        arm, last, rest, *blind = np.pad(keys[:, first], ((0, 0), (0, size - used)))
        memory = Memory(last, rest, np.array(blind) if blind else None)
        return Trials(arm, memory, found[0], found[1], self.bits)

    def per_arm(self, values: Array = 1) -> Array:
        """The sum of `values` over each arm's readings; by default, their number."""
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
    return memory.rest * LASTS + memory.last


def memory_of(cell: Array) -> Memory:
    return Memory(cell % LASTS, cell // LASTS)


def reading_in(cell: Array) -> Array:
    """The reading that was shown in this very round, or -1."""
    return namespace(cell).where((cell == READ) | (cell == READ + 1), cell - READ, -1)


def encode(memory: Memory, state: Array) -> Array:
    """A pull as one integer, its *kind*."""
    return cell_of(memory) * 2 + state


def decode(kind: Array) -> tuple[Memory, Array]:
    return memory_of(kind >> 1), kind & 1


def count(n_arms: int, arm: Array, memory: Memory, state: Array, n: Array | None = None) -> Counts:
    """Count readings, each repeated `n` times."""
    kinds, kind = np.unique(encode(memory, state), return_inverse=True)
    if memory.blind is not None:
        pattern = np.unique(memory.blind, axis=1, return_inverse=True)[1].ravel()
        kinds, kind = np.unique(pattern * len(kinds) + kind, return_inverse=True)
    keys, entry = np.unique(arm.astype(np.int64) * len(kinds) + kind, return_inverse=True)
    example = np.empty(len(keys), dtype=int)
    example[entry] = np.arange(len(entry))
    total = np.bincount(entry, n, minlength=len(keys)).astype(np.float64)
    return Counts(arm[example], memory.take(example), state[example], total, kind[example], n_arms)
