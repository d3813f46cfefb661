"""The forward filter, for readings with errors. Then every earlier reading bears on a belief."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .arms import Arms, apply
from .arrays import Array, Floats, blocks, bucket, in_threads, namespace, pytree, scan, static
from .belief import READ, Memory, belief, given, reads_good
from .gaps import memory_before_readings
from .history import History, check_cells, of_arms


@pytree
class Sequences:
    """Each arm's readings in order, shaped (step, arm). Steps past an arm's last change nothing."""

    memory: Memory
    """Of the gap before each reading. Its `blind` is shaped (step, pull, arm)."""
    reading: Array
    bits: int = static()

    @property
    def arm(self) -> Array:
        return np.arange(self.reading.shape[1])


def _steps(history: History) -> Array:
    arm = history.readings.arm
    return np.arange(len(arm)) - np.searchsorted(arm, arm)


def sequences_of(history: History, width: int = 0) -> Sequences:
    """For compiled code, give a `width` of at least the arms; the steps are then padded too."""
    step, memory = _steps(history), memory_before_readings(history)
    steps, bits = int(step.max(initial=0)) + 1, 0
    if width:
        grain = max(bucket(steps) // 8, 128)
        steps = -(-steps // grain) * grain
        bits = bucket(int(memory.folded().rest.max(initial=0)).bit_length(), 2)
    check_cells("the readings by step and arm", steps, width or history.n_arms)

    def laid_out(values: Array, blank: int) -> Array:
        table = np.full((*values.shape[:-1], steps, width or history.n_arms), blank)
        table[..., step, history.readings.arm] = values
        return np.moveaxis(table, -2, 0)

    blind = None if memory.blind is None else laid_out(memory.blind, -1)
    memory = Memory(laid_out(memory.last, READ), laid_out(memory.rest, 0), blind)
    return Sequences(memory, laid_out(history.readings.reward, -1), bits)


def forward(
    arms: Arms, sequences: Sequences, keep: Callable[[Floats, Floats], Any] = lambda *_: None
) -> tuple[Floats, Floats, Any]:
    """Each arm's log likelihood, and P(good) at its last reading. The arm axis is first.

    Also by step, what `keep` makes of P(good) before the reading and the log likelihood after it.
    """
    xp, more = namespace(arms.p01, sequences.reading), (1,) * (arms.p01.ndim - 1)

    def take_in(carry: tuple[Floats, Floats], row: tuple[Memory, Array]) -> tuple[Any, Any]:
        (total, found), (memory, reading) = carry, row
        good = belief(arms, memory, sequences.bits, found)
        found, chance = given(arms, good, reading)
        return (total := total + xp.log(chance), found), keep(good, total)

    rows = jax.tree.map(lambda x: x.reshape(x.shape + more), (sequences.memory, sequences.reading))
    zero = 0 * arms.p01 * rows[1][0]
    with np.errstate(divide="ignore"):
        (total, found), kept = scan(take_in, (zero, zero), rows)
    return total, found, kept


def filtered(arms: Arms, history: History) -> tuple[Floats, Floats]:
    """`forward` for arms in their usual shape, or of one arm to stand for all."""
    shape = *arms.p01.shape[:-1], history.n_arms

    def some(block: slice) -> tuple[Floats, Floats]:
        mine = arms if arms.n_arms == 1 else arms[..., block]
        return forward(apply(np.transpose, mine), sequences_of(of_arms(history, block)))[:2]

    parts = in_threads(some, blocks(history.n_arms, 2**14 // int(np.prod(shape[:-1]))))
    total, found = (np.concatenate(x).T for x in zip(*parts, strict=True))
    return total, found


def belief_after(arms: Arms, history: History, memory: Memory) -> Floats:
    """P(good), given the history and a `memory` of what followed each arm's last reading."""
    return belief(arms, memory, found=filtered(arms, history)[1] if arms.noisy else None)


def predictions(arms: Arms, history: History) -> Array:
    """P(each reading is good | those before it), for draws shaped (draw, arm)."""
    arm = history.readings.arm
    if not arms.noisy:
        return belief(arms[:, arm], memory_before_readings(history))
    arms = apply(np.transpose, arms)
    chances = forward(arms, sequences_of(history), lambda good, _: reads_good(arms, good))[2]
    return chances[_steps(history), arm].T
