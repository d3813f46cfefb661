"""Tabular arms under the methods, checks and forecasts that two-state arms have."""

import itertools

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import BarkerMH
from numpyro.infer.autoguide import AutoNormal
from scipy import special

import tsrmab_ppl as tp
from tsrmab_ppl import tabular

REST = np.array([[0.8, 0.15, 0.05], [0.3, 0.5, 0.2], [0.1, 0.2, 0.7]])
PULL = np.array([[0.5, 0.4, 0.1], [0.1, 0.4, 0.5], [0.05, 0.1, 0.85]])
REWARDS = np.array([0, 0.5, 1])
FLAT = tabular.DirichletPrior(3)
HISTORY = tabular.simulate(tabular.Arms([[REST, PULL]] * 3, REWARDS), "random", 1, 120)
EXACT = tabular.infer(HISTORY, FLAT)


def crowd(n_arms, rounds, seed=0):
    arms = tabular.Arms([[REST, PULL]] * n_arms, REWARDS)
    return tabular.simulate(arms, "random", n_arms // 3, rounds, seed=seed)


def with_holes(history, *cells):
    states = history.states
    states[tuple(np.transpose(cells))] = np.nan
    return tabular.History(states, history.pulled)


def exact_draws(history, n, seed):
    return tabular.infer(history, FLAT).sample(n, seed)


@pytest.mark.parametrize("method", [BarkerMH, AutoNormal, "laplace", "svi", exact_draws])
@pytest.mark.filterwarnings("ignore::tsrmab_ppl.InferenceWarning")
def test_every_method_is_right_or_warns(method):
    fit = tabular.infer(HISTORY, FLAT, method, draws=2000, chains=2)
    ours, exact = fit.summary(), EXACT.summary()
    error = ((ours["mean"] - exact["mean"]) / exact["sd"]).abs().max()
    is_right = error < 0.4 and (ours["sd"] / exact["sd"]).between(0.75, 1.25).all()
    assert error < 1.5 and (is_right or fit.problem)
    assert is_right or method not in (BarkerMH, exact_draws)
    far = tp.distances(fit, rewards=REWARDS)
    largest = (ours["mean"] - exact["mean"]).abs().groupby("arm").max()
    np.testing.assert_allclose(far["transitions_mean_error"].abs(), largest)
    assert far["different_pulls"].max() < 0.15


@pytest.mark.parametrize("method", ["pooled", "quadrature"])
def test_a_two_state_method_is_refused_with_the_reason(method):
    with pytest.raises(ValueError, match="is for two states: it integrates"):
        tabular.infer(HISTORY, tabular.HierarchicalPrior(3), method)


def test_a_function_gets_a_tabular_history_and_must_give_the_priors_shape():
    with pytest.raises(ValueError, match=r"gave each arm .*\(2, 2, 2\)"):
        tabular.infer(HISTORY, FLAT, lambda history, n, seed: np.full((n, 3, 2, 2, 2), 0.5))
    with pytest.raises(ValueError, match="is for two states"):
        tp.infer(HISTORY, tp.BetaPrior())


def test_a_few_gaps_are_summed_over_exactly():
    short = tabular.History(HISTORY.states[:12], HISTORY.pulled[:12])
    holes = [(3, 0), (4, 0), (8, 0), (5, 2)]
    posterior = tabular.infer(with_holes(short, *holes), FLAT)
    assert posterior.method == "exact"
    weights, means, squares = [], [], []
    for filling in itertools.product(range(3), repeat=len(holes)):
        states = short.states
        states[tuple(np.transpose(holes))] = filling
        filled = tabular.infer(tabular.History(states, short.pulled), FLAT)
        counts = filled.summary()["count"].to_numpy().reshape(-1, 3)
        log_rows = (
            special.gammaln(1 + counts).sum(1) - special.gammaln(3 + counts.sum(1)) + np.log(2)
        )
        weights.append(np.exp(log_rows.sum()))
        means.append(filled.mean().ravel())
        squares.append(filled.summary()["sd"] ** 2 + means[-1] ** 2)
    mean = np.average(means, 0, weights)
    summary = posterior.summary()
    np.testing.assert_allclose(summary["mean"], mean)
    np.testing.assert_allclose(summary["sd"] ** 2, np.average(squares, 0, weights) - mean**2)
    assert posterior.log_evidence.sum() == pytest.approx(np.log(sum(weights)))
    draws = posterior.sample(4000).reshape(4000, -1)
    assert (np.abs(draws.mean(0) - mean) < 4.5 * summary["sd"] / np.sqrt(4000)).all()
    np.testing.assert_allclose(summary["high"], np.quantile(draws, 0.95, axis=0), atol=0.04)


@pytest.mark.arviz
def test_an_arm_with_many_gaps_leaves_the_others_exact():
    history = with_holes(HISTORY, *((t, 1) for t in range(10, 50, 4)))
    posterior = tabular.infer(history, FLAT, draws=500, chains=2, warmup=200)
    assert posterior.method == "nuts"
    np.testing.assert_array_equal(posterior.mean()[[0, 2]], EXACT.mean()[[0, 2]])
    assert 0 < np.abs(posterior.mean()[1] - EXACT.mean()[1]).max() < 0.25
    assert posterior.summary().loc[2].equals(EXACT.summary().loc[2])
    exported = posterior.to_arviz().posterior["transitions"].mean(("chain", "draw"))
    np.testing.assert_allclose(exported, posterior.mean(), atol=0.03)
    with pytest.raises(ValueError, match="or only a few"):
        tabular.infer(history, FLAT, "exact")


def test_a_gap_that_no_allowed_moves_can_cross_is_refused():
    no_way_back = tabular.DirichletPrior(3, np.triu(np.ones((3, 3))))
    with pytest.raises(ValueError, match="no way from the first to the second"):
        tabular.infer(tabular.History([[2], [np.nan], [0]], [[0]] * 3), no_way_back)


@pytest.mark.arviz
def test_the_whole_export(tmp_path):
    data = EXACT.to_arviz(
        prior=True, posterior_predictive=True, log_likelihood=True, log_prior=True
    )
    draw = data.posterior["transitions"][0, 0].to_numpy()
    by_arm = data.log_likelihood["observed"][0, 0].groupby("arm_name").sum()
    np.testing.assert_allclose(by_arm, tp.log_likelihood(tabular.Arms(draw, REWARDS), HISTORY))
    np.testing.assert_allclose(data.log_prior["transitions"], 6 * np.log(2))
    # Leaving a move out of a Dirichlet has a closed form.
    counts = data.observed_data["counts"].to_numpy()
    left_out = special.xlogy(counts, counts / (counts.sum(-1, keepdims=True) + 2)).sum()
    loo = az.loo(data)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(left_out, abs=1.5)
    replicated = [(data.posterior_predictive["observed"] == x).mean() for x in range(3)]
    observed = [(data.observed_data["observed"] == x).mean() for x in range(3)]
    np.testing.assert_allclose(replicated, observed, atol=0.03)
    data.to_netcdf(str(tmp_path / "fit.nc"))
    again = tp.from_draws(HISTORY, FLAT, az.from_netcdf(str(tmp_path / "fit.nc")))
    np.testing.assert_allclose(again.mean(), EXACT.mean(), atol=0.02)


def test_outside_draws_that_have_not_mixed_are_reported():
    draws = np.stack([EXACT.sample(200), EXACT.sample(200, 1)[..., ::-1]])
    with pytest.warns(tp.InferenceWarning, match="have not mixed"):
        tp.from_draws(HISTORY, FLAT, {"transitions": draws})


@pytest.mark.optimised
@pytest.mark.long
def test_priors_are_scored_by_their_evidence():
    def one_chain(n_arms):
        rows = numpyro.sample("rows", dist.Dirichlet(np.ones((2, 3, 3))).to_event())
        return rows * np.ones((n_arms, 1, 1, 1))

    def evidence(counts):
        of_rows = special.gammaln(1 + counts).sum(-1) - special.gammaln(3 + counts.sum(-1))
        return (of_rows + np.log(2)).sum()

    history = crowd(9, 12)
    counts = tabular.infer(history, FLAT).summary()["count"].to_numpy().reshape(9, 2, 3, 3)
    score = tp.compare_priors(history, {"one chain": one_chain})["score"]
    assert score["dirichlet"] == pytest.approx(evidence(counts))
    assert score["one chain"] == pytest.approx(evidence(counts.sum(0)), abs=1.5)
    assert score["dirichlet"] - 3 < score["hierarchical"] < score["one chain"] + 3


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::tsrmab_ppl.InferenceWarning")
def test_covariates_tell_who_responds():
    responds = np.arange(60) % 2 == 0
    truth = np.array([[REST, PULL @ PULL @ PULL if x else REST] for x in responds])
    played = tabular.simulate(tabular.Arms(truth, REWARDS), "random", 30, 20)
    states, pulled = played.states, played.pulled
    states[:, :2], pulled[:, :2] = np.nan, False  # Two new members.
    names = [f"m{k}" for k in range(60)]
    roster = pd.DataFrame({"group": np.where(responds, "a", "b")}, names).iloc[::-1]
    prior = tabular.HierarchicalPrior(3, covariates=roster)
    history = tabular.History(states, pulled, names)
    posterior = tabular.infer(history, prior, draws=150, chains=1, warmup=150)
    gain = (posterior.mean()[:2, 1, 0] - posterior.mean()[:2, 0, 0]) @ REWARDS
    assert gain[0] > 0.25 and gain[1] < 0.12  # They are 0.48 and 0.
    assert posterior.population().loc[("effect: to 2", "group: a"), "low"] > 0
    assert posterior.to_arviz().posterior["effect_slope"].dims[2:] == ("covariate", "next_state")


def test_the_checks_of_the_model_can_fail():
    assert not EXACT.check_model()["flagged"].any() and not EXACT.check_independence().flagged
    rng = np.random.default_rng(0)
    in_moods = (np.arange(600) // 50 % 2)[:, None] + rng.integers(2, size=(600, 3))
    moody = tabular.infer(tabular.History(in_moods, rng.random((600, 3)) < 0.3), FLAT)
    assert moody.check_model()["flagged"].all() and moody.check_independence().flagged


def fading(n_arms=90, rounds=24):
    rng = np.random.default_rng(0)
    states = rng.binomial(2, np.linspace(0.9, 0.2, rounds)[:, None], (rounds, n_arms))
    return tabular.History(states, rng.random(states.shape) < 0.2)


def test_a_fade_is_named_by_the_fit_and_by_the_backtest():
    assert not tabular.infer(crowd(90, 24), FLAT).problem
    with pytest.warns(tp.InferenceWarning, match="This log drifts"):
        tabular.infer(fading(), FLAT)
    with pytest.warns(tp.InferenceWarning, match="too high.*last round did better.*A fade"):
        tp.backtest(fading(), FLAT, 4, rewards=REWARDS)


def test_a_forecast_with_no_pulls_is_the_matrix_power():
    history = crowd(30, 10)
    sure = tabular.infer(history, tabular.DirichletPrior(3, 1e6 * np.array([REST, PULL])))
    table = tp.forecast(sure, [5, 30], 4, rewards=REWARDS, draws=4000)
    now = np.array([REST, PULL])[history.pulled[-1].astype(int), history.states[-1].astype(int)]
    for row, matrix in ((("none", 5), REST), (("random", 30), PULL)):
        total = sum(now.sum(0) @ np.linalg.matrix_power(matrix, t) @ REWARDS for t in range(4))
        assert table.loc[row, "mean"] == pytest.approx(total, abs=4 * 6 / np.sqrt(4000))
    assert table.loc[("whittle", 5), "mean"] > table.loc[("random", 5), "mean"] + 0.3
    with pytest.raises(ValueError, match="give rewards="):
        tp.forecast(sure, 5, 4)


@pytest.mark.parametrize("reads_all", [True, False])
@pytest.mark.filterwarnings("ignore::tsrmab_ppl.InferenceWarning")
def test_backtests_of_a_right_model_cover(reads_all):
    prior = tabular.DirichletPrior(3, 1e5 * np.array([REST, PULL]))
    truth = lambda history, n, seed: np.tile([REST, PULL], (n, 30, 1, 1, 1))  # noqa: E731
    tables = []
    for seed in range(25):
        history = crowd(30, 14, seed)
        if not reads_all:
            history = tabular.History(
                np.where(history.pulled, history.states, np.nan), history.pulled
            )
        method = "auto" if reads_all else truth
        tables.append(tp.backtest(history, prior, 4, [10], method, rewards=REWARDS, draws=4))
    table = pd.concat(tables)
    if reads_all:
        assert table["actual"].iloc[-1] == REWARDS[history.states[10:].astype(int)].sum()
    errors = table["mean"] - table["actual"]
    assert table["covered"].sum() >= 18 and abs(errors.mean()) < 3 * errors.sem()
    assert 0.6 < (table["high"] - table["low"]).mean() / 3.29 / errors.std() < 1.6


@pytest.mark.parametrize("episode_length", [None, 7])
def test_a_learner_takes_up_a_history(episode_length, tmp_path):
    arms = tabular.Arms([[REST, PULL]] * 3, REWARDS)
    history = tabular.simulate(arms, "random", 1, episode_length, 40)
    options = {"history": history, "cooldown": 1}
    learner = tabular.ThompsonSampler(FLAT, arms.rewards, 1, episode_length, **options)
    np.testing.assert_array_equal(learner.posterior.mean(), tabular.infer(history, FLAT).mean())
    learner.save(tmp_path / "learner.npz")
    loaded = tabular.ThompsonSampler.load(tmp_path / "learner.npz")
    for t, states in enumerate(HISTORY.states[:12]):
        chosen = learner.select(states)
        assert chosen == loaded.select(states)
        assert t or episode_length or not history.pulled[-1, chosen[0]]
        learner.observe(), loaded.observe()
    counts = learner.posterior.summary()["count"].to_numpy()
    np.testing.assert_array_equal(learner._runs.counts.ravel(), counts)


def test_learners_studies_and_calibration_take_a_method(tmp_path):
    rewards = np.tile(REWARDS, (3, 2, 1))
    learner = tabular.ThompsonSampler(FLAT, rewards, 1, 5, method=exact_draws)
    learner.select([0, 1, 2])
    learner.save(tmp_path / "learner.npz")
    with pytest.raises(ValueError, match="pass it as method="):
        tabular.ThompsonSampler.load(tmp_path / "learner.npz")
    tabular.ThompsonSampler.load(tmp_path / "learner.npz", method=exact_draws).observe()

    size = FLAT, rewards, 1, 20, 8
    by_function = tabular.regret_study(*size, method=exact_draws, runs=12)
    studies = {
        "function": by_function,
        "exact": tabular.regret_study(*size, runs=12),
        "optimist": tabular.regret_study(*size, learner="bayes-ucb", runs=12),
        "random": tabular.regret_study(*size, learner="random", runs=12),
    }
    table = tp.compare(studies, "exact")
    assert by_function.attrs["method"] == "exact_draws"
    assert abs(table.loc["function", "excess"]) < 3 * table.loc["function", "excess_se"]
    assert table.loc["optimist", "regret"] < table.loc["random", "regret"]

    def too_sure(history, n, seed):
        return (exact_draws(history, n, seed) + tabular.infer(history, FLAT).mean()) / 2

    assert tabular.calibrate(FLAT, simulations=60, method=exact_draws).passed
    assert not tabular.calibrate(FLAT, simulations=60, method=too_sure).passed
