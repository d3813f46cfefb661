"""One step of filtering for a two-state hidden Markov chain.

A *belief* is P(the arm is good). A round changes it in two ways:

    condition on a reading y:   b <- b e(y | good) / (b e(y | good) + (1 - b) e(y | bad))
    predict the next state:     b <- b p11 + (1 - b) p01

where e is the emission probability. The likelihood, the policies and the simulators all call these
functions. They run in NumPy or in JAX, as their input does.
"""

from __future__ import annotations

from typing import cast

import jax
import numpy as np

from ..base.arrays import Array, Floats, Ints, Mask, is_traced, namespace
from .arms import Arms, active_chain, error_rates
from .chains import NO_READING

_NEGLIGIBLE = 1e-15
"""A change in a belief that is below double precision."""


def predict(belief: Floats | float, p01: Floats | float, p11: Floats | float) -> Floats:
    """P(good) one round later, under a chain with these transition probabilities."""
    return cast(Floats, belief * p11 + (1 - belief) * p01)


def predict_ahead(belief: Floats, p01: Floats, p11: Floats, rounds: Ints, bits: int = 0) -> Floats:
    """P(good) `rounds` later, by squaring the chain once per binary digit of `rounds`.

    That equals s + (belief - s) (p11 - p01)**rounds, for the stationary probability s. But with no
    division, power or subtraction of like terms, it is exact for impossible events and smooth where
    p01 = p11. To differentiate it under `jit`, pass `bits` with `rounds < 2**bits`.
    """
    xp = namespace(belief, p01, p11, rounds)

    def take_lowest_digit(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        belief, p01, p11, rounds = carry
        belief = xp.where(rounds & 1, predict(belief, p01, p11), belief)
        two_step_p01 = predict(p01, p01, p11)
        two_step_p11 = predict(p11, p01, p11)
        return belief, two_step_p01, two_step_p11, rounds >> 1

    carry: tuple[Array, ...] = (belief, p01, p11, rounds)
    if not bits and is_traced(rounds):
        carry = tuple(xp.broadcast_arrays(*carry))
        return jax.lax.while_loop(lambda carry: carry[3].any(), take_lowest_digit, carry)[0]
    for _ in range(bits or int(np.max(rounds, initial=1)).bit_length()):
        carry = take_lowest_digit(carry)
    return carry[0]


def next_belief(arms: Arms, belief: Floats, action: Ints | Mask) -> Floats:
    """P(good) a round later, by the chain of each arm's action."""
    if_resting = predict(belief, arms.p01, arms.p11)
    if arms.active_p01 is None:
        return if_resting
    if_pulled = predict(belief, *active_chain(arms, action))
    return namespace(belief, action).where(action, if_pulled, if_resting)


def reads_good(arms: Arms, belief: Floats) -> Floats:
    """P(a reading is good) = b (1 - false_bad) + (1 - b) false_good."""
    if not arms.noisy:
        return belief
    false_good, false_bad = error_rates(arms)
    return predict(belief, false_good, 1 - false_bad)


def emission(arms: Arms, reading: Ints) -> tuple[Floats, Floats]:
    """P(reading | bad) and P(reading | good). Both are 1 for `NO_READING`."""
    false_good, false_bad = error_rates(arms)
    where = namespace(reading, false_good).where
    is_good, is_bad = reading == 1, reading == 0
    if_bad = where(is_good, false_good, where(is_bad, 1 - false_good, 1.0))
    if_good = where(is_good, 1 - false_bad, where(is_bad, false_bad, 1.0))
    return if_bad, if_good


def bayes_rule(belief: Floats, if_bad: Floats, if_good: Floats) -> tuple[Floats, Floats]:
    """P(good | event) and P(event), from P(event | state). An impossible event gives 0 and 0."""
    joint = belief * if_good
    marginal = joint + (1 - belief) * if_bad
    return joint / (marginal + (marginal == 0)), marginal


def condition(arms: Arms, belief: Floats, reading: Ints) -> tuple[Floats, Floats]:
    """P(good | reading) and P(reading). A learner must go on, so it believes an impossible one."""
    posterior, marginal = bayes_rule(belief, *emission(arms, reading))
    return namespace(posterior).where(marginal == 0, reading, posterior), marginal


def filter_round(arms: Arms, belief: Floats, reading: Ints, pulled: Mask) -> tuple[Floats, Floats]:
    """A whole round of the filter: P(good next | this round's reading), and P(that reading)."""
    posterior, marginal = condition(arms, belief, reading)
    return next_belief(arms, posterior, pulled), marginal


def ranked_belief(belief: Floats, shown: Ints, earn: str) -> Floats:
    """What a policy ranks by. If a pull earns its reading, one `shown` before the choice counts."""
    if earn == "all":
        return belief
    return namespace(belief, shown).where(shown == NO_READING, belief, shown)


def pull_gain(arms: Arms, belief: Floats, action: int = 1) -> Floats:
    """How much a pull adds to P(good) in the next round."""
    if_pulled = predict(belief, *active_chain(arms, np.array(action)))
    return if_pulled - predict(belief, arms.p01, arms.p11)


def settling_time(arms: Arms) -> np.ndarray:
    """The rounds at rest after which |p11 - p01|**rounds is negligible; infinite if never."""
    with np.errstate(divide="ignore"):
        decay_rate = np.abs(np.log(np.abs(arms.p11 - arms.p01)))
        return np.ceil(-np.log(_NEGLIGIBLE) / decay_rate) + 1
