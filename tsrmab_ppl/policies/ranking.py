"""From priorities to pulls. Equal priorities, up to rounding noise, go to the lower index."""

import numpy as np

from ..model.arrays import Floats, Mask, namespace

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
    order = np.argsort(-settled, axis=-1, kind="stable")
    pulled = np.zeros(settled.shape, dtype=bool)
    np.put_along_axis(pulled, order[..., :budget], True, axis=-1)
    return pulled
