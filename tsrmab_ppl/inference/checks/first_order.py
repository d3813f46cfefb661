"""A posterior predictive test that an arm is a first-order chain, read with errors or without.

Under the model, a reading's residual (the reading less its predicted probability) is a martingale
difference. The statistic is an e-value: the wealth of a gambler who bets on each residual from the
earlier ones,

    W = product over readings of (1 + bet * residual).

Under the model and any policy, W has mean 1, so it reaches w with probability at most 1 / w. The
posterior mean of that bound is the p-value. It needs no replicates, so it stays valid in the far
tail that thousands of arms call for.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import logsumexp

from ...base.arrays import Array
from ...model.arms import Parameters
from ...model.history import History, arm_labels, is_given
from .predictive import from_residuals

# Each gambler sums this many residuals before the last one, and bets this multiple of the sum.
_WINDOWS = (1, 4, 16, 64)
_STAKES = (-0.6, -0.2, 0.1, 0.3, 0.9)
_LARGEST_BET = 0.9
"""Below 1, so that no gambler is ruined."""
_FEWEST_READINGS = 3
"""An arm with fewer gives no gambler a bet."""


def check_first_order(draws: Parameters, history: History, level: float) -> pd.DataFrame:
    def p_values(residuals: Float[Array, "draw reading"], part: History) -> np.ndarray:
        log_wealth = [_log_wealth(row, part.readings.arm, part.n_arms) for row in residuals]
        return np.exp(-np.maximum(log_wealth, 0)).mean(axis=0)

    p_value = from_residuals(p_values, draws, history)
    n_readings = np.bincount(history.readings.arm[~is_given(history)], minlength=history.n_arms)
    adjusted = _holm(p_value, n_tests=np.count_nonzero(n_readings >= _FEWEST_READINGS))
    return pd.DataFrame(
        {"p_value": p_value, "p_adjusted": np.minimum(adjusted, 1), "flagged": adjusted <= level},
        index=pd.Index(arm_labels(history), name="arm"),
    )


def _holm(p_value: np.ndarray, n_tests: int | np.integer) -> np.ndarray:
    """Holm's step-down adjustment."""
    order = np.argsort(p_value, kind="stable")
    tests_left = np.maximum(n_tests - np.arange(len(p_value)), 1)
    adjusted = np.empty_like(p_value)
    adjusted[order] = np.maximum.accumulate(p_value[order] * tests_left)
    return adjusted


def _log_wealth(residual: Array, arm: np.ndarray, n_arms: int) -> Float[np.ndarray, " arm"]:
    """The log of the gamblers' mean wealth."""
    arm_start = np.searchsorted(arm, arm)
    window_end = np.maximum(np.arange(len(arm)) - 1, arm_start)
    running_sum = np.concatenate([[0], residual.cumsum()])
    by_gambler = []
    for window in _WINDOWS:
        window_start = np.maximum(window_end - window, arm_start)
        signal = (running_sum[window_end] - running_sum[window_start]) / np.sqrt(window)
        for stake in _STAKES:
            bet = np.clip(stake * signal, -_LARGEST_BET, _LARGEST_BET)
            by_gambler.append(np.bincount(arm, np.log1p(bet * residual), minlength=n_arms))
    return logsumexp(by_gambler, axis=0) - np.log(len(by_gambler))
