"""A test that arms move together, which the model assumes they do not.

If arms are independent, a reading's surprise cannot be predicted from other arms' surprises in the
same round or the one before, whatever policy chose the pulls. So the sum of their products is a
martingale, and is near to normal. The round before lets a log with one pull a round be tested.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..model.arrays import Array
from ..model.history import History

_LEAST_PAIRS, _LEAST_CORRELATION = 20, 0.03
_LAGGED = 0.5
"""The weight of the last round with readings, against 1 for the same round."""


class Together(NamedTuple):
    correlation: float
    """Of different arms' surprises; NaN if the log has too few readings to test."""
    p_value: float
    flagged: bool

    @property
    def verdict(self) -> str:
        if np.isnan(self.correlation):
            return (
                "The log has too few readings of different arms to tell whether they move together."
            )
        if not self.flagged and self.p_value < 0.05 and self.correlation < _LEAST_CORRELATION:
            return (
                f"The arms move together too little to matter (correlation {self.correlation:.3f})."
            )
        if not self.flagged:
            return f"There is no sign that the arms move together (p = {self.p_value:.2f})."
        return (
            f"The arms move together (correlation {self.correlation:.2f}, p < "
            f"{max(2 * self.p_value, 1e-6):.0g}), and the model takes them as independent. When "
            "one is bad the others tend to be, so switching arms gains less than the advice "
            "expects, and intervals are too narrow. If you have a full trace, replay shows "
            "whether the advice beats simple rules."
        )


def check_together(predicted: Array, history: History, level: float) -> Together:
    """`predicted` is the chance of each reading being good, given its own arm's past."""
    arm, surprise = history.readings.arm, history.readings.reward - predicted
    # A prior that cannot reach an arm's level leaves a bias, which other arms may share.
    surprise -= (np.bincount(arm, surprise) / np.bincount(arm).clip(1))[arm]
    time = history.readings.episode * history.shape[1] + history.readings.round
    time = np.unique(time, return_inverse=True)[1]
    order = np.argsort(time, kind="stable")
    follows = (np.diff(arm, prepend=-1) == 0) & (np.diff(time, prepend=-2) == 1)

    def of_others(values: Array) -> Array:
        """The sum over earlier arms of the same round, and other arms of the round before."""
        totals, before = np.r_[0, np.bincount(time, values)], np.empty(len(values))
        before[order] = values[order].cumsum() - values[order]
        lagged = totals[time] - follows * np.roll(values, 1)
        return before - totals.cumsum()[time] + _LAGGED * lagged

    pairs, products = of_others(np.ones(len(arm))).sum(), surprise * of_others(surprise)
    if pairs < _LEAST_PAIRS or not products.any():
        return Together(np.nan, 1.0, False)
    p_value = float(ndtr(-products.sum() / np.sqrt((products**2).sum())))
    correlation = float(products.sum() / pairs / np.mean(surprise**2))
    return Together(correlation, p_value, p_value <= level and correlation >= _LEAST_CORRELATION)
