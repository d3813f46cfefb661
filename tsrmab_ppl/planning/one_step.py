"""The rounds after a cut, for a log that reads only the arms that its policy chose.

No replay of rates can stand in for such a policy: it finds the good arms, at the good moments. So
the logged pulls stay as they are, and each reading is predicted from all that came before it:

    P(y) = sum over draws of w P(y | the arm's past, draw) / sum of w,

where w is the draw's likelihood of the arm's readings since the cut. Whatever the policy, the
errors of these predictions have mean 0 and are uncorrelated, so their variances add up.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from ..base.arrays import Array, normalised
from ..model.arms import (
    Parameters,
    of_some_arms,
    shape_of,
)
from ..model.chains import NO_READING
from ..model.family import Family
from ..model.history import History, opens_story, times_of
from .futures import with_shift
from .held_out import HeldOut, Worth

_NEARLY_ALL = 0.8
"""A log that reads this share of its arms' rounds leaves a policy little to choose."""


def reads_only_chosen_arms(history: History) -> bool:
    """Whether a log reads few arms in a round, and mostly those that were pulled."""
    readings = history.readings
    _, round_number = np.unique(times_of(readings, history), return_inverse=True)
    n_skipped = (np.diff(round_number) - 1)[~opens_story(readings)[1:]].sum()
    n_read = len(readings.arm)
    n_read_at_rest = np.count_nonzero(~history.acted)
    return bool(n_read < _NEARLY_ALL * (n_read + n_skipped) and n_read_at_rest < n_read / 2)


def one_step_totals(
    log: HeldOut,
    family: Family,
    systems: Parameters,
    belief: Array,
    shift: Float[np.ndarray, "round future"],
    worth: Worth,
) -> tuple[float, float]:
    """The mean and the standard deviation of the total, from each system's `belief` at the cut."""
    log_weight = np.zeros(shape_of(systems))  # By (future, arm).
    expected_by_draw = np.zeros_like(log_weight)
    every_value = np.arange(family.n_readings(systems))[:, None].repeat(len(log.arms), axis=1)
    mean = variance = 0.0
    for t, resets in enumerate(log.is_reset[1:]):
        arms = with_shift(systems, shift[t])
        belief = family.restart(arms, belief) if resets else belief
        reading, pulled = log.reading[t + 1], log.pulled[t + 1]
        read = np.flatnonzero(reading != NO_READING)

        by_draw = family.reading_distribution(of_some_arms(arms, read), belief[:, read])
        predicted = np.einsum("kd,dkv->kv", normalised(log_weight[:, read].T), by_draw)
        values = worth(every_value, pulled).T[read]  # By (arm, value).
        expected = (predicted * values).sum(axis=1)
        mean += float(expected.sum())
        variance += float((predicted * (values - expected[:, None]) ** 2).sum())
        expected_by_draw[:, read] += (by_draw * values).sum(axis=2)

        belief, likelihood = family.update(arms, belief, reading)
        belief = family.advance(arms, belief, pulled)
        log_weight += np.log(np.maximum(likelihood, np.finfo(float).tiny))

    # Each arm has its own weights, so what the arms share, such as a trend, adds its covariance.
    shared = expected_by_draw.sum(axis=1).var() - expected_by_draw.var(axis=0).sum()
    return mean, float(np.sqrt(variance + max(shared, 0)))
