"""Logs whose states have several labels."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import tsrmab_ppl as tp
from tsrmab_ppl import tabular
from tsrmab_ppl.cli import app

LABELS = ["=lapsed", "at <b>risk</b>", "well"]
NAMES = ["=ann", "bo", "cy", "di"]
RESTING = [[0.9, 0.1, 0], [0.5, 0.4, 0.1], [0, 0.3, 0.7]]
RESCUED = [[0.9, 0.1, 0], [0, 0.1, 0.9], [0, 0.3, 0.7]]
PLAYED = tabular.simulate(tabular.Arms([[RESTING, RESCUED]] * 4, [0, 0.5, 1]), "random", 2, 150)
STATES = np.vstack([PLAYED.states, [0, 2, 1, 2]]).astype(int)
PULLED = np.vstack([PLAYED.pulled, np.zeros(4, bool)])
LOG = pd.DataFrame(
    {
        "date": pd.date_range("2024-01-01", periods=len(STATES), freq="7D").repeat(4),
        "patient": NAMES * len(STATES),
        "stage": np.array(LABELS)[STATES.ravel()],
        "called": np.where(PULLED.ravel(), "yes", "no"),
    }
)
FLAGS = ["--action", "called", "--state", "=lapsed=0,at <b>risk</b>=0.5", "--state", "well=1"]


@pytest.fixture
def tsrmab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LOG.sample(frac=1, random_state=0).to_csv("log.csv", index=False)
    return lambda command, *more: (
        CliRunner().invoke(app, [command, "log.csv", *more], catch_exceptions=False).stdout
    )


def test_labels_numbers_and_blanks_are_read():
    log = LOG.assign(stage=LOG["stage"].str.upper().mask(LOG.index == 5, "?"))
    expected = np.where(np.arange(STATES.size).reshape(STATES.shape) == 5, np.nan, STATES)
    history = tabular.read_log(log, LABELS, action="called")
    np.testing.assert_array_equal(history.states, expected)
    np.testing.assert_array_equal(history.pulled, PULLED)
    numbered = LOG.drop(columns="stage").assign(state=STATES.ravel())
    np.testing.assert_array_equal(tabular.read_log(numbered, action="called").states, STATES)


def test_fit(tsrmab, tmp_path):
    assert "to well" in tsrmab("fit", *FLAGS, "--out", "out")
    summary = pd.DataFrame(json.loads(tsrmab("fit", *FLAGS, "--json"))["transitions"])
    expected = tabular.infer(tabular.History(STATES, PULLED), tabular.DirichletPrior(3)).mean()
    np.testing.assert_allclose(summary["mean"], expected.ravel())
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "data:image/png" in page and "&lt;b&gt;risk" in page and "<b>risk" not in page
    assert "\n=ann" not in (tmp_path / "out" / "summary.csv").read_text("utf-8")
    assert list(xr.load_datatree("out/posterior.nc")["posterior"]["state"].values) == LABELS


@pytest.mark.filterwarnings("default:.*only pulled arms")
def test_recommend_calls_the_one_at_risk_unless_the_roster_bars_it(tsrmab, tmp_path):
    flags = *FLAGS, "--earn", "all", "--budget", "1"
    advice = json.loads(tsrmab("recommend", *flags, "--json", "--out", "out"))
    assert advice["pull"] == ["cy"] and advice["round"] == str(LOG["date"].max().date())
    assert (
        advice["arms"][0]["state"] == LABELS[1]
        and (tmp_path / "out" / "recommendation.html").exists()
    )
    (tmp_path / "roster.csv").write_text("patient,active\nbo,yes\ncy,no\ned,yes\n")
    barred = json.loads(
        tsrmab("recommend", *flags, "--json", "--roster", "roster.csv", "--available", "active")
    )
    assert {row["arm"] for row in barred["arms"]} == {"bo", "ed"}
    assert (
        "only pulled arms"
        in json.loads(tsrmab("recommend", *FLAGS, "--budget", "1", "--json"))["warnings"][0]
    )


@pytest.mark.filterwarnings("default:.*resting arm")
def test_a_log_without_actions_gets_a_warning(tsrmab):
    result = json.loads(tsrmab("fit", "--reward", "stage", *FLAGS[2:], "--json"))
    assert "No reading in this log is of a resting arm" in result["warnings"][0]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--reward", "stage", "--state", "=lapsed=0,well=1"], r"line \d+.*is none of the states"),
        (["--reward", "stage", "--good", "well"], "give each its reward with --state"),
        (["--reward", "stage"], "many states its reward with --state"),
        (["--state", "lapsed=1,well=1"], "the same reward"),
        (["--state", "well"], "a label and its reward"),
        (
            ["--reward", "stage", "--state", "well=1", "--state", "Well=0"],
            "cannot be told from 'well'",
        ),
        ([*FLAGS, "--good", "well"], "cannot go with --state"),
        ([*FLAGS, "--learn-initial"], "--learn-initial is for two states"),
        ([*FLAGS, "--drift"], "--drift is for two states"),
        ([*FLAGS, "--entry", "stationary"], "always given"),
        ([*FLAGS, "--prior", "grid"], "dirichlet, hierarchical"),
        ([*FLAGS, "--method", "pooled"], "is for two states"),
    ],
)
def test_refusals(tsrmab, flags, cause):
    with pytest.raises(ValueError, match=cause):
        tsrmab("fit", *flags)


def test_forecast_and_backtest_count_reward_and_keep_labels_as_text(tsrmab, tmp_path):
    flags = [*FLAGS, "--earn", "all", "--json", "--out", "out"]
    result = json.loads(tsrmab("forecast", *flags, "--budget", "1,2", "--rounds", "10"))
    posterior = tabular.infer(
        tabular.read_log(LOG, LABELS, action="called"), tabular.DirichletPrior(3)
    )
    expected = tp.forecast(posterior, [1, 2], 10, rewards=[0, 0.5, 1])
    assert [row["mean"] for row in result["forecast"]] == pytest.approx(list(expected["mean"]))
    assert "in reward" in (tmp_path / "out" / "forecast.html").read_text()
    (row,) = json.loads(tsrmab("backtest", *flags, "--cuts", "100", "--rounds", "10"))["backtest"]
    assert row["actual"] == STATES[100:110].sum() / 2
    tsrmab("recommend", *flags, "--budget", "1")
    page = (tmp_path / "out" / "recommendation.html").read_text()
    assert "Next in line" in page and "at &lt;b&gt;risk" in page and "<b>risk" not in page
