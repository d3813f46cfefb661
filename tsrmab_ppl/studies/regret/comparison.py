"""Paired differences in reward between studies."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeVar

import pandas as pd
import xarray as xr

from ...base.checks import require_type, some
from .results import mean_and_se

_Name = TypeVar("_Name")

_MUST_AGREE = ("n_arms", "budget", "episode_length", "episodes", "seed", "earn", "costs")


def compare(studies: Mapping[_Name, xr.Dataset], baseline: _Name) -> pd.DataFrame:
    """Each study's total reward, and how far it falls short of the study named `baseline`.

    Studies with one `truth`, or else one prior, and one seed play the same systems on the same
    random numbers, so the error of a difference is taken run by run.

    Returns:
        A row for each study. `excess` is the baseline's `reward` less its own, so lower is better.
        `regret` is against the study's own benchmark, which may differ between studies. `se`,
        `excess_se` and `reward_se` are the standard errors.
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
        reward = study["value"].sum("episode")
        excess = studies[baseline]["value"].sum("episode") - reward
        rows.append([float(x) for values in (final, excess, reward) for x in mean_and_se(values)])
    index = pd.Index(list(studies), name="study", tupleize_cols=False)
    return pd.DataFrame(rows, index, ["regret", "se", "excess", "excess_se", "reward", "reward_se"])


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
