"""The Whittle index: the subsidy for resting at which pulling an arm and resting it tie.

In the paper's setting it is best, at any subsidy, to pull exactly when the belief is above a
threshold, so every arm is indexable (see docs/reference/policies.md). At the index of a belief w,
that threshold is w. The index then follows from three first passages above w on the belief chain:
from w, and from the two beliefs that a pull can leave. For arms that ignore pulls, at discount 1,
this is the closed form of Liu and Zhao (2010). The other settings reduce to it.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..model.arms import (
    Arms,
    active_chain,
    as_arms,
    errors,
    filled,
    labels_of,
    parameters,
    unchecked,
)
from ..model.arrays import Floats, is_traced, namespace
from ..model.belief import given, reads_good, step
from ..model.checks import as_finite, as_probabilities
from ..model.labels import by_label
from ..model.rules import check_setting

_PAIRS = ("p01", "p11"), ("active_p01", "active_p11"), ("false_good", "false_bad"), ("initial",) * 2
_OPPOSITE = {name: other for pair in _PAIRS for name, other in (pair, pair[::-1])}
_TINY = 1e-30
_LONGEST_WAIT = 2**30


def whittle_index(
    arms: Arms, belief: Any, discount: float = 1.0, *, earn: str = "pulled", see: str = "pulled"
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
    if arms.n_arms > 1:  # One arm broadcasts against any number of beliefs.
        belief = by_label("belief", belief, labels_of(arms))
    belief = jnp.asarray(belief) if is_traced(belief) else as_probabilities("belief", belief)
    if not 0 <= as_finite("discount", discount) <= 1:
        raise ValueError(f"discount must be in [0, 1], not {discount}")
    try:
        np.broadcast_shapes(belief.shape, arms.p01.shape)
    except ValueError:
        raise ValueError(
            f"belief has shape {belief.shape}, which does not fit arms of shape {arms.p01.shape}"
        ) from None
    return whittle(arms, belief, earn, see, discount)


def whittle(arms: Arms, belief: Floats, earn: str, see: str, discount: float = 1.0) -> Floats:
    """`whittle_index` for checked input."""
    if earn == see == "pulled":
        return reads_good(arms, _paid_for_states(arms, belief, discount))
    xp, (after_bad, after_good) = namespace(arms.p01, belief), active_chain(arms)
    gains = after_bad - arms.p01, after_good - arms.p11
    # What a good state in the next round is worth, if the arm is then never or always pulled.
    never, always = (
        discount / xp.maximum(1 - discount * memory, 1e-12)
        for memory in (arms.p11 - arms.p01, after_good - after_bad)
    )
    if earn == "pulled":
        return step(belief, always * gains[0], 1)
    high = gains[1] >= gains[0]
    if see == "all":
        return step(
            belief,
            xp.where(high, always, never) * gains[0],
            xp.where(high, never, always) * gains[1],
        )
    # Less its worth at rest, an arm earns only when pulled, and linearly in its belief. So it is
    # an arm of the paper's, whose good state is the one in which a pull gains more.
    relabelled = jax.tree.map(partial(xp.where, high), filled(arms), _swapped(arms))
    index = _paid_for_states(relabelled, xp.where(high, belief, 1 - belief), discount)
    return never * (xp.minimum(*gains) + xp.abs(gains[1] - gains[0]) * index)


def _swapped(arms: Arms) -> Arms:
    """The same arms with good and bad exchanged."""
    found = parameters(filled(arms))
    return unchecked(
        **{_OPPOSITE[name]: x if "false" in name else 1 - x for name, x in found.items()}
    )


def _paid_for_states(arms: Arms, belief: Floats, discount: float) -> Floats:
    """The index if a pull earns the state. The chance of a good reading moves as a belief does."""
    if not arms.noisy:
        return _paid_for_pulls(arms, belief, discount)
    (false_good, false_bad), memory = errors(arms), arms.p11 - arms.p01
    after_bad, after_good = (
        reads_good(arms, step(given(arms, belief, reading)[0], *active_chain(arms)))
        for reading in (0, 1)
    )
    p01 = reads_good(arms, arms.p01) - memory * false_good
    initial = None if arms.initial is None else reads_good(arms, arms.initial)
    readings = unchecked(
        p01=p01, p11=p01 + memory, active_p01=after_bad, active_p11=after_good, initial=initial
    )
    index = _paid_for_pulls(readings, reads_good(arms, belief), discount)
    return (index - false_good) / (1 - false_good - false_bad)


def _paid_for_pulls(arms: Arms, belief: Floats, discount: float) -> Floats:
    """The index in the paper's setting. It is continuous, so rounding picks no branch."""
    xp = namespace(arms.p01, belief)
    forgone = belief - discount * step(belief, arms.p01, arms.p11)
    rising = (belief < arms.stationary) & (arms.p11 - arms.p01 < 1)

    def cycle(after_pull: Floats) -> Floats:
        """What the stretch up to the next pull adds to the subsidy that makes the tie."""
        wait, reached = _first_passage(arms, after_pull, belief)
        weight = 1 if discount == 1 else discount ** (wait + 1)
        rounds = wait + 1 if discount == 1 else (1 - weight) / (1 - discount)
        return xp.where(
            rising,
            forgone * rounds + weight * reached,
            belief + weight * xp.maximum(reached - belief, 0),
        )

    after_bad, after_good = (cycle(after_pull) for after_pull in active_chain(arms))
    # The denominator reaches 0 only at discount 1, for an arm that a pull freezes.
    return after_bad / xp.maximum(1 - after_good + after_bad, 1e-12)


def _first_passage(arms: Arms, good: Floats, threshold: Floats) -> tuple[Floats, Floats]:
    """Rounds at rest until the belief `good` exceeds `threshold` (1 if never), and its value."""
    xp = namespace(arms.p01, threshold)
    memory, limit = arms.p11 - arms.p01, arms.stationary
    # With positive memory the belief climbs toward its limit. Otherwise it peaks after one round.
    persists = (memory > 0) & (memory < 1)
    climbs = persists & (good <= threshold) & (threshold < limit)
    shortfall = xp.where(climbs, (limit - threshold) / xp.maximum(limit - good, _TINY), 1)
    decay = xp.log(xp.where(persists, memory, 0.5))
    wait = xp.minimum(xp.floor(xp.log(shortfall) / decay) + 1, _LONGEST_WAIT)
    climbed = good - (limit - good) * xp.expm1(wait * decay)
    reached = xp.where(climbs, climbed, step(good, arms.p01, arms.p11))
    return xp.where(good > threshold, 0, wait), xp.where(good > threshold, good, reached)
