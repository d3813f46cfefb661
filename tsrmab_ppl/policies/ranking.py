"""From priorities to pulls. Equal priorities, up to rounding noise, go to the lower index."""

import jax.numpy as jnp
import numpy as np

from ..model.arrays import Array, Floats, Mask, is_traced, namespace

_STEPS = 2.0**32
# Round numbers are common priorities. This offset keeps them away from the edges of the steps.
_OFFSET = 0.381966


def settle(priority: Floats) -> Floats:
    """Round to about ten significant digits, so that noise decides no tie."""
    xp = namespace(priority)
    mantissa, exponent = xp.frexp(priority)
    return xp.ldexp(xp.floor(mantissa * _STEPS + _OFFSET) / _STEPS, exponent)


def top(settled: Floats, budget: int) -> Mask:
    """Mark the `budget` arms of highest settled priority."""
    if settled.shape[-1] > 256:  # Finding the cut is far quicker than sorting.
        cut = np.partition(settled, -budget, axis=-1)[..., -budget, None]
        above, level = settled > cut, settled == cut
        return above | level & (level.cumsum(axis=-1) <= budget - above.sum(axis=-1)[..., None])
    order = np.argsort(-settled, axis=-1, kind="stable")
    pulled = np.zeros(settled.shape, dtype=bool)
    np.put_along_axis(pulled, order[..., :budget], True, axis=-1)
    return pulled


def top_by_run(priority: Array, budget: int) -> Array:
    """`top` for priorities shaped (arm, run). A mask stands for a choice that is already made."""
    n_arms = len(priority)
    if priority.dtype == bool:
        return priority
    if not is_traced(priority):
        return top(priority.T, budget).T
    if n_arms > 32:
        return jnp.argsort(jnp.argsort(-priority, axis=0, stable=True), axis=0) < budget
    # For few arms, comparing all pairs beats sorting.
    arm = np.tile(np.arange(n_arms, dtype=np.int32)[:, None], (2, 1))
    ranks = priority.dtype == np.int32
    twice = jnp.concatenate([priority * n_arms - arm[:n_arms] if ranks else priority] * 2)
    mine, ahead = twice[:n_arms], jnp.zeros(priority.shape, np.int32)
    for shift in range(1, n_arms):
        other, earlier = twice[shift : shift + n_arms], arm[shift : shift + n_arms] < shift
        ahead += other > mine if ranks else jnp.where(earlier, other >= mine, other > mine)
    return ahead < budget
