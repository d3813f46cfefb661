"""The two experiments of Jung and Tewari (2019), section 5."""

from typing import NamedTuple

import pandas as pd
import xarray as xr

from ..model.arms import Arms
from ..model.priors import GridPrior
from ..policies.value import policy_value
from .chunks import Progress, share_of
from .regret import regret_study
from .results import overview

MAPPINGS = ("best-fixed", "myopic", "whittle")
FIXED_SYSTEM = Arms(p01=[0.3, 0.4, 0.5, 0.6], p11=[0.7, 0.6, 0.5, 0.4])
EPISODE_LENGTH, EPISODES = 50, 30
_PUBLISHED = {"bayesian": (105.4, 110.3, 111.4), "fixed": (50.2, 54.6, 55.6)}


class Reproduction(NamedTuple):
    studies: dict[str, dict[str, xr.Dataset]]
    """By experiment, then by mapping."""
    table: pd.DataFrame


def reproduce(runs: int, seed: int, progress: Progress | None = None) -> Reproduction:
    """Run both experiments for all three mappings."""
    experiments = {"bayesian": (8, 3, None), "fixed": (4, 2, FIXED_SYSTEM)}
    studies: dict[str, dict[str, xr.Dataset]] = {name: {} for name in experiments}
    rows: list[dict[str, object]] = []
    for name, (n_arms, budget, truth) in experiments.items():
        for policy, published in zip(MAPPINGS, _PUBLISHED[name], strict=True):
            size = n_arms, budget, EPISODE_LENGTH, EPISODES
            part = share_of(progress, len(rows), len(experiments) * len(MAPPINGS))
            study = regret_study(
                GridPrior(), *size, policy, truth=truth, runs=runs, seed=seed, progress=part
            )
            studies[name][policy], found = study, overview(study)
            if truth:
                exact = policy_value(truth, policy, budget, EPISODE_LENGTH, "exact")
                found |= {"benchmark_value": exact.value, "benchmark_value_se": exact.se}
            rows.append({"experiment": name, "policy": policy, "paper_value": published, **found})
    return Reproduction(studies, pd.DataFrame(rows))
