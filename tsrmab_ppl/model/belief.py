"""The belief after a gap: the one formula behind the likelihood, policies and simulator."""

from typing import NamedTuple

import jax
import numpy as np

from .arms import Arms, active_chain, start
from .arrays import Array, Floats, Ints, Mask, is_traced, namespace

UNSEEN = 2


class Memory(NamedTuple):
    """All that the past says about each arm's present state."""

    last: Ints
    """The state at the arm's last pull, or `UNSEEN` if it has had none in this episode."""
    rest: Ints
    """Rounds at rest since that pull (the gap less one), or since the episode began."""


def blank_memory(*shape: int) -> Memory:
    """The memory at the start of an episode."""
    return Memory(np.full(shape, UNSEEN), np.zeros(shape, dtype=int))


def every_memory(horizon: int) -> Memory:
    """All memories with `rest < horizon`, shaped (last, rest, 1) to make tables over arms."""
    return Memory(np.arange(3)[:, None, None], np.arange(horizon)[None, :, None])


def remember(memory: Memory, pulled: Mask, state: Ints) -> Memory:
    """The memory one round later, after the `pulled` arms were seen in `state`."""
    xp = namespace(pulled, state)
    return Memory(xp.where(pulled, state, memory.last), xp.where(pulled, 0, memory.rest + 1))


def step(good: Floats, p01: Floats, p11: Floats) -> Floats:
    """P(good) one round later."""
    return good * p11 + (1 - good) * p01


def advance(good: Floats, p01: Floats, p11: Floats, rounds: Ints, bits: int = 0) -> Floats:
    """P(good) `rounds` later, by squaring the chain once per binary digit of `rounds`.

    With no division, power or subtraction of like terms, this is exact for impossible events and
    smooth where p01 = p11. To differentiate it under `jit`, pass `bits` with `rounds < 2**bits`.
    """
    xp = namespace(good, p01, p11, rounds)

    def digit(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        good, p01, p11, rounds = carry
        good = xp.where(rounds & 1, step(good, p01, p11), good)
        return good, step(p01, p01, p11), step(p11, p01, p11), rounds >> 1

    carry: tuple[Array, ...] = (good, p01, p11, rounds)
    if not bits and is_traced(rounds):
        carry = tuple(xp.broadcast_arrays(*carry))
        return jax.lax.while_loop(lambda carry: carry[3].any(), digit, carry)[0]
    for _ in range(bits or int(np.max(rounds, initial=1)).bit_length()):
        carry = digit(carry)
    return carry[0]


def _before_rest(arms: Arms, last: Ints) -> Floats:
    xp, (after_bad, after_good) = namespace(arms.p01, last), active_chain(arms)
    return xp.where(last == UNSEEN, start(arms), xp.where(last == 1, after_good, after_bad))


def belief(arms: Arms, memory: Memory, bits: int = 0) -> Floats:
    """P(good now | memory)."""
    return advance(_before_rest(arms, memory.last), arms.p01, arms.p11, memory.rest, bits)


def chance(arms: Arms, memory: Memory, state: Ints, bits: int = 0) -> Floats:
    """P(`state` now | memory).

    P(bad) is the belief of the chain with its labels swapped. `1 - belief` would round a rare
    event to an impossible one, and an impossible one to a rare one.
    """
    xp, good = namespace(arms.p01, state), _before_rest(arms, memory.last)
    return advance(
        xp.where(state, good, 1 - good),
        xp.where(state, arms.p01, 1 - arms.p11),
        xp.where(state, arms.p11, 1 - arms.p01),
        memory.rest,
        bits,
    )


def settling_time(arms: Arms) -> Floats:
    """Rounds at rest after which more change no belief by over 1e-15; infinite if never."""
    with np.errstate(divide="ignore"):
        return np.ceil(-np.log(1e-15) / np.abs(np.log(np.abs(arms.p11 - arms.p01)))) + 1
