"""A test that ranks are uniform, with a band that holds for their whole ECDF at once.

The statistic is the smallest pointwise binomial tail probability along the ECDF. Its distribution
under uniform ranks is found by simulation.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import binom

from ..model.arrays import Array

_REPLICATES = 20_000


class Uniformity(NamedTuple):
    expected: Array
    """The ECDF of uniform ranks, at each rank but the last."""
    ecdf: Array
    lower: Array
    upper: Array
    p_value: Array


def uniformity(ranks: Array, highest: int, level: float) -> Uniformity:
    """Test each column of `ranks`, which run from 0 to `highest`, at `level`."""
    n, expected = len(ranks), np.arange(1, highest + 1) / (highest + 1)
    possible = np.arange(n + 1)[:, None]
    tail = np.minimum(binom.cdf(possible, n, expected), binom.sf(possible - 1, n, expected))

    def statistic(below: Array) -> Array:
        return tail[below, np.arange(highest)].min(axis=1)

    cells = np.full(highest + 1, 1 / (highest + 1))
    null = np.random.default_rng(0).multinomial(n, cells, _REPLICATES).cumsum(axis=1)[:, :-1]
    null = np.sort(statistic(null))
    below = (ranks.T[..., None] <= np.arange(highest)).sum(axis=1)
    p_value = (np.searchsorted(null, statistic(below), side="right") + 1) / (_REPLICATES + 1)
    inside = tail >= null[max(int(level * (_REPLICATES + 1)) - 1, 0)]
    lower, upper = inside.argmax(axis=0), n - inside[::-1].argmax(axis=0)
    return Uniformity(expected, below / n, lower / n, upper / n, p_value)
