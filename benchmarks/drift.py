"""Forecasts and call lists on simulated programmes with late joiners, leavers and drift.

python benchmarks/drift.py [PROGRAMMES]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from harness import finish, target
from programmes import Programme, enrol

import tsrmab_ppl as tp

MEMBERS, FITTED, AHEAD, BUDGET = 400, 16, 8, 40
N_PROGRAMMES = int(sys.argv[1]) if len(sys.argv) > 1 else 40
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


warnings.simplefilter("ignore")
for kind in ("none", "fade", "step"):
    rows = []
    for seed in range(N_PROGRAMMES):
        programme = enrol(MEMBERS, trend_of(kind, seed), seed)
        for drift in (False, True):
            prior = tp.HierarchicalPrior(action_dependent=True, drift=drift)
            row = tp.backtest(programme.history(), prior, AHEAD, [FITTED], seed=seed).iloc[0]
            errors = abs(row[["mean", "last_value"]] / row["actual"] - 1)
            sds = (row["actual"] - row["mean"]) / (row["high"] - row["low"]) * 3.29
            rows.append((drift, row["covered"], *errors, sds**2))
    columns = ["drift", "coverage", "error", "last value's error", "squared error in sds"]
    means = pd.DataFrame(rows, columns=columns).astype(float).groupby("drift").mean()
    print(kind, means.round(3), sep="\n", flush=True)
    if kind == "none":
        target("coverage with an idle drift", means["coverage"].iloc[1], least=0.85, most=0.97)

programmes = [enrol(1500, np.zeros(FITTED), seed) for seed in range(6)]
shares = np.array([[share_of_gain(x, drift) for drift in (False, True)] for x in programmes])
print("share without drift and with it:", shares.mean(axis=0).round(3))
target("share lost to an idle drift", -np.diff(shares.mean(axis=0))[0], most=0.03)

cases = {
    "quadrature": (tp.BetaPrior(action_dependent=True), 4, 300, {"see": "all"}),
    "exact": (tp.GridPrior(), 4, 300, {}),
    "nuts": (tp.HierarchicalPrior(action_dependent=True, drift=True), 6, 150, {"see": "all"}),
    "pooled": (tp.HierarchicalPrior(action_dependent=True, drift=True), 200, 100, {"see": "all"}),
}
for method, (prior, n_arms, simulations, setting) in cases.items():
    design = n_arms, n_arms // 2, None, 12
    result = tp.calibrate(prior, *design, "myopic", method, simulations, entry="given", **setting)
    print(result.table.round(3))
    target(f"calibration of {method} with entry='given'", result.passed, least=1)
finish()
