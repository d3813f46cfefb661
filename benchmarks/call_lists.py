"""The weekly job on simulated programmes: its list, its posterior and its forecast."""

import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import finish, target
from programmes import Programme, simulate
from typer.testing import CliRunner

import tsrmab_ppl as tp
from tsrmab_ppl.cli import app

SETTING, BUDGET = {"earn": "all", "see": "all"}, 200
NAMES = "p01", "p11", "active_p01", "active_p11"
warnings.simplefilter("ignore", tp.InferenceWarning)


def shares(programme: Programme, columns: bool, prior: str) -> list[float]:
    """The list's share of the best gain over random choice: in the long run, and next week."""
    roster, truth = programme.roster[60:], programme.truth[60:]  # The first 60 have left.
    with tempfile.TemporaryDirectory() as folder:
        log, members = Path(folder) / "log.csv", Path(folder) / "roster.csv"
        programme.log().to_csv(log, index=False)
        (roster if columns else roster[[]]).to_csv(members)
        flags = f"--action called --earn all --prior {prior} --cooldown 2 --budget {BUDGET} --json"
        printed = CliRunner().invoke(app, f"recommend {log} --roster {members} {flags}").stdout
    chosen = roster.index.isin(json.loads(printed)["pull"])
    free, state = ~programme.called[-3:, 60:].any(axis=0), programme.states[-1, 60:]
    if chosen.sum() != BUDGET or not free[chosen].all():
        raise SystemExit("the list is short, or holds someone who is barred")
    next_week = np.where(state, truth.active_p11 - truth.p11, truth.active_p01 - truth.p01)
    return [
        (x[chosen].mean() - x[free].mean()) / (np.sort(x[free])[-BUDGET:].mean() - x[free].mean())
        for x in (tp.whittle_index(truth, state, **SETTING), next_week)
    ]


WAYS = {
    "covariates": (True, "hierarchical"),
    "no covariates": (False, "hierarchical"),
    "no pooling": (False, "beta"),
}
for strength, ways in ((1, list(WAYS)), (0, list(WAYS)[:2])):
    programmes = [simulate(3000, 14, seed, strength) for seed in range(5)]
    found = {way: np.mean([shares(p, *WAYS[way]) for p in programmes], axis=0) for way in ways}
    print(pd.DataFrame(found, ["long run", "next week"]).round(3))
    if strength:
        target("share with covariates", found["covariates"][0], least=0.8)
    else:
        target(
            "cost of idle covariates", found["no covariates"][0] - found["covariates"][0], most=0.05
        )


def fit(programme: Programme, method: str, **length: int) -> pd.DataFrame:
    prior = tp.HierarchicalPrior(True, covariates=programme.roster.reset_index(drop=True))
    history = tp.History(programme.states, pulled=programme.called)
    return tp.infer(history, prior, method, **length).summary()


def columns(summary: pd.DataFrame, part: str) -> np.ndarray:
    return summary[[f"{name}_{part}" for name in NAMES]].to_numpy()


fast, slow = (fit(simulate(300, 14, 0), method, draws=2000) for method in ("pooled", "nuts"))
gap = (columns(fast, "mean") - columns(slow, "mean")) / columns(slow, "sd")
target("largest gap from NUTS's means, in sds", np.abs(gap).max(), most=0.2)
ratio = columns(fast, "sd") / columns(slow, "sd")
target("largest error in an sd", np.abs(ratio - 1).max(), most=0.2)
covered = []
for seed in range(20):
    summary = fit(programme := simulate(300, 14, seed), "pooled", draws=100)
    truth = np.transpose([getattr(programme.truth, name) for name in NAMES])
    covered.append((columns(summary, "low") < truth) & (truth < columns(summary, "high")))
target("coverage of 90% intervals", np.mean(covered), 0.85, 0.95)


def plain_future(
    truth: tp.Arms, assumed: tp.Arms, state: np.ndarray, rested: np.ndarray, policy: str
) -> int:
    total = 0
    for _ in range(10):
        ranks = {"round-robin": rested, "whittle": tp.whittle_index(assumed, state, **SETTING)}
        order = np.argsort(-ranks.get(policy, rng.random(len(state))), kind="stable")
        called = np.isin(range(len(state)), order[: 4 * (policy != "none")])
        total, rested = total + state.sum(), np.where(called, 0, rested + 1)
        chain = np.where(called, [truth.active_p01, truth.active_p11], [truth.p01, truth.p11])
        state = rng.random(len(state)) < np.where(state, chain[1], chain[0])
    return total


rng, prior, covered = np.random.default_rng(0), tp.BetaPrior(action_dependent=True), []
for seed in range(400):
    truth = tp.Arms(*rng.random((4, 20)))
    past = tp.simulate(truth, lambda _, b: 0 * b, 4, None, 15, seed, cooldown=4, **SETTING)
    states, called = past.rewards[0], past.pulled[0]
    called[-1] = False
    posterior = tp.infer(tp.History(states, pulled=called), prior)
    table = tp.forecast(posterior, 4, 10, seed=seed, draws=300, **SETTING).xs(4, level="budget")
    now = truth, posterior.mean(), states[-1] == 1, called[::-1].argmax(axis=0)
    totals = [plain_future(*now, policy) for policy in table.index]
    covered.append((table["low"] <= totals) & (totals <= table["high"]))
for policy, share in pd.DataFrame(covered).mean().items():
    target(f"coverage of the forecast, {policy}", share, 0.85, 0.95)
finish()
