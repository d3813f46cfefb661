"""A test that arms move together, which the model assumes they do not.

If arms are independent, a reading's residual cannot be predicted from other arms' residuals in the
same round or the one before, whatever policy chose the pulls. So with x_i the product of residual i
and the sum of those others,

    z = sum of x_i / sqrt(sum of x_i ** 2)

is a self-normalised martingale, and near to standard normal. The round before lets a log with one
pull a round be tested.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ...base.display import card
from ...model.arms import Parameters
from ...model.history import History, is_given, times_of, with_entry
from .predictive import from_residuals

_FEWEST_PAIRS = 20
_LEAST_CORRELATION = 0.03
"""A weaker one is not flagged, however significant."""
_LAGGED_WEIGHT = 0.5
"""Of the last round with readings, against 1 for the same round."""


class IndependenceCheck(NamedTuple):
    correlation: float
    """Of different arms' residuals; NaN if the log has too few readings to test."""
    p_value: float
    flagged: bool

    def _repr_html_(self) -> str:
        facts = {"correlation": f"{self.correlation:.3f}", "p-value": f"{self.p_value:.2g}"}
        if self.flagged:
            return card("Independence check", facts, warning=self.verdict)
        return card("Independence check", facts | {"verdict": self.verdict})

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


class _CheckAfterStart(IndependenceCheck):
    """Of the later readings, where the first ones contradict the model."""

    @property
    def verdict(self) -> str:
        return (
            f"{super().verdict} This leaves out the arms' first readings, which are alike because "
            "of how the arms start; entry='given', or --entry given, allows for that."
        )


def check_independence(
    draws: Parameters, history: History, level: float, start_is_wrong: bool = False
) -> IndependenceCheck:
    if start_is_wrong:
        return _CheckAfterStart(*check_independence(draws, with_entry(history, "given"), level))
    residual = from_residuals(lambda by_draw, _: by_draw.mean(axis=0), draws, history)
    is_predicted = ~is_given(history)
    readings = history.readings.take(is_predicted)
    arm = readings.arm
    residual = residual[is_predicted]
    # A prior that cannot reach an arm's level leaves a bias, which other arms may share.
    residual -= (np.bincount(arm, residual) / np.bincount(arm).clip(1))[arm]
    round_ = np.unique(times_of(readings, history), return_inverse=True)[1]
    by_round = np.argsort(round_, kind="stable")
    was_read_last_round = (np.diff(arm, prepend=-1) == 0) & (np.diff(round_, prepend=-2) == 1)

    def sum_over_others(values: np.ndarray) -> np.ndarray:
        """Over the earlier arms of the same round, and the other arms of the round before."""
        last_rounds_total = np.r_[0, np.bincount(round_, values)]
        all_earlier = np.empty(len(values))
        all_earlier[by_round] = values[by_round].cumsum() - values[by_round]
        same_round = all_earlier - last_rounds_total.cumsum()[round_]
        own_last = np.where(was_read_last_round, np.roll(values, 1), 0)
        return same_round + _LAGGED_WEIGHT * (last_rounds_total[round_] - own_last)

    n_pairs = sum_over_others(np.ones(len(arm))).sum()
    products = residual * sum_over_others(residual)
    if n_pairs < _FEWEST_PAIRS or not products.any():
        return IndependenceCheck(np.nan, 1.0, False)
    p_value = float(special.ndtr(-products.sum() / np.sqrt((products**2).sum())))
    correlation = float(products.sum() / n_pairs / np.mean(residual**2))
    is_flagged = p_value <= level and correlation >= _LEAST_CORRELATION
    return IndependenceCheck(correlation, p_value, is_flagged)
