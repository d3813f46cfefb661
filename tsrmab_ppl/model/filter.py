"""The forward filter, for readings with errors. Then every earlier reading bears on a belief."""

from collections.abc import Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from .arms import Arms, apply
from .arrays import Array, Floats, blocks, bucket, in_threads, namespace, pytree, scan, static
from .belief import READ, Memory, bayes, belief, fits, reads_good, step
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


def step_of_readings(history: History) -> Array:
    """For each reading, how many its arm had before."""
    arm = history.readings.arm
    return np.arange(len(arm)) - np.searchsorted(arm, arm)


def sequences_of(history: History, width: int = 0) -> Sequences:
    """For compiled code, give a `width` of at least the arms; the steps are then padded too."""
    at, memory = step_of_readings(history), memory_before_readings(history)
    steps, bits = int(at.max(initial=0)) + 1, 0
    if width:
        grain = max(bucket(steps) // 8, min(bucket(steps, 8, factor=4), 128))
        steps = -(-steps // grain) * grain
        bits = bucket(int(memory.folded().rest.max(initial=0)).bit_length(), 2)
    check_cells("the readings by step and arm", steps, width or history.n_arms)

    def laid_out(values: Array, blank: int) -> Array:
        table = np.full((*values.shape[:-1], steps, width or history.n_arms), blank)
        table[..., at, history.readings.arm] = values
        return np.moveaxis(table, -2, 0)

    blind = None if memory.blind is None else laid_out(memory.blind, -1)
    memory = Memory(laid_out(memory.last, READ), laid_out(memory.rest, 0), blind)
    return Sequences(memory, laid_out(history.readings.reward, -1), bits)


class Steps(NamedTuple):
    """The filter over some consecutive steps, shaped (step, arm, ...)."""

    good: Floats
    """P(good) before each reading."""
    log_chance: Floats
    found: Floats
    """P(good) after the last of these readings. It has no axis of steps."""


def forward(arms: Arms, sequences: Sequences) -> Iterator[Steps]:
    """Run the filter, on arms whose arm axis is first. NumPy takes a cache's worth at a time."""
    xp, more = namespace(arms.p01, sequences.reading), (1,) * (arms.p01.ndim - 1)
    rows = jax.tree.map(lambda x: x.reshape(x.shape + more), (sequences.memory, sequences.reading))
    found, steps = 0 * arms.p01 * rows[1][0], len(sequences.reading)

    def take_in(found: Floats, row: Array) -> tuple[Floats, Any]:
        found, chance = bayes(good := step(found, row[0], row[1]), row[2], row[3])
        return found, (good, chance)

    for some in blocks(steps, 2**15 // found.size if xp is np else steps):
        memory, reading = jax.tree.map(itemgetter(some), rows)
        memory = memory._replace(blind=jax.tree.map(lambda x: x.swapaxes(0, 1), memory.blind))
        gaps = [belief(arms, memory, sequences.bits, state) for state in (0.0, 1.0)]
        table = xp.stack(xp.broadcast_arrays(*gaps, *fits(arms, reading)), axis=1)
        found, (good, chance) = scan(take_in, found, table)
        with np.errstate(divide="ignore"):
            log_chance = xp.log(chance)
        yield Steps(good, log_chance, found)


def totals(arms: Arms, sequences: Sequences) -> tuple[Floats, Floats]:
    """Each arm's log likelihood, and P(good) at its last reading."""
    total = 0
    for steps in forward(arms, sequences):
        total = total + steps.log_chance.sum(axis=0)
    return total, steps.found


def filtered(arms: Arms, history: History) -> tuple[Floats, Floats]:
    """`totals` for arms in their usual shape, or of one arm to stand for all."""
    shape = *arms.p01.shape[:-1], history.n_arms

    def some(block: slice) -> tuple[Floats, Floats]:
        mine = arms if arms.n_arms == 1 else arms[..., block]
        return totals(apply(np.transpose, mine), sequences_of(of_arms(history, block)))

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
    good = np.concatenate([steps.good for steps in forward(arms, sequences_of(history))])
    return reads_good(arms, good)[step_of_readings(history), arm].T
