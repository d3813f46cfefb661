"""The rounds after a cut, for a log that reads only the arms that its policy chose.

No replay of rates can stand in for such a policy: it finds the good arms, at the good moments. So
the logged pulls stay as they are, and each reading is predicted from all that came before it:

    p = sum over draws of w P(good | the arm's past, draw) / sum of w,

where w is the draw's likelihood of the arm's readings since the cut. Whatever the policy, the
errors y - p have mean 0 and are uncorrelated, so their sum has the variance sum of p (1 - p).
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from ..base.arrays import Array, normalised
from ..model.arms import Arms, at_present, initial_belief, transposed
from ..model.belief import NO_READING, filter_round, reads_good
from ..model.drift import shifted
from ..model.history import History, opens_story, times_of
from .held_out import HeldOut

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
    systems: Arms,
    belief: Float[Array, "future known"],
    shift: Float[np.ndarray, "round future"],
) -> tuple[float, float]:
    """The mean and the standard deviation of the good readings, from each system's `belief`."""
    present = transposed(at_present(systems))
    p_good = belief.T
    log_weight = np.zeros(p_good.shape)
    expected_by_draw = np.zeros(p_good.shape)
    mean = variance = 0.0
    for t, resets in enumerate(log.is_reset[1:]):
        arms = shifted(present, shift[t]) if shift[t].any() else present
        p_good = initial_belief(arms) if resets else p_good
        reading, pulled = log.reading[t + 1, :, None], log.pulled[t + 1, :, None]
        is_read = reading[:, 0] != NO_READING
        by_draw = reads_good(arms, p_good)[is_read]
        predicted = (normalised(log_weight[is_read]) * by_draw).sum(axis=1)
        mean += float(predicted.sum())
        variance += float(predicted @ (1 - predicted))
        expected_by_draw[is_read] += by_draw
        p_good, likelihood = filter_round(arms, p_good, reading, pulled)
        log_weight += np.log(np.maximum(likelihood, np.finfo(float).tiny))
    # Each arm has its own weights, so what the arms share, such as a trend, adds its covariance.
    shared = expected_by_draw.sum(axis=0).var() - expected_by_draw.var(axis=1).sum()
    return mean, float(np.sqrt(variance + max(shared, 0)))
