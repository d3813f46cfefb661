"""The learner that values what a reading teaches."""

import numpy as np
import pytest
from oracles import FIXED

import tsrmab_ppl as tp
from tsrmab_ppl import tabular
from tsrmab_ppl.control.learners import IndexPosterior

NAME = "knowledge-gradient"
STATES = np.random.default_rng(0).random((40, 4)) < [0.3, 0.45, 0.55, 0.7]


@pytest.mark.parametrize("n_values", [2, 4])
def test_the_shift_is_the_spread_of_the_mean_after_bayes_rule(n_values):
    rng = np.random.default_rng(0)
    index, weights = rng.normal(size=30), rng.dirichlet(np.ones(30))
    chances = rng.dirichlet(np.ones(n_values), 30).T
    joint = chances * weights
    mean_after = joint @ index / joint.sum(axis=1)
    variance = joint.sum(axis=1) @ (mean_after - weights @ index) ** 2
    found = IndexPosterior(index[None], weights[None], "pulled").shift_by(chances[1:, None])
    np.testing.assert_allclose(found, variance**0.5)


def test_advice_has_the_score_of_the_manual():
    points = tp.Arms([0.2, 0.4, 0.7], [0.9, 0.5, 0.3])
    posterior = tp.infer(tp.History([[1, 0], [1, 1], [0, 1]]), tp.FinitePrior(points))
    advice = tp.recommend(posterior, 1, learner=NAME, horizon=201, optimism=0.7).sort_index()
    for arm, belief in enumerate([points.p01, points.p11]):
        weights, index = np.asarray(posterior.weights)[arm], tp.whittle_index(points, belief)
        (variance, covariance), _ = np.cov(index, belief, aweights=weights, ddof=0)
        p_good = weights @ belief
        k = abs(covariance) / np.sqrt(p_good * (1 - p_good))
        bonus = 0.7 * (200 / 1500) ** 0.3 * (0.5 * variance**0.5 + 4 * k)
        assert advice["score"][arm] == pytest.approx(weights @ index + bonus)
    last_round = tp.recommend(posterior, 1, learner=NAME, horizon=1)
    np.testing.assert_allclose(last_round["score"], last_round["index"])


def play(learner, states):
    chosen = []
    for state in states:
        chosen.append(learner.select())
        learner.observe(state[chosen[-1]])
    return np.sort(chosen)


@pytest.mark.parametrize("episode_length", [None, 7])
def test_the_class_saves_and_agrees_with_replay_and_advice(tmp_path, episode_length):
    setting = tp.GridPrior(), 4, 2, episode_length
    whole = play(tp.KnowledgeGradient(*setting, horizon=40), STATES)
    replayed = tp.replay(STATES, tp.GridPrior(), 2, episode_length, learner=NAME)
    pulled = replayed.history.pulled.reshape(-1, 4)[:40]
    np.testing.assert_array_equal(np.nonzero(pulled)[1].reshape(40, 2), whole)

    learner = tp.KnowledgeGradient(*setting, horizon=40)
    play(learner, STATES[:17])
    advice = tp.recommend(learner.posterior, 2, episode_length, learner=NAME, horizon=23)
    assert sorted(advice.index[advice["pull"]]) == list(whole[17])
    learner.save(tmp_path / "saved.npz")
    for resumed in (
        tp.KnowledgeGradient.load(tmp_path / "saved.npz"),
        tp.KnowledgeGradient(*setting, horizon=23, history=learner.history),
    ):
        np.testing.assert_array_equal(play(resumed, STATES[17:]), whole[17:])
    with pytest.raises(ValueError, match="holds a KnowledgeGradient"):
        tp.BayesUCB.load(tmp_path / "saved.npz")


def test_it_beats_a_learner_that_does_not_explore():
    size = tp.GridPrior(), 8, 3, 50, 12
    studies = {
        optimism: tp.regret_study(*size, learner=NAME, runs=384, optimism=optimism)
        for optimism in (0, 1)
    }
    assert studies[1].attrs["horizon"] == 600
    greedy = tp.compare(studies, 1).loc[0]
    assert greedy["excess"] > 3 * greedy["excess_se"]


@pytest.mark.parametrize(
    ("prior", "setting"),
    [
        (tp.GridPrior([0.2, 0.8], action_dependent=True), {"earn": "all", "see": "all"}),
        (tp.GridPrior([0.2, 0.8], action_dependent=True), {"earn": "all", "cooldown": 1}),
        (tp.GridPrior(), {"truth": FIXED}),
        (tp.PersistentPrior(), {}),
        pytest.param(tp.BetaPrior(), {}, marks=pytest.mark.long),
    ],
)
def test_with_no_bonus_it_is_bayes_ucb_with_none(prior, setting):
    ours, theirs = (
        tp.regret_study(prior, 4, 2, 6, 2, learner=name, runs=2, optimism=0, **setting)
        for name in (NAME, "bayes-ucb")
    )
    np.testing.assert_allclose(ours["value"], theirs["value"])


def test_it_serves_tabular_arms():
    rewards = np.tile([0, 0.5, 1], (6, 2, 1))
    size = tabular.DirichletPrior(3), rewards, 2, None, 200
    studies = {x: tabular.regret_study(*size, learner=x, runs=8) for x in (NAME, "random")}
    loss = tp.compare(studies, NAME).loc["random"]
    assert loss["excess"] > 3 * loss["excess_se"]

    # The first arm has seldom rested, and the second has seldom been pulled.
    rng = np.random.default_rng(0)
    pulled = np.c_[np.arange(300) >= 20, np.arange(300) < 20]
    posterior = tabular.infer(tabular.History(rng.integers(3, size=(300, 2)), pulled), size[0])
    advice = tabular.recommend(posterior, rewards[:2], 1, learner=NAME, optimism=50)
    assert list(advice.index) == [1, 0]


def test_a_tabular_learner_saves_its_horizon(tmp_path):
    def play_on(learner, rows):
        return [(learner.select(row).tolist(), learner.observe())[0] for row in rows]

    size = tabular.DirichletPrior(3), np.tile([0, 0.5, 1], (6, 2, 1)), 2, None
    states = np.random.default_rng(0).integers(3, size=(24, 6)).astype(float)
    states[5, 2] = np.nan
    whole, first, endless = (
        tabular.ThompsonSampler(*size, learner=NAME, horizon=x, optimism=9) for x in (24, 24, None)
    )
    expected = play_on(whole, states)
    play_on(first, states[:13])
    first.save(tmp_path / "saved.npz")
    resumed = tabular.ThompsonSampler.load(tmp_path / "saved.npz")
    assert play_on(resumed, states[13:]) == expected[13:] != play_on(endless, states)[13:]


def test_its_options_reach_it_from_the_command(command):
    line = f"recommend {tp.example('visits')} --budget 2 --prior grid --json --learner"
    last_round = command(f"{line} {NAME} --horizon 1")
    assert last_round == command(f"{line} {NAME} --option horizon=1")
    assert last_round != command(f"{line} {NAME} --horizon 900")
    assert "horizon" in command(f"{line} bayes-ucb --horizon 5", status=2).err
    assert "name and a number" in command(f"{line} {NAME} --option horizon", status=2).err
    with pytest.raises(ValueError, match="horizon"):
        tp.KnowledgeGradient(tp.GridPrior(), 4, 2, 10, horizon=0)
