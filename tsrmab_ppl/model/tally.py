"""Counts in arrays of a fixed shape, which compiled code can add to, and their likelihood."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .arms import Arms, active_chain, start
from .arrays import Array, bucket, namespace, set_at
from .belief import READ, UNSEEN
from .counts import Counts, cell_of, memory_of


class Tally(NamedTuple):
    """A slot, on the last axis, for each cell in which an arm was pulled. Free slots hold -1."""

    cell: Array
    bad: Array
    good: Array

    @property
    def used(self) -> Array:
        return (self.cell >= 0).sum(axis=-1)

    def widened(self, slots: int) -> "Tally":
        more = [(0, 0)] * (self.cell.ndim - 1) + [(0, max(slots - self.cell.shape[-1], 0))]
        blanks = -1, 0, 0
        return Tally(
            *(np.pad(x, more, constant_values=c) for x, c in zip(self, blanks, strict=True))
        )

    def add(self, kind: Array) -> "Tally":
        """Count a pull for each arm whose `kind` is not negative. A slot must be free."""
        xp, cell, pulled = namespace(self.cell, kind), kind >> 1, kind >= 0
        slots = np.arange(self.cell.shape[-1], dtype=np.int32)
        fits = (self.cell == cell[..., None]) | (self.cell < 0)
        at = *np.indices(kind.shape, sparse=True), xp.where(fits, slots, slots[-1]).min(axis=-1)
        return Tally(
            set_at(self.cell, at, xp.where(pulled, cell, self.cell[at]).astype(self.cell.dtype)),
            set_at(self.bad, at, self.bad[at] + (pulled & (kind & 1 == 0))),
            set_at(self.good, at, self.good[at] + (pulled & (kind & 1 == 1))),
        )


def tally_of(counts: Counts, arms: slice) -> Tally:
    """The tally of some arms, shaped (arm, slot)."""
    counts = counts.of_arms(arms).folded()
    arm, cell = counts.arm, cell_of(counts.memory)
    entry = np.diff([arm, cell], prepend=-1).any(axis=0).cumsum() - 1
    slot = entry - entry[np.searchsorted(arm, arm)]
    shape = arms.stop - arms.start, bucket(slot.max(initial=0) + 1, 64, factor=4)
    cells, found = np.full(shape, -1), np.zeros((2, *shape), dtype=np.int32)
    cells[arm, slot], found[counts.state, arm, slot] = cell, counts.n
    return Tally(cells, *found)


class Slots(NamedTuple):
    """A tally ready for arithmetic, shaped (block, slot, ...). The first `blocks` hold pulls."""

    last: Array
    rest: Array
    odd: Array
    bad: Array
    good: Array


def slots_of(tally: Tally, precision: Any) -> tuple[Slots, Array]:
    """The slots, and how many of their blocks are in use."""
    last, rest, _ = memory_of(jnp.maximum(tally.cell, 0))
    columns = last, rest, rest & 1, tally.bad, tally.good
    # With few arms, larger blocks save more on the loop than they waste on free slots.
    size = 4 if tally.cell[..., 0].size > 32 else 16
    shape = -1, size, *tally.cell.shape[:-1]
    slots = Slots(*(jnp.moveaxis(x.astype(precision), -1, 0).reshape(shape) for x in columns))
    return slots, -(-tally.used.max() // size)


def tally_log_likelihood(arms: Arms, slots: Slots, blocks: Array, floor: float = 0) -> Array:
    """Each arm's log likelihood, with no pull's chance taken to be below `floor`.

    The belief after a rest is in closed form here. That is several times faster than squaring the
    chain, and good to the precision of `slots`, but not exact for nearly impossible events.
    """
    memory = arms.p11 - arms.p01
    memory = memory + jnp.where(jnp.abs(memory) < 1e-6, 2e-6, 0)
    chain: tuple[Array, ...] = (
        arms.stationary,
        jnp.log(jnp.abs(memory)),
        memory < 0,
        *active_chain(arms),
        start(arms),
    )
    shape = *arms.p01.shape[: arms.p01.ndim - slots.rest.ndim + 2], *slots.rest.shape[1:]
    chain = tuple(jnp.expand_dims(x, 1 - slots.rest.ndim).astype(slots.rest.dtype) for x in chain)
    total = _summed(floor, tuple(jnp.broadcast_to(x, shape) for x in chain), slots, blocks)
    return total.sum(axis=1 - slots.rest.ndim).astype(arms.p01.dtype)


def _terms(floor: float, slots: Slots, block: Array, chain: tuple[Array, ...]) -> Array:
    limit, log_memory, negative, after_bad, after_good, first = chain
    last, rest, odd, bad, good = (x[block] for x in slots)
    before = jnp.where(last == UNSEEN, first, jnp.where(last == 1, after_good, after_bad))
    before = jnp.where(last > UNSEEN, last - READ, before)
    kept = jnp.exp(rest * log_memory) * jnp.where(odd * negative > 0, -1, 1)
    belief = before * kept + limit * (1 - kept)
    outcomes = (bad, 1 - belief), (good, belief)
    return sum(n * jnp.log(jnp.where(n > 0, jnp.maximum(p, floor), 1)) for n, p in outcomes)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _summed(floor: float, chain: tuple[Array, ...], slots: Slots, blocks: Array) -> Array:
    def add(block: Array, total: Array) -> Array:
        return total + _terms(floor, slots, block, chain)

    return jax.lax.fori_loop(0, blocks, add, jnp.zeros_like(chain[0]))


@_summed.defjvp
def _summed_jvp(floor: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """JAX cannot reverse a loop of unknown length, so the loop sums the slopes as it goes."""
    chain, slots, blocks = primals

    def add(block: Array, total: Any) -> Any:
        value, backward = jax.vjp(partial(_terms, floor, slots, block), chain)
        return jax.tree.map(jnp.add, total, (value, *backward(jnp.ones_like(value))))

    zeros = jax.tree.map(jnp.zeros_like, (chain[0], chain))
    value, slopes = jax.lax.fori_loop(0, blocks, add, zeros)
    return value, sum(map(jnp.multiply, slopes, tangents[0]))
