"""Backtests, in Python and in the commands."""

import json

import numpy as np
import pandas as pd
import pytest
from enrolment import programme
from typer.testing import CliRunner

import tsrmab_ppl as tp
from tsrmab_ppl.cli import app
from tsrmab_ppl.planning.verdict import interval_score

TRUTH = tp.Arms([0.1], [0.7], [0.6], [0.9])
KNOWN = tp.FinitePrior(TRUTH)


def calling_the_lapsed(seed, members=150, weeks=14):
    """Every lapsed member is called, so the calls give the states away."""
    rng = np.random.default_rng(seed)
    states = [rng.random(members) < 0.9]
    for _ in range(weeks - 1):
        states.append(rng.random(members) < np.where(states[-1], 0.7, 0.6))
    return tp.History(np.array(states), pulled=~np.array(states), entry="given")


def test_the_rates_of_pulls_are_replayed_by_state():
    history = calling_the_lapsed(0)
    states = history.rewards[0]
    row = tp.backtest(history, KNOWN, 5, [8]).loc[8]
    assert row["actual"] == states[8:13].sum() and row["last_value"] == 5 * states[7].sum()
    expected, p_good = 0, states[7]
    for _ in range(5):
        p_good = 0.7 * p_good + 0.6 * (1 - p_good)
        expected += p_good.sum()
    sd = (row["high"] - row["low"]) / 3.29
    assert abs(row["mean"] - expected) < 4 * sd / np.sqrt(1000)


@pytest.mark.filterwarnings("ignore:Do not trust")
def test_nothing_else_after_the_cut_is_used():
    first, second = calling_the_lapsed(0), calling_the_lapsed(1)
    states = np.vstack([first.rewards[0, :8], second.rewards[0, 8:]])
    mixed = tp.History(states, pulled=states == 0, entry="given")
    prior = tp.BetaPrior(action_dependent=True)
    one, other = (tp.backtest(history, prior, 5, [8]) for history in (first, mixed))
    pd.testing.assert_frame_equal(one[["mean", "low", "high"]], other[["mean", "low", "high"]])
    assert one["actual"].item() != other["actual"].item()


def test_intervals_cover_with_leavers_blanks_and_late_joiners():
    covered = []
    for seed in range(60):
        rng = np.random.default_rng([seed, 1])
        states = calling_the_lapsed(seed).rewards[0]
        leaves = (states == 0) & (rng.random(states.shape) < 0.1)
        states[1:][leaves.cumsum(axis=0)[:-1] > 0] = np.nan
        states[:10, :20] = np.nan
        table = tp.backtest(tp.History(states, pulled=states == 0, entry="given"), KNOWN, 1, [8])
        assert table["actual"].item() == np.nansum(states[8, 20:])
        covered.append(table["covered"].item())
    assert np.mean(covered) > 0.9 - 3 * np.sqrt(0.09 / 60)


@pytest.mark.filterwarnings("ignore:Do not trust")
def test_the_last_members_stay_in_a_state_that_the_log_never_shows():
    states = np.ones((18, 30))
    states[8:, 3:] = np.nan
    coin = tp.FinitePrior(tp.Arms([0.5], [0.5]))
    row = tp.backtest(tp.History(states, entry="given"), coin, 10, [8]).loc[8]
    assert abs(row["mean"] - 30 / 2) < 4 * np.sqrt(30 / 4 / 1000)


def test_a_fade_that_the_model_lacks_is_flagged_and_a_steady_log_is_not():
    prior = tp.GridPrior(values=(0.1, 0.3, 0.5, 0.7, 0.9), action_dependent=True)
    with pytest.warns(tp.InferenceWarning, match="Do not trust.*too high.*Try --drift"):
        table = tp.backtest(programme(200, np.linspace(1, -1.5, 18)), prior, 5)
    assert list(table.index) == [6, 10, 13] and not table.attrs["trusted"]
    assert tp.backtest(calling_the_lapsed(0), KNOWN, 4).attrs["trusted"]


def test_the_effect_among_those_listed():
    # Only the lapsed gain from a call, so they are listed.
    rng = np.random.default_rng(0)
    pulled = rng.random((10, 200)) < 0.5
    states = np.ones((10, 200))
    for t in range(9):
        states[t + 1] = rng.random(200) < np.where(states[t], 0.5, 0.1 + 0.6 * pulled[t])
    history = tp.History(states, pulled=pulled, chance=np.full(states.shape, 0.5), entry="given")
    prior = tp.FinitePrior(tp.Arms([0.1], [0.5], [0.7], [0.5]))
    row = tp.backtest(history, prior, 4, [5], budget=50).loc[5]
    assert abs(row["effect_listed"] - 0.6) < 3 * row["effect_listed_se"] < 0.25
    chance = np.where(np.arange(10)[:, None] >= 5, 0.5, np.nan).repeat(200, axis=1)
    held_out = tp.weighted_effect(tp.History(states, pulled=pulled, chance=chance))
    assert (row["effect_all"], row["effect_all_se"]) == (held_out.effect, held_out.se)


def test_cuts_and_the_last_value_skip_rounds_without_readings():
    states = calling_the_lapsed(0, weeks=28).rewards[0]
    is_closed = (np.arange(28) % 7 >= 5) | (np.arange(28) // 7 == 2)
    states[is_closed] = np.nan
    history = tp.History(states, entry="given")
    known = tp.FinitePrior(tp.Arms([0.6], [0.7]))
    table = tp.backtest(history, known, 3)
    assert not is_closed[table.index].any() and (table["actual"] > 100).all()
    after_weekend = tp.backtest(history, known, 3, [7]).loc[7]
    assert after_weekend["last_value"] == 3 * states[4].sum()
    with pytest.raises(ValueError, match="after cut 15 have next to no readings"):
        tp.backtest(history, known, 3, [15])


@pytest.mark.filterwarnings("ignore:Do not trust")
def test_forecasts_are_unbiased_where_a_policy_reads_only_its_pulls():
    rng, tables = np.random.default_rng(0), []
    for seed in range(20):
        p01, p11 = rng.choice(np.arange(1, 10) / 10, (2, 20))
        state, rewards = rng.random(20) < p01 / (1 + p01 - p11), np.full((60, 20), np.nan)
        for t in range(60):  # Pull those that have been best, with a little exploring.
            share_good = (np.sum(rewards == 1, axis=0) + 1) / (np.sum(rewards >= 0, axis=0) + 1)
            pulled = np.argsort(-share_good - 0.2 * rng.random(20))[:4]
            rewards[t, pulled] = state[pulled]
            state = rng.random(20) < np.where(state, p11, p01)
        tables.append(tp.backtest(tp.History(rewards), tp.GridPrior(), 20, [40], seed=seed))
    assert "predicted from all those before it" in tables[0].attrs["verdict"]
    table = pd.concat(tables)
    assert table["covered"].mean() > 0.9 - 3 * np.sqrt(0.09 / 20)
    errors = table["mean"] - table["actual"]
    assert abs(errors.mean()) < 3 * errors.sem()


@pytest.mark.filterwarnings("ignore:.*tells who has left", "ignore::tsrmab_ppl.InferenceWarning")
@pytest.mark.slow
def test_a_cut_is_not_told_who_will_leave():
    states = calling_the_lapsed(0, members=120).rewards[0]
    will_leave = np.arange(120) % 3 == 0
    states[10:, will_leave] = np.nan
    history = tp.History(states, entry="given")
    leaky = tp.HierarchicalPrior(covariates=pd.DataFrame({"discharged": 1.0 * will_leave}))
    told, blind = (
        tp.backtest(history, prior, 3, [5], draws=20) for prior in (leaky, tp.HierarchicalPrior())
    )
    pd.testing.assert_frame_equal(told, blind)


def test_a_budget_with_no_effect_to_rank_by_gets_a_note():
    with pytest.warns(UserWarning, match="the budget was not used"):
        tp.backtest(programme(30, np.zeros(8), enrols=False), tp.GridPrior(), 1, [7], budget=5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"rounds": 10}, "too short for a backtest of 10 rounds"),
        ({"rounds": 5, "cuts": [10]}, "too short .* after cut 10"),
        ({"rounds": 5, "cuts": []}, "cuts is empty"),
        ({"rounds": 5, "cuts": [0]}, "a cut must be"),
        ({"rounds": 5, "budget": 3}, "need the log's chances"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        tp.backtest(calling_the_lapsed(0), KNOWN, **arguments)


@pytest.fixture
def tsrmab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    history = programme(120, np.linspace(1.5, -1.5, 14))
    week, member = np.nonzero(~np.isnan(history.rewards[0]))
    columns = {"engaged": history.rewards, "called": history.pulled, "p": history.chance}
    log = pd.DataFrame({name: values[0, week, member] for name, values in columns.items()})
    log.assign(week=week + 1, member=[f"<m{k}>" for k in member]).to_csv("log.csv", index=False)
    log.assign(week=week + 1, member=member)[week < 4].to_csv("short.csv", index=False)

    def run(command, *more, log="log.csv"):
        flags = "--action", "called", "--chance", "p", "--earn", "all", "--see", "all"
        return CliRunner().invoke(app, [command, log, *flags, *more], catch_exceptions=False).stdout

    return run


@pytest.mark.filterwarnings("default::tsrmab_ppl.InferenceWarning")
def test_forecast_checks_itself(tsrmab, tmp_path):
    result = json.loads(tsrmab("forecast", "--budget", "20", "--json", "--out", "out"))
    assert len(result["backtest"]) == 3 and result["trusted"] is False
    assert any("--entry given is assumed" in note for note in result["notes"])
    assert any("Do not trust" in warning for warning in result["warnings"])
    page = (tmp_path / "out" / "forecast.html").read_text("utf-8")
    assert page.count("Do not trust") == 1 and "those we would have listed" in page
    alone = json.loads(tsrmab("backtest", "--budget", "20", "--json"))
    assert alone["backtest"] == result["backtest"]
    assert max(map(len, tsrmab("backtest").splitlines())) <= 100

    unchecked = json.loads(tsrmab("forecast", "--budget", "20", "--json", "--no-backtest"))
    assert unchecked["backtest"] is None and unchecked["forecast"] == result["forecast"]
    short = json.loads(tsrmab("forecast", "--budget", "20", "--json", log="short.csv"))
    assert any("too short for a backtest" in note for note in short["notes"])


@pytest.mark.filterwarnings("default::tsrmab_ppl.InferenceWarning")
@pytest.mark.slow
def test_fit_shows_both_effects_and_the_trend(tsrmab, tmp_path):
    plain = json.loads(tsrmab("fit", "--json"))
    assert plain["method"] == "quadrature" and "--drift" in plain["problem"]
    assert any("disagree" in warning for warning in plain["warnings"])
    kept = json.loads(tsrmab("fit", "--json", "--entry", "stationary"))
    assert "--entry given" in kept["problem"]

    result = json.loads(tsrmab("fit", "--drift", "--draws", "50", "--json", "--out", "out"))
    assert not result["warnings"] and result["trend"][0]["low"] > 0 > result["trend"][-1]["high"]
    assert result["overall_effect"]["low"] > 0 and result["weighted_effect"]["se"] > 0
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "has been fading" in page and "By the randomisation" in page and "<m1>" not in page
    with pytest.raises(ValueError, match="drop --prior beta"):
        tsrmab("fit", "--drift", "--prior", "beta")


def test_the_interval_score_is_the_width_and_twenty_times_the_miss():
    table = pd.DataFrame({"actual": [100, 50, 200], "low": 80, "high": 120})
    np.testing.assert_allclose(
        interval_score(table), [40 / 100, (40 + 600) / 50, (40 + 1600) / 200]
    )
