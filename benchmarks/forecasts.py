"""The interval scores of backtests with drift, beside an older release's and a damped trend's.

python benchmarks/forecasts.py [DATA]     DATA has trials/drinkless.csv and panels/ctn27.csv

It needs statsmodels 0.15. Each release runs this same file, in a process of its own.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from harness import ROOT, checkout, finish, target
from programmes import enrol

import tsrmab_ppl as tp

RELEASE = "2cbcf8f"
MEMBERS, WEEKS, FITTED, AHEAD, N_PROGRAMMES = 400, 24, 16, 8, 10
Case = tuple[str, tp.History, int, list[int]]


def cases(data: str | None) -> Iterator[Case]:
    """Each has a name, a log, the rounds ahead and the cuts."""
    for seed in range(N_PROGRAMMES):
        trend = np.zeros(WEEKS)
        trend[np.random.default_rng(seed).choice(range(2, WEEKS - 2), 2, replace=False)] = -1.2
        yield "two holidays", enrol(MEMBERS, trend, seed).history(), AHEAD, [FITTED]
    if data:
        log = pd.read_csv(Path(data, "trials/drinkless.csv")).query("day >= 2")
        columns = {"round": "day", "arm": "member", "reward": "engaged", "action": "notified"}
        yield "Drink Less", tp.read_log(log, **columns, entry="given"), 10, [10, 15, 20]
        log = pd.read_csv(Path(data, "panels/ctn27.csv"))
        log["negative"] = log["urine"] == "negative"
        for column in ("attended", "negative"):
            history = tp.read_log(log, round="week", arm="member", reward=column, entry="given")
            yield f"ctn27, {column}", history, 7, [8, 12, 16]


def backtests(data: str | None) -> pd.DataFrame:
    tables = []
    for name, history, ahead, cuts in cases(data):
        has_rests = len(history.readings.arm) > history.n_pulls
        prior = tp.HierarchicalPrior(action_dependent=has_rests, drift=True)
        table = tp.backtest(history, prior, ahead, cuts, progress=False)
        tables.append(table[["actual", "mean", "low", "high"]].assign(log=name))
    return pd.concat(tables)


def damped_trends(data: str | None) -> pd.DataFrame:
    """Of the share of good readings among the arms known by then, times those known at the cut."""
    from statsmodels.tsa.exponential_smoothing.ets import ETSModel

    rows = []
    for name, history, ahead, cuts in cases(data):
        readings = history.rewards[0]
        n_known = (np.cumsum(~np.isnan(readings), axis=0) > 0).sum(axis=1)
        for cut in cuts:
            is_known = ~np.isnan(readings[:cut]).all(axis=0)
            totals = np.nansum(readings[:, is_known], axis=1)
            past = pd.Series(totals[:cut] / n_known[:cut] * n_known[cut - 1])
            fit = ETSModel(past, trend="add", damped_trend=True).fit(disp=False)
            paths = fit.simulate(
                ahead, anchor="end", repetitions=2000, rng=np.random.default_rng(0)
            )
            sums = paths.to_numpy().clip(0).sum(axis=0)
            low, high = np.quantile(sums, [0.05, 0.95])
            rows.append((totals[cut : cut + ahead].sum(), sums.mean(), low, high, name))
    return pd.DataFrame(rows, columns=["actual", "mean", "low", "high", "log"])


def summary(table: pd.DataFrame) -> pd.DataFrame:
    from tsrmab_ppl.planning.verdict import interval_score

    columns = {
        "score": interval_score(table),
        "covered": table["actual"].between(table["low"], table["high"]),
        "error": (table["mean"] / table["actual"] - 1).abs(),
    }
    return pd.DataFrame(columns).groupby(table["log"].to_numpy()).mean()


def main(data: str | None) -> None:
    peer = damped_trends(data)
    with tempfile.TemporaryDirectory() as folder:
        sources = {"now": ROOT, RELEASE: checkout(RELEASE, Path(folder))}
        children = [
            subprocess.Popen(
                [sys.executable, __file__, *filter(None, [data])],
                env=os.environ | {"PYTHONPATH": str(source), "RESULT": f"{folder}/{name}.pkl"},
            )
            for name, source in sources.items()
        ]
        if sum(abs(child.wait()) for child in children):
            sys.exit("a release failed")
        tables = {name: pickle.loads(Path(folder, f"{name}.pkl").read_bytes()) for name in sources}
    tables["damped trend"] = peer
    print(tables["now"].round().to_string())
    results = pd.concat({name: summary(table) for name, table in tables.items()}, axis=1)
    print(results.round(2).to_string())
    for log, ratio in (results["now", "score"] / results[RELEASE, "score"]).items():
        target(f"{log}: score over {RELEASE}'s", ratio, most=0.5 if "holiday" in log else 1.1)
    finish()


warnings.simplefilter("ignore")
given = sys.argv[1] if len(sys.argv) > 1 else None
if result := os.environ.get("RESULT"):
    backtests(given).to_pickle(result)
else:
    main(given)
