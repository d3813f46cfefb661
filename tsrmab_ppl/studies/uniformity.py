"""A test that ranks are uniform, with a band that holds for their whole ECDF at once.

The statistic is the smallest pointwise binomial tail probability along the ECDF. Its distribution
under uniform ranks is found by simulation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.stats import binom

_REPLICATES = 20_000


class Uniformity(NamedTuple):
    expected: Float[np.ndarray, " rank"]
    """The ECDF of uniform ranks, at each rank but the last."""
    ecdf: Float[np.ndarray, "column rank"]
    lower: Float[np.ndarray, " rank"]
    upper: Float[np.ndarray, " rank"]
    p_value: Float[np.ndarray, " column"]


def uniformity(ranks: Int[np.ndarray, "row column"], highest: int, level: float) -> Uniformity:
    """Test each column of `ranks`, which run from 0 to `highest`, at `level`."""
    n = len(ranks)
    expected = np.arange(1, highest + 1) / (highest + 1)
    count = np.arange(n + 1)[:, None]
    tail = np.minimum(binom.cdf(count, n, expected), binom.sf(count - 1, n, expected))

    def statistic(n_at_or_below: np.ndarray) -> np.ndarray:
        return tail[n_at_or_below, np.arange(highest)].min(axis=1)

    uniform = np.full(highest + 1, 1 / (highest + 1))
    replicates = np.random.default_rng(0).multinomial(n, uniform, _REPLICATES)
    null = np.sort(statistic(replicates.cumsum(axis=1)[:, :-1]))
    observed = (ranks.T[..., None] <= np.arange(highest)).sum(axis=1)
    p_value = (np.searchsorted(null, statistic(observed), side="right") + 1) / (_REPLICATES + 1)

    critical = null[max(int(level * (_REPLICATES + 1)) - 1, 0)]
    is_in_band = tail >= critical
    lower = is_in_band.argmax(axis=0)
    upper = n - is_in_band[::-1].argmax(axis=0)
    return Uniformity(expected, observed / n, lower / n, upper / n, p_value)
