"""The two experiments of Jung and Tewari (2019), section 5."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd
import xarray as xr

from ..base.progress import Progress, share_of, silent
from ..model.arms import Arms
from ..policies.value import policy_value
from ..priors.grid import GridPrior
from .regret.results import overview
from .regret.study import regret_study

MAPPINGS = ("best-fixed", "myopic", "whittle")
FIXED_SYSTEM = Arms(p01=[0.3, 0.4, 0.5, 0.6], p11=[0.7, 0.6, 0.5, 0.4])
EPISODE_LENGTH = 50
EPISODES = 30


class _Experiment(NamedTuple):
    n_arms: int
    budget: int
    truth: Arms | None
    published_values: tuple[float, ...]
    """The benchmark's reward in an episode, under each of the `MAPPINGS`."""


_EXPERIMENTS = {
    "bayesian": _Experiment(8, 3, None, (105.4, 110.3, 111.4)),
    "fixed": _Experiment(4, 2, FIXED_SYSTEM, (50.2, 54.6, 55.6)),
}


class Reproduction(NamedTuple):
    studies: dict[str, dict[str, xr.Dataset]]
    """By experiment, then by mapping."""
    table: pd.DataFrame


def reproduce(runs: int, seed: int, progress: Progress = silent) -> Reproduction:
    """Run both experiments for all three mappings."""
    studies: dict[str, dict[str, xr.Dataset]] = {name: {} for name in _EXPERIMENTS}
    rows: list[dict[str, object]] = []
    for name, (n_arms, budget, truth, published_values) in _EXPERIMENTS.items():
        for policy, published in zip(MAPPINGS, published_values, strict=True):
            size = n_arms, budget, EPISODE_LENGTH, EPISODES
            part = share_of(progress, len(rows), len(_EXPERIMENTS) * len(MAPPINGS))
            study = regret_study(
                GridPrior(), *size, policy, truth=truth, runs=runs, seed=seed, progress=part
            )
            studies[name][policy] = study
            summary = overview(study)
            if truth:
                exact = policy_value(truth, policy, budget, EPISODE_LENGTH, "exact")
                summary |= {"benchmark_value": exact.value, "benchmark_value_se": exact.se}
            rows.append({"experiment": name, "policy": policy, "paper_value": published, **summary})
    return Reproduction(studies, pd.DataFrame(rows))
