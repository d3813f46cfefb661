"""From priorities to pulls. Ties, up to rounding noise, go to the lower-numbered arm."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Shaped

from ..base.arrays import Array, Floats, is_traced, namespace

_MANTISSA_STEPS = 2.0**32
_OFFSET = 0.381966
"""Round numbers are common priorities. This keeps them away from the edges of the steps."""
_MOST_TO_SORT = 256
"""With more arms, finding the cut is far quicker than sorting."""
_MOST_TO_COMPARE = 32
"""With this few arms, compiled code compares all pairs faster than it sorts."""


def settle(priority: Floats) -> Floats:
    """Round to about ten significant digits, so that noise decides no tie."""
    xp = namespace(priority)
    mantissa, exponent = xp.frexp(priority)
    return xp.ldexp(xp.floor(mantissa * _MANTISSA_STEPS + _OFFSET) / _MANTISSA_STEPS, exponent)


def top_arms(priority: Shaped[Array, "arm run"], budget: int) -> Bool[Array, "arm run"]:
    """Mark the `budget` arms of highest settled priority. A mask is a choice already made."""
    n_arms = len(priority)
    if priority.dtype == bool:
        return priority
    if not is_traced(priority):
        return (
            _top_by_cut(priority, budget)
            if n_arms > _MOST_TO_SORT
            else _top_by_sort(priority, budget)
        )
    if n_arms > _MOST_TO_COMPARE:
        return _top_by_sort(priority, budget)
    # Without the barrier, XLA compiles these comparisons again into each use of the result.
    return jax.lax.optimization_barrier(_arms_ahead(priority) < budget)


def _top_by_sort(priority: Array, budget: int) -> Array:
    rank = (-priority).argsort(axis=0, stable=True).argsort(axis=0)
    return rank < budget


def _top_by_cut(priority: Array, budget: int) -> Array:
    by_run = priority.T
    cut = np.partition(by_run, -budget, axis=-1)[..., -budget, None]
    is_above = by_run > cut
    is_tied = by_run == cut
    places_left = budget - is_above.sum(axis=-1, keepdims=True)
    return (is_above | (is_tied & (is_tied.cumsum(axis=-1) <= places_left))).T


def _arms_ahead(priority: Array) -> jax.Array:
    """How many arms beat each one, by comparing the list with each of its rotations."""
    n_arms = len(priority)
    arm = np.arange(n_arms, dtype=np.int32)[:, None]
    # Integer ranks have room for the tie-break, which then needs no comparison of its own.
    has_no_ties = priority.dtype == np.int32
    if has_no_ties:
        priority = priority * n_arms - arm
    doubled = jnp.concatenate([priority, priority])
    own = doubled[:n_arms]
    ahead = jnp.zeros(priority.shape, np.int32)
    for shift in range(1, n_arms):
        other = doubled[shift : shift + n_arms]
        other_is_earlier = (arm + shift) % n_arms < arm
        ahead += (
            other > own if has_no_ties else jnp.where(other_is_earlier, other >= own, other > own)
        )
    return ahead
