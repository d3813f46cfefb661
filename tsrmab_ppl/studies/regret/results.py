"""Summaries of a regret study."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

_LEAST_POSITIVE_SHARE = 0.9
_CLEAR_OF_NOISE = 3
"""Standard errors."""


def mean_and_se(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean over runs and its standard error, which is NaN for a single run."""
    mean = values.mean("run")
    runs = values.sizes["run"]
    if runs == 1:
        return mean, xr.full_like(mean, np.nan)
    return mean, values.std("run", ddof=1) / np.sqrt(runs)


def log_log_fit(study: xr.Dataset) -> tuple[float, float]:
    """The least-squares slope and intercept of log mean regret on log episode.

    Both are NaN unless regret is positive nearly throughout and ends clear of its noise.
    """
    mean, se = mean_and_se(study["regret"])
    positive = mean[mean > 1e-9]
    is_mostly_positive = positive.size >= max(2, _LEAST_POSITIVE_SHARE * mean.size)
    if not is_mostly_positive or mean[-1] < _CLEAR_OF_NOISE * se[-1]:
        return np.nan, np.nan
    slope, intercept = np.polyfit(np.log(positive["episode"]), np.log(positive), 1)
    return float(slope), float(intercept)


def tail_slope(study: xr.Dataset) -> tuple[float, float]:
    """The log-log slope of mean regret over the last half of the episodes, and its standard error.

    The slope is a weighted sum of log means, so by the delta method a run's share of its error is
    the same sum of (regret - mean) / mean. Both are NaN unless the mean is clear of its noise.
    """
    tail = study["regret"].isel(episode=slice((study.sizes["episode"] - 1) // 2, None))
    mean, se = mean_and_se(tail)
    if mean.size < 2 or (mean <= 1e-9).any() or (mean < _CLEAR_OF_NOISE * se).any():
        return np.nan, np.nan
    log_time = np.log(tail["episode"]) - np.log(tail["episode"]).mean()
    weights = log_time / (log_time**2).sum()
    _, slope_se = mean_and_se((weights * tail / mean).sum("episode"))
    return float((weights * np.log(mean)).sum()), float(slope_se)


def overview(study: xr.Dataset) -> dict[str, float]:
    """The benchmark's value, and the learner's last value and regret, with standard errors."""
    quantities = {
        "benchmark_value": study["benchmark_value"].mean("episode"),
        "last_value": study["value"].isel(episode=-1),
        "regret": study["regret"].isel(episode=-1),
    }
    summary = {}
    for name, values in quantities.items():
        summary[name], summary[f"{name}_se"] = map(float, mean_and_se(values))
    return summary | {"slope": log_log_fit(study)[0]}


def curves(study: xr.Dataset) -> pd.DataFrame:
    """The mean and standard error of each curve, by episode."""
    series = {name: study[name] for name in ("regret", "value", "benchmark_value")}
    if "truth_weight" in study:
        series |= {f"truth_weight_{k}": study["truth_weight"].sel(arm=k) for k in study["arm"].data}
    columns = {"episode": study["episode"].data}
    for name, values in series.items():
        columns[name], columns[f"{name}_se"] = (part.data for part in mean_and_se(values))
    return pd.DataFrame(columns)
