"""The simple rules, the comparison of priors, and the check for arms that move together."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import tsrmab_ppl as tp
from tsrmab_ppl.cli import app

GRID = tp.GridPrior()


@pytest.mark.parametrize("name", ["win-stay", "round-robin"])
def test_the_queue_rules_follow_a_plain_queue(name):
    trace = np.random.default_rng(0).choice([0, 1, np.nan], (200, 7))
    queue, earned = list(range(7)), []
    for row in trace:
        pulled, queue = sorted(queue[:3]), queue[3:]
        earned.append(np.nansum(row[pulled]) / 3)
        kept = [k for k in pulled if row[k] == 1 and name == "win-stay"]
        queue = kept + queue + [k for k in pulled if k not in kept]
    assert tp.replay(trace, GRID, 3, None, learner=name).rounds["learner"].tolist() == earned
    assert tp.replay(trace, GRID, 3, None).simple_rounds[name].tolist() == earned


@pytest.mark.parametrize(("name", "kept"), [("stationary", 1), ("forgetting", 0.998)])
def test_the_sampling_rules_draw_from_their_betas(name, kept):
    rewards = (np.arange(600) < 300)[:, None].repeat(400, axis=1)
    table = tp.recommend(tp.infer(tp.History(rewards, entry="given"), GRID), 1, learner=name)
    weights = kept ** np.arange(600.0)[::-1]
    shapes = 1 + weights[:300].sum(), 1 + weights[300:].sum()
    assert stats.kstest(table["score"], stats.beta(*shapes).cdf).pvalue > 0.001


def test_win_stay_stays_when_the_last_round_is_the_one_to_decide():
    history = tp.History([[0, 1, 0], [0, 1, 0]], pulled=[[0, 1, 0], [0, 0, 0]])
    assert tp.recommend(tp.infer(history, GRID), 1, learner="win-stay").index[0] == 1


def test_forgetting_follows_a_change_sooner_and_rules_play_in_studies():
    trace = np.repeat([[1, 0], [0, 1]], 2000, axis=0) * (np.arange(4000) % 2)[:, None]
    rules = tp.replay(trace, GRID, 1, None, learner="round-robin").simple_rules
    assert rules["forgetting"] > max(rules["stationary"], 0.35)
    truth = tp.Arms([0.1, 0.8], [0.1, 0.8])
    study = tp.regret_study(GRID, 2, 1, 10, 3, learner="round-robin", truth=truth, runs=2)
    assert np.allclose(study.regret[:, -1], 15 * 0.7)


def test_shared_luck_is_not_held_against_the_arm_that_met_it():
    rng, rewards = np.random.default_rng(0), np.full((600, 6), np.nan)
    dry = np.arange(600) % 60 < 20
    states = rng.random((600, 6)) < np.where(dry, 0.15, 0.75)[:, None]
    rewards[:, 2:], rewards[dry, 0], rewards[~dry, 1] = (
        states[:, 2:],
        states[dry, 0],
        states[~dry, 1],
    )
    posterior = tp.infer(tp.History(rewards), tp.PersistentPrior())
    level, score = posterior.mean().stationary, tp.recommend(posterior, 1, optimism=0)["score"]
    assert abs(score[1] - score[0]) < 0.6 * (level[1] - level[0])


@pytest.mark.long
def test_scores_are_log_evidence():
    history = tp.simulate(tp.Arms([0.1, 0.3, 0.6], [0.9, 0.5, 0.7]), "whittle", 2, 50, 4)
    table = tp.compare_priors(history, {"own": lambda n: tp.BetaPrior()(n)})
    assert table["score"]["grid"] == pytest.approx(tp.infer(history, GRID).log_evidence.sum())
    beta = tp.infer(history, tp.BetaPrior(), "quadrature").log_evidence.sum()
    assert table["score"][["beta", "own"]].tolist() == pytest.approx([beta] * 2, abs=0.5)
    assert len(table) == 9 and table["behind"].is_monotonic_increasing

    short, rng = tp.History(history.rewards[0, :25]), np.random.default_rng(0)
    loc, scale, offset = rng.normal(size=(3, 2, 100_000, 3))
    draws = tp.Arms(*1 / (1 + np.exp(-1.5 * loc[..., :1] - abs(scale[..., :1]) * offset)))
    pooled = np.log(np.exp(tp.log_likelihood(draws, short).sum(axis=1)).mean())
    assert tp.compare_priors(short)["score"]["hierarchical"] == pytest.approx(pooled, abs=0.3)


def weather(seed, shared):
    rng, n = np.random.default_rng(seed), 1500
    common = np.convolve(rng.standard_normal(n + 19), np.ones(20) / 20**0.5, "valid")
    return shared * common[:, None] + rng.standard_normal((n, 6)) > np.linspace(-0.5, 0.5, 6)


@pytest.mark.parametrize("budget", [1, 3])
def test_arms_that_move_together_are_flagged_and_others_seldom_are(budget):
    def flagged(history):
        return tp.infer(history, GRID).check_independence().flagged

    assert flagged(tp.replay(weather(0, 1), GRID, budget, None, learner="round-robin").history)
    systems = (tp.Arms(*np.random.default_rng(s).uniform(0.02, 0.98, (2, 6))) for s in range(100))
    logs = (tp.simulate(x, "myopic", budget, 30, 10, s) for s, x in enumerate(systems))
    assert sum(map(flagged, logs)) <= stats.binom.ppf(0.995, 100, 0.05)
    assert "too few" in tp.infer(tp.History([[1, 0]]), GRID).check_independence().verdict


def test_fit_compares_and_replay_reports_the_rules(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(1 * weather(1, 2)[:500], columns=list("abcdef")).to_csv("log.csv", index_label="t")

    def run(line):
        return CliRunner().invoke(app, line, catch_exceptions=False)

    said = run("fit log.csv --prior grid").stderr
    assert "fit --compare" in said and "The arms move together" in said
    advice = run("fit log.csv --prior persistent --compare --out out").stdout.splitlines()[-1]
    assert advice.startswith("Use --prior") and ("--noisy" in advice or "persistent," in advice)
    assert "Which prior" in (tmp_path / "out" / "report.html").read_text("utf-8")
    found = json.loads(run("replay log.csv --budget 2 --prior persistent --json").stdout)
    assert list(found["simple_rules"]) == ["stationary", "forgetting", "win-stay", "round-robin"]
