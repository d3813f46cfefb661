"""What a backtest says of the next forecast, in plain words."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..base.checks import counted
from ..model.history import History

_MISS_PENALTY = 20
"""2 / (1 - 0.9)."""
_CLEARLY_BETTER = 0.01
"""The errors are printed in whole percentages."""
_HARMLESS_ERROR = 0.05
"""A miss by a smaller share of what happened would change no decision."""


def interval_score(table: pd.DataFrame) -> pd.Series:
    """A 90% interval's width plus 20 times any miss, as a share of what happened. Lower is better.

    Neither a wider nor a narrower interval than the right one can expect to beat it (Gneiting and
    Raftery, 2007).
    """
    actual, low, high = table["actual"], table["low"], table["high"]
    miss = (low - actual).clip(lower=0) + (actual - high).clip(lower=0)
    return (high - low + _MISS_PENALTY * miss) / actual.abs().where(actual != 0, 1)


def judge(table: pd.DataFrame, rounds: int, advice: str, n_doubtful_fits: int) -> tuple[bool, str]:
    """Whether to trust the forecast, and why.

    A right model misses one interval in ten, and its cuts overlap. So the forecast is distrusted if
    most cuts miss, or if the latest misses by more than its interval's whole width, about 3.3
    standard deviations.
    """
    actual = table["actual"].abs().where(table["actual"] != 0, 1)
    errors = (table["mean"] - table["actual"]) / actual
    last_value_errors = (table["last_value"] - table["actual"]) / actual
    is_miss = ~table["covered"] & (errors.abs() > _HARMLESS_ERROR)
    is_gross = is_miss & ((table["mean"] - table["actual"]).abs() > table["high"] - table["low"])
    trusted = not (is_gross.iloc[-1] or (len(table) > 1 and is_miss.mean() > 0.5))

    record = (
        f"In a backtest over {counted(rounds, 'round')}, the 90% interval held what happened in "
        f"{table['covered'].sum()} of {counted(len(table), 'case')}. The forecast was off by "
        f"{errors.abs().mean():.0%} on average, and repeating the last round by "
        f"{last_value_errors.abs().mean():.0%}."
    )
    if errors.abs().mean() > last_value_errors.abs().mean() + _CLEARLY_BETTER:
        record += " So repeating the last round did better than the model."
    if n_doubtful_fits:
        record += f" {n_doubtful_fits} of its fits failed their diagnostics."
    if trusted:
        return True, record
    direction = "high" if np.mean(errors[is_miss]) > 0 else "low"
    return (
        False,
        f"Do not trust this model's forecast: it has been too {direction}. {record} {advice}",
    )


def what_to_try(history: History, has_drift: bool) -> str:
    if history.state_set:
        return (
            "A fade or rise that all arms share would do that, and only two states can have a "
            "trend: make two of the labels with --good, and use --drift."
        )
    flags = [] if has_drift else ["--drift"]
    if history.entry != "given":
        flags.append("--entry given")
    if flags:
        return f"Try {' and '.join(flags)}."
    return (
        "Something changed that the earlier rounds did not foretell. Look at the trend in the "
        "report of fit, and forecast fewer rounds."
    )
