"""Where every state is seen, a Beta prior is conjugate for all but the resting chain.

A reading in the round after a pull is a Bernoulli trial of active_p01 or active_p11, and an
episode's first is one of `initial`, if that is learned. Their posteriors are Beta(a + good, b +
bad). The resting chain is not conjugate, because it also sets the stationary start.
"""

from __future__ import annotations

from ....base.arrays import Ints, Mask, namespace
from ....model.counts import Counts
from ....model.memory import UNREAD
from ....priors.beta import Shapes

_TRIAL_MEMORIES = {"active_p01": 0, "active_p11": 1, "initial": UNREAD}
"""The value of `Memory.last` after which, with no rest, a reading is a trial of each parameter.
With no rest, it is also the memory code."""


def conjugate_parameters(shapes: Shapes) -> list[str]:
    return [name for name in shapes if name in _TRIAL_MEMORIES]


def readings_separate(shapes: Shapes, counts: Counts) -> bool:
    """Whether every reading bears on one conjugate parameter, or on the resting chain alone."""
    if counts.memory.blind is not None and "active_p01" in shapes:
        return False
    last, rest, *_ = counts.ignoring_pulls().memory
    return not any(
        rest[last == _TRIAL_MEMORIES[name]].any() for name in conjugate_parameters(shapes)
    )


def is_trial_of(name: str, memory_code: Ints) -> Mask:
    return memory_code == _TRIAL_MEMORIES[name]


def bears_on_resting_chain(shapes: Shapes, memory_code: Ints) -> Mask:
    is_left = namespace(memory_code).ones(memory_code.shape, dtype=bool)
    for name in conjugate_parameters(shapes):
        is_left = is_left & ~is_trial_of(name, memory_code)
    return is_left
