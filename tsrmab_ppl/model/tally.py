"""Counts in arrays of a fixed shape, which compiled code can add to, and their likelihood.

This is the form for batches of refits. Tests hold its likelihood equal to `collapsed_bandit`'s.
"""

from __future__ import annotations

import math
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from ..base.arrays import Array, bucket, count_log, namespace, set_at
from .arms import Arms, active_chain, initial_belief
from .chains import NO_READING
from .counts import Counts
from .memory import READ_AT_REST, UNREAD, decode_memory, encode_memory, memory_code_in, reading_in

FREE_SLOT = -1
_FEWEST_SLOTS = 64
_LEAST_PERSISTENCE = 1e-6
"""Keeps log |p11 - p01| finite. It moves a belief by less than single precision resolves."""


class Tally(NamedTuple):
    """A slot for each memory after which an arm was read, with its counts of the two readings."""

    memory_code: Int[Array, "*batch slot"]
    bad: Int[Array, "*batch slot"]
    good: Int[Array, "*batch slot"]

    @property
    def n_slots(self) -> int:
        return self.memory_code.shape[-1]

    @property
    def slots_used(self) -> Int[Array, " *batch"]:
        return (self.memory_code != FREE_SLOT).sum(axis=-1)

    @property
    def n_readings(self) -> Int[Array, " *batch"]:
        return (self.bad + self.good).sum(axis=-1)

    def widened(self, n_slots: int) -> Tally:
        padding = [(0, 0)] * (self.bad.ndim - 1) + [(0, max(n_slots - self.n_slots, 0))]
        codes = np.pad(self.memory_code, padding, constant_values=FREE_SLOT)
        return Tally(codes, np.pad(self.bad, padding), np.pad(self.good, padding))

    def add(self, observation: Int[Array, " *batch"]) -> Tally:
        """Count one round's observation codes. Each arm must have a free slot."""
        xp = namespace(self.memory_code, observation)
        code = memory_code_in(observation)
        reading = reading_in(observation)
        slots = np.arange(self.n_slots, dtype=np.int32)
        can_hold = (self.memory_code == code[..., None]) | (self.memory_code == FREE_SLOT)
        first_that_can = xp.where(can_hold, slots, slots[-1]).min(axis=-1)
        at = *np.indices(observation.shape, sparse=True), first_that_can
        code = xp.where(reading == NO_READING, self.memory_code[at], code)
        return Tally(
            set_at(self.memory_code, at, code.astype(self.memory_code.dtype)),
            set_at(self.bad, at, self.bad[at] + (reading == 0)),
            set_at(self.good, at, self.good[at] + (reading == 1)),
        )


def tally_of(counts: Counts, arms: slice) -> Tally:
    """The tally of some arms, shaped (arm, slot)."""
    counts = counts.of_arms(arms).ignoring_pulls()
    code = encode_memory(counts.memory)
    is_new_memory = np.diff([counts.arm, code], prepend=-1).any(axis=0)
    running_slot = is_new_memory.cumsum() - 1
    slot = running_slot - running_slot[np.searchsorted(counts.arm, counts.arm)]
    shape = counts.n_arms, bucket(int(slot.max(initial=0)) + 1, _FEWEST_SLOTS, factor=4)
    codes = np.full(shape, FREE_SLOT)
    codes[counts.arm, slot] = code
    by_state = np.zeros((2, *shape), dtype=np.int32)
    by_state[counts.state, counts.arm, slot] = counts.n
    return Tally(codes, bad=by_state[0], good=by_state[1])


class SlotBlocks(NamedTuple):
    """A tally as floats, shaped (block, slot, *batch), so that a loop can skip its free blocks."""

    last: Array
    rest: Array
    rest_is_odd: Array
    bad: Array
    good: Array


def slot_blocks(tally: Tally, precision: DTypeLike) -> tuple[SlotBlocks, Array]:
    """The blocks, and how many of them are in use."""
    memory = decode_memory(jnp.maximum(tally.memory_code, 0))
    columns = memory.last, memory.rest, memory.rest & 1, tally.bad, tally.good
    batch = tally.bad.shape[:-1]
    # With few arms, larger blocks save more on the loop than they waste on free slots.
    block_size = 4 if math.prod(batch) > 32 else 16
    shape = -1, block_size, *batch
    slots = SlotBlocks(*(jnp.moveaxis(x.astype(precision), -1, 0).reshape(shape) for x in columns))
    return slots, (tally.slots_used.max() + block_size - 1) // block_size


class _Chain(NamedTuple):
    """What the closed form needs of the parameters."""

    stationary: Array
    log_persistence: Array
    """log |p11 - p01|."""
    alternates: Array
    """1 where p11 < p01."""
    active_p01: Array
    active_p11: Array
    initial: Array


def tally_log_likelihood(
    arms: Arms, slots: SlotBlocks, n_blocks: Array, floor: float = 0
) -> Float[Array, "*point arm"]:
    """Each arm's log likelihood, with no reading's probability taken to be below `floor`.

    The belief after r rests from w is in closed form here: s + (w - s) (p11 - p01)**r, for the
    stationary probability s. That is several times faster than squaring the chain, and good to the
    precision of `slots`, but not exact for nearly impossible events.
    """
    persistence = arms.p11 - arms.p01
    is_tiny = jnp.abs(persistence) < _LEAST_PERSISTENCE
    persistence = persistence + jnp.where(is_tiny, 2 * _LEAST_PERSISTENCE, 0)
    chain = _Chain(
        arms.stationary,
        jnp.log(jnp.abs(persistence)),
        persistence < 0,
        *active_chain(arms),
        initial_belief(arms),
    )
    # Give the parameters an axis of slots, between their points and the tally's batch.
    block_shape = slots.rest.shape[1:]
    slot_axis = -len(block_shape)
    shape = *arms.p01.shape[: arms.p01.ndim + slot_axis + 1], *block_shape
    chain = jax.tree.map(
        lambda x: jnp.broadcast_to(jnp.expand_dims(x, slot_axis).astype(slots.rest.dtype), shape),
        chain,
    )
    by_slot = _sum_over_blocks(floor, chain, slots, n_blocks)
    return by_slot.sum(axis=slot_axis).astype(arms.p01.dtype)


def _block_terms(floor: float, slots: SlotBlocks, block: Array, chain: _Chain) -> Array:
    last, rest, rest_is_odd, bad, good = (column[block] for column in slots)
    after_pull = jnp.where(last == 1, chain.active_p11, chain.active_p01)
    before_rest = jnp.where(last == UNREAD, chain.initial, after_pull)
    before_rest = jnp.where(last > UNREAD, last - READ_AT_REST, before_rest)
    sign = jnp.where(rest_is_odd * chain.alternates > 0, -1, 1)
    remembered = jnp.exp(rest * chain.log_persistence) * sign
    belief = before_rest * remembered + chain.stationary * (1 - remembered)
    if_bad = count_log(bad, jnp.maximum(1 - belief, floor))
    return if_bad + count_log(good, jnp.maximum(belief, floor))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sum_over_blocks(floor: float, chain: _Chain, slots: SlotBlocks, n_blocks: Array) -> jax.Array:
    def add_block(block: Array, total: jax.Array) -> jax.Array:
        return total + _block_terms(floor, slots, block, chain)

    return jax.lax.fori_loop(0, n_blocks, add_block, jnp.zeros_like(chain.stationary))


@_sum_over_blocks.defjvp
def _sum_and_derivative(
    floor: float, primals: tuple[_Chain, SlotBlocks, Array], tangents: tuple[_Chain, ...]
) -> tuple[jax.Array, jax.Array]:
    """JAX cannot reverse a loop of unknown length, so the loop sums the slopes as it goes."""
    chain, slots, n_blocks = primals

    def add_block(block: Array, totals: tuple[jax.Array, _Chain]) -> tuple[jax.Array, _Chain]:
        value, pull_back = jax.vjp(partial(_block_terms, floor, slots, block), chain)
        (slopes,) = pull_back(jnp.ones_like(value))
        return jax.tree.map(jnp.add, totals, (value, slopes))

    zeros = jax.tree.map(jnp.zeros_like, (chain.stationary, chain))
    value, slopes = jax.lax.fori_loop(0, n_blocks, add_block, zeros)
    return value, reduce(jnp.add, map(jnp.multiply, slopes, tangents[0]))
