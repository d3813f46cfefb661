"""The Whittle index: the subsidy for resting at which pulling an arm and resting it tie.

In the paper's setting it is best, at any subsidy, to pull exactly when the belief is above a
threshold, so every arm is indexable (docs/reference/policies.md has the proof). At the index m of
a belief w, that threshold is w. Write d for the discount, T(w) for the belief after a rest, and U0
and U1 for the values of the two beliefs that a pull can leave. A pull at belief b is worth

    b + d (b U1 + (1 - b) U0) = K b + d U0,        where K = 1 + d (U1 - U0).

From a belief x, the arm rests for n rounds, until its belief passes w at b, and is then pulled:

    V(x) = m (1 + d + ... + d**(n - 1)) + d**n (K b + d U0).

If w would rise at rest, a rest at w is followed by a pull, and the tie is
K w + d U0 = m + d (K T(w) + d U0). If not, the arm would rest for ever, and it is
K w + d U0 = m / (1 - d). Put either into V(x), and both give

    d (V(x) - U0) = K C(x) - m,

where C is `_cycle_value`, which holds none of the unknowns. At x = active_p01 the left side is 0,
and at x = active_p11 it is K - 1. So

    index(w) = m = C(active_p01) / (1 - C(active_p11) + C(active_p01)).

For arms that ignore pulls this is the closed form of Liu and Zhao (2010), "Indexability of restless
bandit problems and optimality of Whittle index for dynamic multichannel access". The other settings
reduce to it, or have a closed form of their own.
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Floats, is_traced, namespace
from ..base.checks import as_finite, as_probabilities
from ..base.labels import by_label
from ..model.arms import (
    Arms,
    active_chain,
    as_arms,
    error_rates,
    initial_belief,
    labels_of,
    require_two_actions,
    unchecked,
    with_defaults,
)
from ..model.belief import condition, predict, reads_good
from ..model.rules import check_setting

_TINY = 1e-30
_LEAST_DENOMINATOR = 1e-12
"""A denominator reaches 0 only at discount 1, for an arm that never leaves a state."""
_LONGEST_WAIT = 2**30


def whittle_index(
    arms: Arms,
    belief: ArrayLike,
    discount: float = 1.0,
    *,
    earn: str = "pulled",
    see: str = "pulled",
) -> Floats:
    """The Whittle index of each arm when it is good with probability `belief`.

    `belief` broadcasts against the parameters. A `discount` of 1 is average reward, taken as the
    limit of the discounted index. The function also runs under `jit`, in a policy of your own.

    With `earn="all"` an arm earns whether pulled or not. With `see="all"` its state is shown before
    each choice, so `belief` is 0 or 1; between them, the result is the mean of the two indices.

    If readings err, the index is approximate: it takes each later reading of an arm to leave one of
    the two beliefs that a reading would leave now.
    """
    check_setting(earn, see)
    arms = as_arms("arms", arms)
    require_two_actions("the Whittle index", arms.n_actions)
    if arms.n_arms > 1:  # One arm broadcasts against any number of beliefs.
        belief = by_label("belief", belief, labels_of(arms))
    beliefs = jnp.asarray(belief) if is_traced(belief) else as_probabilities("belief", belief)
    if not 0 <= as_finite("discount", discount) <= 1:
        raise ValueError(f"discount must be in [0, 1], not {discount}")
    try:
        np.broadcast_shapes(beliefs.shape, arms.p01.shape)
    except ValueError:
        raise ValueError(
            f"belief has shape {beliefs.shape}, which does not fit arms of shape {arms.p01.shape}"
        ) from None
    return whittle(arms, beliefs, earn, see, discount)


def whittle(arms: Arms, belief: Floats, earn: str, see: str, discount: float = 1.0) -> Floats:
    """`whittle_index` for checked input."""
    if earn == see == "pulled":
        return reads_good(arms, _index_if_paid_the_state(arms, belief, discount))
    xp = namespace(arms.p01, belief)
    active_p01, active_p11 = active_chain(arms)
    gain_if_bad = active_p01 - arms.p01
    gain_if_good = active_p11 - arms.p11

    def worth_of_good(persistence: Floats) -> Floats:
        """What a good state in the next round adds to all later ones: a geometric series."""
        return discount / xp.maximum(1 - discount * persistence, _LEAST_DENOMINATOR)

    if_never_pulled = worth_of_good(arms.p11 - arms.p01)
    if_always_pulled = worth_of_good(active_p11 - active_p01)
    if earn == "pulled":  # A good arm pays 1. A bad one is pulled only to make it good.
        return predict(belief, if_always_pulled * gain_if_bad, 1)
    helps_good_more = gain_if_good >= gain_if_bad
    if see == "all":
        # At the higher of its two indices an arm is never pulled, and at the lower always.
        index_if_bad = xp.where(helps_good_more, if_always_pulled, if_never_pulled) * gain_if_bad
        index_if_good = xp.where(helps_good_more, if_never_pulled, if_always_pulled) * gain_if_good
        return predict(belief, index_if_bad, index_if_good)
    # Less its worth at rest, an arm earns only when pulled, and linearly in its belief. So it is
    # an arm of the paper's, whose good state is the one in which a pull gains more.
    pick = partial(xp.where, helps_good_more)
    relabelled = jax.tree.map(pick, with_defaults(arms), _with_states_swapped(arms))
    index = _index_if_paid_the_state(relabelled, pick(belief, 1 - belief), discount)
    least_gain = xp.minimum(gain_if_bad, gain_if_good)
    return if_never_pulled * (least_gain + xp.abs(gain_if_good - gain_if_bad) * index)


def _with_states_swapped(arms: Arms) -> Arms:
    active_p01, active_p11 = active_chain(arms)
    return unchecked(
        p01=1 - arms.p11,
        p11=1 - arms.p01,
        active_p01=1 - active_p11,
        active_p11=1 - active_p01,
        initial=1 - initial_belief(arms),
        false_good=arms.false_bad,
        false_bad=arms.false_good,
    )


def _index_if_paid_the_state(arms: Arms, belief: Floats, discount: float) -> Floats:
    """The index if a pull earns the state, even where its reading may err.

    P(a reading is good) is affine in the belief, so it moves as a belief does, on a chain of its
    own. That chain is read exactly, and its index is mapped back.
    """
    if not arms.noisy:
        return _index_of_exact_arm(arms, belief, discount)
    false_good, false_bad = error_rates(arms)
    persistence = arms.p11 - arms.p01

    def after_pull(reading: int) -> Floats:
        posterior = condition(arms, belief, np.asarray(reading))[0]
        return reads_good(arms, predict(posterior, *active_chain(arms)))

    p01 = reads_good(arms, arms.p01) - persistence * false_good
    chain_of_readings = unchecked(
        p01=p01,
        p11=p01 + persistence,
        active_p01=after_pull(0),
        active_p11=after_pull(1),
        initial=None if arms.initial is None else reads_good(arms, arms.initial),
    )
    index = _index_of_exact_arm(chain_of_readings, reads_good(arms, belief), discount)
    return (index - false_good) / (1 - false_good - false_bad)


def _index_of_exact_arm(arms: Arms, belief: Floats, discount: float) -> Floats:
    """The index in the paper's setting. It is continuous, so rounding picks no branch."""
    after_bad, after_good = (
        _cycle_value(arms, after_pull, belief, discount) for after_pull in active_chain(arms)
    )
    xp = namespace(after_bad)
    return after_bad / xp.maximum(1 - after_good + after_bad, _LEAST_DENOMINATOR)


def _cycle_value(arms: Arms, after_pull: Floats, threshold: Floats, discount: float) -> Floats:
    """C(after_pull), as the top of this module derives it.

    The arm rests for n rounds, until its belief passes the threshold w at b. With discount d:

        (w - d predict(w)) (1 + d + ... + d**n) + d**(n + 1) b,   if w would rise at rest;
        w + d**(n + 1) max(b - w, 0),                             otherwise.
    """
    xp = namespace(arms.p01, threshold)
    wait, reached = _first_passage(arms, after_pull, threshold)
    weight = 1 if discount == 1 else discount ** (wait + 1)
    rounds = wait + 1 if discount == 1 else (1 - weight) / (1 - discount)
    forgone = threshold - discount * predict(threshold, arms.p01, arms.p11)
    would_rise = (threshold < arms.stationary) & (arms.p11 - arms.p01 < 1)
    if_rising = forgone * rounds + weight * reached
    return xp.where(would_rise, if_rising, threshold + weight * xp.maximum(reached - threshold, 0))


def _first_passage(arms: Arms, belief: Floats, threshold: Floats) -> tuple[Floats, Floats]:
    """The rounds at rest until `belief` exceeds `threshold` (1 if never), and its value then."""
    xp = namespace(arms.p01, threshold)
    persistence = arms.p11 - arms.p01
    limit = arms.stationary
    # With positive persistence the belief climbs toward its limit. Otherwise it peaks in one round.
    persists = (persistence > 0) & (persistence < 1)
    climbs = persists & (belief <= threshold) & (threshold < limit)
    share_of_gap_left = xp.where(climbs, (limit - threshold) / xp.maximum(limit - belief, _TINY), 1)
    log_persistence = xp.log(xp.where(persists, persistence, 0.5))
    wait = xp.minimum(xp.floor(xp.log(share_of_gap_left) / log_persistence) + 1, _LONGEST_WAIT)
    climbed = belief - (limit - belief) * xp.expm1(wait * log_persistence)
    reached = xp.where(climbs, climbed, predict(belief, arms.p01, arms.p11))
    is_above = belief > threshold
    return xp.where(is_above, 0, wait), xp.where(is_above, belief, reached)
