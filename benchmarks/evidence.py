"""The lottery, `evaluate` and `power`, on simulated programmes whose true gains are known.

python benchmarks/evidence.py [estimator] [null] [pilots] [commands] [DATA]

The pilots take about an hour and a half. DATA is a folder with trials/drinkless.csv and
trials/drinkless_roster.csv.
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import finish, target
from programmes import simulate
from typer.testing import CliRunner

import tsrmab_ppl as tp
from tsrmab_ppl.cli import app

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from lotteries import untidy_trial

MEMBERS, PAST, PILOT, BUDGET, LOTTERY = 300, 12, 20, 40, 0.2
N_PILOTS = 48
SETTING = {"earn": "all", "see": "all"}
POOLED = tp.HierarchicalPrior(action_dependent=True)


def estimator() -> None:
    for ahead in (1, 3):
        rows = []
        for seed in range(600):
            trial = untidy_trial(300, 16, seed, ahead=ahead)
            table = tp.evaluate(
                trial.history, ["logged", trial.rules, "lapsed", "random"], ahead=ahead
            )
            for name, row in table.iterrows():
                truth = trial.true_gains[name]
                covers = row["low"] <= truth <= row["high"]
                rows.append((name, truth, row["gain"] - truth, covers, trial.plain[name] - truth))
        results = pd.DataFrame(rows, columns=["rule", "truth", "error", "covers", "plain"])
        for name, part in results.groupby("rule"):
            what = f"{name}, {ahead} ahead, with a gain of {part['truth'].mean():.1f}"
            target(
                f"{what}: bias in errors", abs(part["error"].mean() / part["error"].sem()), most=3
            )
            target(f"{what}: coverage", part["covers"].mean(), 0.85, 0.96)
            target(
                f"{what}: spread over plain", part["error"].std() / part["plain"].std(), most=0.85
            )


def null() -> None:
    """A list that was fitted to the rounds that judge it would seem to gain much here."""
    for prior, n_logs in ((None, 100), (POOLED, 12)):
        logs = (untidy_trial(300, 16, seed, effect=0).history for seed in range(n_logs))
        rows = pd.concat([tp.evaluate(log, "whittle", prior=prior, draws=50) for log in logs])
        what = f"no effect, under {prior}: the list gains {rows['gain'].mean():.2f}"
        target(f"{what}, in errors", abs(rows["gain"].mean() / rows["gain"].sem()), most=3)
        print(f"its interval is above 0 in {np.sum(rows['low'] > 0)} of {n_logs}")


class Running:
    """A programme whose past calls were random, played on week by week."""

    def __init__(self, seed: int) -> None:
        past = simulate(MEMBERS, PAST, seed)
        self.roster, self.truth = past.roster, past.truth
        self.states, self.called = past.states, past.called
        self.rng = np.random.default_rng([seed, 2])
        self.gains: list[tuple[float, float, float]] = []

    def play(self, advice: pd.DataFrame) -> None:
        """It records the true gains of the calls, the list without its lottery, and random."""
        advice, truth = advice.reindex(self.roster.index), self.truth
        good, pull = self.states[-1] == 1, advice["pull"].to_numpy(bool)
        at_rest = np.where(good, truth.p11, truth.p01)
        gain = np.where(good, truth.active_p11, truth.active_p01) - at_rest
        self.gains.append((gain @ pull, gain @ advice["listed"], BUDGET * gain.mean()))
        self.called = np.r_[self.called[:-1], [pull, 0 * pull]].astype(bool)
        self.states = np.r_[self.states, [self.rng.random(MEMBERS) < at_rest + gain * pull]]


def report_share_kept(programmes: list[Running]) -> None:
    with_lottery, without, at_random = np.mean([x.gains for x in programmes], axis=(0, 1))
    target("share of the list's gain that the lottery keeps", with_lottery / without, least=0.85)
    print(
        f"of its lead over random calls: {(with_lottery - at_random) / (without - at_random):.3f}"
    )


def pilots() -> None:
    """Each refits its list every week. Its power is forecast from its own past."""
    programmes, rows = [], []
    for seed in range(N_PILOTS):
        programmes.append(running := Running(seed))
        prior = tp.HierarchicalPrior(action_dependent=True, covariates=running.roster)
        chance, listed = np.full((PAST + PILOT, MEMBERS), np.nan), np.zeros((PAST + PILOT, MEMBERS))
        for week in range(PAST - 1, PAST + PILOT - 1):
            history = tp.History(running.states, running.roster.index, pulled=running.called)
            posterior = tp.infer(history, prior, "pooled", seed, draws=50)
            if week == PAST - 1:
                power = tp.power(posterior, BUDGET, PILOT, lottery=LOTTERY)["power"]
            advice = tp.recommend(posterior, BUDGET, lottery=LOTTERY, seed=seed, **SETTING)
            chance[week], listed[week] = advice.loc[
                running.roster.index, ["chance", "listed"]
            ].T.values
            running.play(advice)
        history = tp.History(
            running.states, running.roster.index, pulled=running.called, chance=chance
        )
        table = tp.evaluate(history, ["logged", {"whittle": listed}, "lapsed", "random"])
        shown = (table["low"] > 0).to_dict()
        for pair in table.attrs["differences"]:
            shown[f"{pair['policy']} - {pair['baseline']}"] = pair["low"] > 0
        rows += [(name, expected, shown[name]) for name, expected in power.items()]
    means = pd.DataFrame(rows, columns=["claim", "power", "shown"]).groupby("claim").mean()
    for claim, expected, shown in means.itertuples():
        target(f"{claim}: power {expected:.2f}, shown {shown:.2f}", abs(expected - shown), most=0.1)
    report_share_kept(programmes)


def commands() -> None:
    """Only the log is written here. The chances go from week to week by the command's own file."""
    running = Running(seed=0)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        running.roster.to_csv(folder / "roster.csv")
        (folder / "week.toml").write_text(
            'log = "log.csv"\nroster = "roster.csv"\naction = "called"\nearn = "all"\n'
            f'prior = "hierarchical"\nmethod = "pooled"\nbudget = {BUDGET}\nlottery = {LOTTERY}\n'
            'out = "results"\n'
        )

        def run(*words: str) -> dict:
            programme = simulate(MEMBERS, PAST, 0)._replace(
                states=running.states, called=running.called
            )
            programme.log().to_csv(folder / "log.csv", index=False)
            line = [*words, "--settings", str(folder / "week.toml"), "--json"]
            return json.loads(CliRunner().invoke(app, line, catch_exceptions=False).stdout)

        print(pd.DataFrame(run("power", "--rounds", str(PILOT))["power"]).round(2).to_string())
        for _ in range(PILOT):
            running.play(pd.DataFrame(run("recommend")["arms"]).set_index("arm"))
        result = run("evaluate")
    print(pd.DataFrame(result["policies"]).round(2).to_string(), result["warnings"])
    print("true gains of the calls, the list and random:", np.mean(running.gains, axis=0).round(2))
    target("rounds evaluated", result["rounds"], PILOT, PILOT)
    report_share_kept([running])


def drink_less(data: Path) -> None:
    columns = {"round": "day", "arm": "member", "reward": "engaged", "action": "notified"}
    history = tp.read_log(data / "trials/drinkless.csv", **columns, chance="chance", entry="given")
    roster = pd.read_csv(data / "trials/drinkless_roster.csv").set_index("member")
    prior = tp.HierarchicalPrior(action_dependent=True, covariates=roster, drift=True)
    for budget in (None, 70):
        table = tp.evaluate(history, budget=budget, prior=prior, baseline="random")
        print(f"Drink Less, with a budget of {budget}", table.round(2).to_string(), sep="\n")


warnings.simplefilter("ignore")
parts = {part.__name__: part for part in (estimator, null, pilots, commands)}
for word in sys.argv[1:] or parts:
    parts[word]() if word in parts else drink_less(Path(word))
finish()
