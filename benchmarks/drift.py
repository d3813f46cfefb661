"""Forecasts and call lists on simulated programmes with late joiners, leavers and drift.

python benchmarks/drift.py [forecasts] [lists] [calibration]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from harness import finish, target
from programmes import Programme, enrol

import tsrmab_ppl as tp

MEMBERS, FITTED, AHEAD, BUDGET = 400, 16, 8, 40
N_PROGRAMMES = {"none": 80, "fade": 30, "step": 30}
N_WITHOUT_TERM = 10
"""So many of them are also fitted without drift."""
WEEKS = np.arange(FITTED + AHEAD)
SETTING = {"earn": "all", "see": "all"}


def trend_of(kind: str, seed: int) -> np.ndarray:
    """A step comes in a random week, which may be after the cut."""
    step_week = np.random.default_rng(seed).integers(4, len(WEEKS) - 4)
    return {"none": 0 * WEEKS, "fade": 0.5 - 0.06 * WEEKS, "step": -0.6 * (step_week <= WEEKS)}[
        kind
    ]


def prior_for(programme: Programme, drift: bool) -> tp.HierarchicalPrior:
    return tp.HierarchicalPrior(action_dependent=True, covariates=programme.roster, drift=drift)


def share_of_gain(programme: Programme, drift: bool) -> float:
    """The list's gain in the true index over random choice, against that of the best list."""
    posterior = tp.infer(programme.history(), prior_for(programme, drift), "pooled", draws=100)
    state = programme.states[-1]
    present = ~np.isnan(state)
    advice = tp.recommend(posterior, BUDGET, available=present, **SETTING)
    index = tp.whittle_index(programme.truth, np.nan_to_num(state), **SETTING)
    listed = index[programme.roster.index.isin(advice.index[advice["pull"]])].mean()
    best, at_random = np.sort(index[present])[-BUDGET:].mean(), index[present].mean()
    return (listed - at_random) / (best - at_random)


def forecasts() -> None:
    for kind, n_programmes in N_PROGRAMMES.items():
        rows = []
        for seed in range(n_programmes):
            history = enrol(MEMBERS, trend_of(kind, seed), seed).history()
            for drift in (True, False) if seed < N_WITHOUT_TERM else (True,):
                prior = tp.HierarchicalPrior(action_dependent=True, drift=drift)
                row = tp.backtest(history, prior, AHEAD, [FITTED], seed=seed, draws=125).iloc[0]
                errors = abs(row[["mean", "last_value"]] / row["actual"] - 1)
                in_sds = (row["actual"] - row["mean"]) / (row["high"] - row["low"]) * 3.29
                rows.append((drift, row["covered"], *errors, in_sds**2))
        columns = ["drift", "coverage", "error", "last value's error", "squared error in sds"]
        means = pd.DataFrame(rows, columns=columns).astype(float).groupby("drift").mean()
        print(kind, means.round(3), sep="\n", flush=True)
        if kind == "none":
            target("coverage with an idle drift", means["coverage"].iloc[1], 0.85, 0.97)


def lists() -> None:
    programmes = [enrol(1500, np.zeros(FITTED), seed) for seed in range(6)]
    shares = np.mean([[share_of_gain(x, drift) for drift in (False, True)] for x in programmes], 0)
    print("share without drift and with it:", shares.round(3))
    target("share lost to an idle drift", shares[0] - shares[1], most=0.03)


def calibration() -> None:
    drifting = tp.HierarchicalPrior(action_dependent=True, drift=True)
    cases = {
        "quadrature": (tp.BetaPrior(action_dependent=True), 4, 300, "all"),
        "exact": (tp.GridPrior(), 4, 300, "pulled"),
        "nuts": (drifting, 6, 100, "all"),
        "pooled": (drifting, 200, 60, "all"),
    }
    for method, (prior, n_arms, simulations, see) in cases.items():
        design = n_arms, n_arms // 2, None, 12, "myopic"
        result = tp.calibrate(prior, *design, method, simulations, entry="given", see=see)
        print(result.table.round(3))
        target(f"calibration of {method} with entry='given'", result.passed, least=1)


warnings.simplefilter("ignore")
for part in (forecasts, lists, calibration):
    if part.__name__ in sys.argv or len(sys.argv) == 1:
        part()
finish()
