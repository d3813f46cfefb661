"""The belief after a gap: the one formula behind the likelihood, policies and simulator."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .arms import Arms, active_chain, errors, start
from .arrays import Array, Floats, Ints, Mask, is_traced, namespace, scan

UNSEEN = 2
READ = 3
"""Added to a state that was read, in a round in which the arm was not pulled or is not yet."""
LASTS = 5


class Memory(NamedTuple):
    """All that the past says about each arm's present state."""

    last: Ints
    """The arm's last reading, or `UNSEEN` if it has had none in this episode."""
    rest: Ints
    """Moves at rest since then, or since the episode began, up to any pull without a reading."""
    blind: Ints | None = None
    """On a first axis, the moves at rest after each such pull; -1 where there were fewer."""

    def take(self, index: Array) -> "Memory":
        return jax.tree.map(lambda x: x[..., index], self)

    def folded(self) -> "Memory":
        """The same, for arms that a pull does not change."""
        if self.blind is None:
            return self
        return Memory(self.last, self.rest + (self.blind + 1).sum(axis=0))


def blank_memory(*shape: int) -> Memory:
    """The memory at the start of an episode."""
    return Memory(np.full(shape, UNSEEN), np.zeros(shape, dtype=int))


def every_memory(horizon: int) -> Memory:
    """All memories with `rest < horizon`, shaped (last, rest, 1) to make tables over arms."""
    return Memory(np.arange(LASTS)[:, None, None], np.arange(horizon)[None, :, None])


def read(memory: Memory, seen: Mask, state: Ints) -> Memory:
    """The memory once the `seen` arms are found in `state`, before any is pulled."""
    blind = None if memory.blind is None else np.where(seen, -1, memory.blind)
    return Memory(np.where(seen, READ + state, memory.last), np.where(seen, 0, memory.rest), blind)


def moved(memory: Memory, pulled: Mask) -> Memory:
    """The memory one round later. The `pulled` arms have been read."""
    return Memory(memory.last - READ * pulled, memory.rest + ~pulled)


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


def _before_rest(arms: Arms, last: Ints, found: Floats | None = None) -> Floats:
    xp, (after_bad, after_good) = namespace(arms.p01, last), active_chain(arms)
    if found is None:
        pulled, found = xp.where(last == 1, after_good, after_bad), last - READ
    else:
        pulled = step(found, after_bad, after_good)
    return xp.where(last < UNSEEN, pulled, xp.where(last == UNSEEN, start(arms), found))


def _filter(good: Floats, resting: Any, active: Any, memory: Memory, bits: int) -> Floats:
    """Carry P(good) forward through a gap."""

    p01, p11 = resting

    def pull_and_rest(good: Floats, rest: Ints) -> tuple[Floats, None]:
        xp = namespace(good, rest)
        return xp.where(
            rest < 0, good, advance(step(good, *active), p01, p11, xp.maximum(rest, 0), bits)
        ), None

    good = advance(good, p01, p11, memory.rest, bits)
    return good if memory.blind is None else scan(pull_and_rest, good, memory.blind)[0]


def belief(arms: Arms, memory: Memory, bits: int = 0, found: Floats | None = None) -> Floats:
    """P(good now | memory). If readings err, `found` is P(good) just after the last one."""
    good = _before_rest(arms, memory.last, found)
    return _filter(good, (arms.p01, arms.p11), active_chain(arms), memory, bits)


def chance(arms: Arms, memory: Memory, state: Ints, bits: int = 0) -> Floats:
    """P(`state` now | memory).

    P(bad) is the belief of the chain with its labels swapped. `1 - belief` would round a rare
    event to an impossible one, and an impossible one to a rare one.
    """
    xp, good = namespace(arms.p01, state), _before_rest(arms, memory.last)

    def oriented(p01: Floats, p11: Floats) -> tuple[Floats, Floats]:
        return xp.where(state, p01, 1 - p11), xp.where(state, p11, 1 - p01)

    active = None if memory.blind is None else oriented(*active_chain(arms))
    return _filter(
        xp.where(state, good, 1 - good), oriented(arms.p01, arms.p11), active, memory, bits
    )


def reads_good(arms: Arms, good: Floats) -> Floats:
    """The chance that a reading is good."""
    return step(good, arms.false_good, 1 - errors(arms)[1]) if arms.noisy else good


def fits(arms: Arms, reading: Ints) -> tuple[Floats, Floats]:
    """The chance of a reading if the arm is bad, and if it is good. -1 is no reading."""
    (false_good, false_bad), sign = errors(arms), 1.0 * (reading == 1) - (reading == 0)
    return (reading != 1) + sign * false_good, (reading != 0) - sign * false_bad


def bayes(good: Floats, if_bad: Floats, if_good: Floats) -> tuple[Floats, Floats]:
    """P(good) after an event with these chances, and its chance. An impossible one gives 0."""
    joint = good * if_good
    total = joint + (1 - good) * if_bad
    return joint / (total + (total == 0)), total


def given(arms: Arms, good: Floats, reading: Ints) -> tuple[Floats, Floats]:
    """P(good) after a reading, and the chance of that reading. An impossible one is believed."""
    good, chance = bayes(good, *fits(arms, reading))
    return good + (chance == 0) * reading, chance


def next_belief(arms: Arms, good: Floats, pulled: Mask) -> Floats:
    """P(good) a round later."""
    resting = step(good, arms.p01, arms.p11)
    if arms.active_p01 is None:
        return resting
    return namespace(good, pulled).where(pulled, step(good, *active_chain(arms)), resting)


def ranked_belief(good: Floats, shown: Ints, earn: str) -> Floats:
    """What a policy ranks by. If a pull earns its reading, one that is `shown` first counts."""
    return good if earn == "all" else namespace(good, shown).where(shown < 0, good, shown)


def pull_gain(arms: Arms, good: Floats) -> Floats:
    """How much a pull adds to P(good) in the next round."""
    return step(good, *active_chain(arms)) - step(good, arms.p01, arms.p11)


def settling_time(arms: Arms) -> Floats:
    """Rounds at rest after which more change no belief by over 1e-15; infinite if never."""
    with np.errstate(divide="ignore"):
        return np.ceil(-np.log(1e-15) / np.abs(np.log(np.abs(arms.p11 - arms.p01)))) + 1
