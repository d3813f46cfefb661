"""Paired differences in regret between studies."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeVar

import pandas as pd
import xarray as xr

from ...base.checks import require_type, some
from .results import mean_and_se

_Name = TypeVar("_Name")

_MUST_AGREE = ("n_arms", "budget", "episode_length", "episodes", "seed", "earn")


def compare(studies: Mapping[_Name, xr.Dataset], baseline: _Name) -> pd.DataFrame:
    """Each study's final regret, and its excess over that of the study named `baseline`.

    Studies with one prior and seed play the same systems on the same random numbers, so the error
    of a difference is taken run by run. Regret is against each study's own benchmark.

    Returns:
        A row for each study: `regret` and its standard error `se`, and `excess` and `excess_se`.
    """
    require_type("studies", studies, Mapping, "a dict of results of regret_study, by name")
    if baseline not in studies:
        raise ValueError(f"baseline must be one of {some(list(studies))}, not {baseline!r}")
    for name, study in studies.items():
        if not isinstance(study, xr.Dataset) or "regret" not in study:
            raise ValueError(f"study {name!r} is not a result of regret_study")
    rows = []
    for name, study in studies.items():
        if difference := _why_unpaired(study, studies[baseline]):
            raise ValueError(
                f"studies {name!r} and {baseline!r} did not play the same systems: {difference}"
            )
        final = study["regret"].isel(episode=-1)
        excess = final - studies[baseline]["regret"].isel(episode=-1)
        rows.append([float(x) for x in (*mean_and_se(final), *mean_and_se(excess))])
    index = pd.Index(list(studies), name="study", tupleize_cols=False)
    return pd.DataFrame(rows, index, ["regret", "se", "excess", "excess_se"])


def _why_unpaired(one: xr.Dataset, other: xr.Dataset) -> str:
    for name in _MUST_AGREE:
        if one.attrs.get(name) != other.attrs.get(name):
            return (
                f"{name} is {one.attrs.get(name)} in one and {other.attrs.get(name)} in the other"
            )
    for name in ("run", "episode"):
        if not one[name].equals(other[name]):
            return f"their {name}s differ ({one.sizes[name]:,} and {other.sizes[name]:,})"
    if not _true_parameters(one).equals(_true_parameters(other)):
        return "their true parameters differ; use one prior or truth"
    return ""


def _true_parameters(study: xr.Dataset) -> xr.Dataset:
    return study[[name for name in study if str(name).startswith("true_")]]
