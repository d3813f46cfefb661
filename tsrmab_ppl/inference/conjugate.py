"""Where every state is seen, a Beta prior is conjugate for all but the resting chain.

That chain also sets the first state of an episode, unless `initial` is learned.
"""

from ..model.arrays import Array
from ..model.belief import UNSEEN
from ..model.counts import Counts
from ..model.priors import Shapes

# The cell in which a reading is a plain Bernoulli trial of each parameter.
_CELLS = {"active_p01": 0, "active_p11": 1, "initial": UNSEEN}


def separates(shapes: Shapes, counts: Counts) -> bool:
    """Whether every reading bears on one conjugate parameter, or on the resting chain alone."""
    if counts.memory.blind is not None and "active_p01" in shapes:
        return False
    counts = counts.folded()
    return not any(
        counts.rest[counts.last == _CELLS[name]].any() for name in shapes if name in _CELLS
    )


def split(
    shapes: Shapes, cell: Array, bad: Array, good: Array
) -> tuple[Array, dict[str, tuple[Array, Array]]]:
    """Which entries are left for the resting chain; and the good and bad counts for the others."""
    left, found = cell == cell, {}
    for name in (name for name in shapes if name in _CELLS):
        mine = cell == _CELLS[name]
        left, found[name] = left & ~mine, (mine * good, mine * bad)
    return left, found
