"""A posterior predictive test that an arm is a first-order chain, read with errors or without.

Under the model, a pull's surprise (its reward less its belief) cannot be predicted. The statistic
is the wealth of a gambler who bets that it can, from the surprises of earlier pulls. In data that
replicate the model, under any policy, that wealth has mean 1, so it reaches W with probability at
most 1 / W. The posterior mean of that bound is the p-value. It needs no replicates, so it stays
valid in the far tail that thousands of arms call for.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from ..model.arms import Arms
from ..model.arrays import Array, blocks, in_threads
from ..model.filter import predictions
from ..model.history import History, labels, of_arms

# Each gambler looks at this many pulls before the last one, and stakes this much on their surprise.
_WINDOWS = (1, 4, 16, 64)
_STAKES = (-0.6, -0.2, 0.1, 0.3, 0.9)


def arm_blocks(history: History) -> Iterator[slice]:
    """Blocks of arms with some thousands of readings each."""
    return blocks(history.n_arms, 2**15 * history.n_arms // max(len(history.readings.arm), 1))


def check_markov(draws: Arms, history: History, level: float) -> pd.DataFrame:
    edges = np.searchsorted(history.readings.arm, np.arange(history.n_arms + 1))

    def p_values(arms: slice) -> Array:
        mine = of_arms(history, arms)
        surprises = mine.readings.reward - predictions(draws[:, arms], mine)
        wealth = [_log_wealth(surprise, mine.readings.arm, mine.n_arms) for surprise in surprises]
        return np.exp(-np.maximum(wealth, 0)).mean(axis=0)

    p = np.concatenate(in_threads(p_values, arm_blocks(history)))
    # Holm's method, over the arms that have enough pulls to be tested.
    tested, order = np.count_nonzero(np.diff(edges) > 2), np.argsort(p, kind="stable")
    adjusted = np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * np.maximum(tested - np.arange(len(p)), 1))
    return pd.DataFrame(
        {"p_value": p, "p_adjusted": np.minimum(adjusted, 1), "flagged": adjusted <= level},
        index=pd.Index(labels(history), name="arm"),
    )


def _log_wealth(surprise: Array, arm: Array, n_arms: int) -> Array:
    """The log of the gamblers' mean wealth, per arm."""
    first = np.searchsorted(arm, arm)
    end = np.maximum(np.arange(len(arm)) - 1, first)
    running = np.concatenate([[0], surprise.cumsum()])
    wealth = []
    for window in _WINDOWS:
        signal = (running[end] - running[np.maximum(end - window, first)]) / np.sqrt(window)
        for stake in _STAKES:
            gain = np.log1p(np.clip(stake * signal, -0.9, 0.9) * surprise)
            wealth.append(np.bincount(arm, gain, minlength=n_arms))
    return logsumexp(wealth, axis=0) - np.log(len(wealth))
