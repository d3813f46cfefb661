"""What an experiment needs: a truth of its own, fair comparisons, own learners, named domains."""

import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from matplotlib.figure import Figure
from oracles import FIXED

import tsrmab_ppl as tp
from tsrmab_ppl import tabular
from tsrmab_ppl.studies.regret.results import tail_slope

CIRCULANT = tabular.benchmark_arms("circulant", 5)
FLAT = tabular.DirichletPrior(4)


def circulant_study(prior=FLAT, **options):
    options = {"truth": CIRCULANT, "runs": 4} | options
    return tabular.regret_study(prior, CIRCULANT.rewards, 1, 20, 3, **options)


def test_a_true_prior_gives_every_learner_the_same_systems():
    right, wrong = tp.GridPrior([0.1, 0.9]), tp.GridPrior([0.4, 0.6])
    size = {"n_arms": 4, "budget": 1, "episode_length": 10, "episodes": 5, "runs": 64}
    studies = {
        "default": tp.regret_study(right, **size),
        "right": tp.regret_study(right, **size, truth=right),
        "wrong": tp.regret_study(wrong, **size, truth=right),
    }
    by_run = tp.Arms(studies["wrong"]["true_p01"].data, studies["wrong"]["true_p11"].data)
    studies["by run"] = tp.regret_study(wrong, **size, truth=by_run)
    table = tp.compare(studies, "right")
    assert set(np.unique(by_run.p01)) == {0.1, 0.9}
    assert table["excess"]["default"] == pytest.approx(0, abs=1e-9)
    assert table["excess"]["wrong"] > 3 * table["excess_se"]["wrong"]
    assert abs(table["excess"]["by run"] - table["excess"]["wrong"]) < 4 * table["se"]["wrong"]
    with pytest.raises(ValueError, match="one for each of the 65 runs"):
        tp.regret_study(wrong, **size | {"runs": 65}, truth=by_run)
    with pytest.raises(ValueError, match="tabular"):
        tp.regret_study(wrong, **size, truth=FLAT)


def test_the_same_for_tabular_arms(tmp_path):
    sharp = tabular.DirichletPrior(4, 0.2)
    default = circulant_study(sharp, truth=None)
    xr.testing.assert_equal(circulant_study(sharp, truth=sharp), default)
    other = circulant_study(truth=sharp, checkpoint=tmp_path)
    np.testing.assert_array_equal(other["benchmark_value"], default["benchmark_value"])
    assert tp.compare({"flat": other, "sharp": default}, "sharp")["excess"]["flat"] != 0
    with pytest.raises(ValueError, match="truth was"):
        circulant_study(truth=FLAT, checkpoint=tmp_path)

    systems = np.random.default_rng(0).dirichlet(np.ones(4), (4, 5, 2, 4))
    by_run, third = circulant_study(truth=systems), circulant_study(truth=systems[2])
    xr.testing.assert_equal(by_run.sel(run=2), third.sel(run=2))


def test_compare_keeps_the_order_of_reward_whatever_the_benchmarks():
    studies = {name: circulant_study(policy=name, runs=128) for name in ("whittle", "random")}
    table = tp.compare(studies, "whittle")
    assert table["regret"]["random"] == 0 < table["regret"]["whittle"]
    assert table["excess"]["random"] > 3 * table["excess_se"]["random"]
    assert table["excess"]["random"] == pytest.approx(-np.diff(table["reward"])[0])


class ByTable:
    def __init__(self, n_arms, budget, episode_length, seed, table):
        self.table, self.budget = np.array(table), budget

    def select(self, states):
        return np.argsort(-self.table[states], kind="stable")[: self.budget]

    def observe(self):
        pass


def test_a_users_learner_meets_the_benchmarks_random_numbers(tmp_path):
    learner = partial(ByTable, table=[-0.5, 0.5, 1, -1])
    with ThreadPoolExecutor(2) as executor:
        circulant_study(learner=learner, runs=2, executor=executor, checkpoint=tmp_path)
    study = circulant_study(learner=learner, checkpoint=tmp_path)
    assert (study["regret"] == 0).all() and study["value"].std() > 0
    assert study.attrs["learner"] == "ByTable"
    assert json.loads(study.attrs["learner_arguments"]) == learner.keywords
    with pytest.raises(ValueError, match="your learner"):
        circulant_study(learner=partial(ByTable, table=[1, 0, 0, 0]), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="does not reach"):
        circulant_study(learner=learner, optimism=2)


def test_round_robin_pulls_each_arm_in_turn():
    rewards = np.zeros((3, 2, 2))
    rewards[:, 1] = [[1], [10], [100]]
    prior = tabular.DirichletPrior(2)
    study = tabular.regret_study(prior, rewards, 1, None, 5, learner="round-robin", runs=1)
    assert study["value"][0].data.tolist() == [1, 10, 100, 1, 10]


def test_next_belief_is_the_filter():
    arms = tp.Arms([0.2, 0.3], [0.7, 0.9], active_p01=[0.5, 0.6], active_p11=[0.8, 1])
    found = tp.next_belief(arms, [0.5, 0.5], [1, np.nan], [True, False])
    np.testing.assert_allclose(found, [0.8, 0.5 * 0.3 + 0.5 * 0.9])

    emissions = np.random.default_rng(0).dirichlet(np.ones(3), 4)
    hidden = tabular.Arms(CIRCULANT.transitions[:1], [0, 0, 0, 1], emissions=emissions)
    expected = emissions[:, 2] / emissions[:, 2].sum() @ CIRCULANT.transitions[0, 1]
    np.testing.assert_allclose(tp.next_belief(hidden, None, [2], [True]), [expected])
    with pytest.raises(ValueError, match="from 0 to 2"):
        tp.next_belief(hidden, None, [3])


def test_a_batch_of_draws_gets_indices_though_some_have_none():
    rng = np.random.default_rng(0)
    draws = tabular.Arms(rng.dirichlet(np.full(3, 0.3), (3000, 1, 2, 3)), rng.random((1, 2, 3)))
    has_index = tabular.is_indexable(draws, 0.99)[:, 0]
    assert not has_index.all()
    indices = tabular.whittle_index(draws, 0.99, strict=False)
    assert not np.isnan(indices).any()
    sound = tabular.Arms(draws.transitions[has_index], draws.rewards[0])
    np.testing.assert_allclose(indices[has_index], tabular.whittle_index(sound, 0.99))


def test_a_value_is_never_taken_for_a_discounted_one():
    named = tabular.policy_value(CIRCULANT, "whittle", 1, 10, episodes=9, index_discount=0.9)
    with pytest.warns(UserWarning, match="not discounted"):
        assert tabular.policy_value(CIRCULANT, "whittle", 1, 10, episodes=9, discount=0.9) == named


def test_the_domains_have_their_published_values():
    np.testing.assert_allclose(tabular.whittle_index(CIRCULANT)[0], [-0.5, 0.5, 1, -1], atol=1e-9)
    restart = tabular.whittle_index(tabular.benchmark_arms("restart", 1))[0]
    np.testing.assert_allclose(restart[:4], [-0.9, -0.73, -0.5, -0.26], atol=0.011)
    machines = tabular.whittle_index(tabular.benchmark_arms("machine-replacement", 4))
    assert (np.diff(machines, axis=1) > 0).all()
    value, se = tabular.policy_value(tabular.benchmark_arms("jung-tewari", 4), "whittle", 2, 50)
    assert abs(value - tp.policy_value(FIXED, "whittle", 2, 50).value) < 4 * se
    with pytest.raises(ValueError, match="circulant"):
        tabular.benchmark_arms("ring", 3)


def about_a_level(n_arms):
    level = numpyro.sample("level", dist.Normal())
    with numpyro.plate("arm", n_arms):
        p = dist.transforms.SigmoidTransform()(numpyro.sample("logit", dist.Normal(level, 0.5)))
    return tp.Arms(p, p)


def test_calibrate_ranks_a_users_own_sites():
    size = {"n_arms": 2, "budget": 2, "episode_length": 5, "episodes": 1, "simulations": 40}
    result = tp.calibrate(about_a_level, **size, method="nuts", chains=1, draws=200, warmup=60)
    assert {"level", "logit", "p01"} <= set(result.table.index) and result.passed
    # Both are monotone in the same number, so the site's ranks follow the parameter's.
    ranks = result.data["rank"].sel(quantity=["logit", "p01"]).data.reshape(-1, 2)
    assert np.corrcoef(ranks.T)[0, 1] > 0.95


@pytest.mark.slow
def test_a_guides_loss_falls_to_minus_the_log_evidence():
    history = tp.simulate(FIXED[:1], "myopic", 1, 400)
    exact = tp.infer(history, tp.BetaPrior(), "quadrature")
    losses = tp.infer(history, tp.BetaPrior(), "svi").losses
    assert exact.losses is None and losses[0] > losses[-50:].mean()
    assert losses[-50:].mean() == pytest.approx(-exact.log_evidence.sum(), abs=0.5)


def study_of(regret):
    coords = {"run": range(len(regret)), "episode": range(1, regret.shape[1] + 1)}
    attrs = {"learner": "a", "policy": "b", "episode_length": 5}
    return xr.Dataset({"regret": (("run", "episode"), regret)}, coords, attrs)


def test_the_slope_is_the_tails_with_a_true_error():
    rng, time = np.random.default_rng(0), np.arange(1, 41)
    levels_off = 30 * (1 - np.exp(-time / 2)) + rng.normal(size=(50, 1))
    assert tail_slope(study_of(levels_off))[0] == pytest.approx(0, abs=0.001)
    noises = rng.normal(size=(100, 50, 40)).cumsum(axis=2)
    slopes, errors = np.transpose([tail_slope(study_of(5 * time**0.5 + x)) for x in noises])
    assert slopes.mean() == pytest.approx(0.5, abs=4 * slopes.std() / 10)
    assert errors.mean() == pytest.approx(slopes.std(), rel=0.25)


def test_the_figure_draws_into_given_axes_and_needs_no_colour():
    rng, figure = np.random.default_rng(0), Figure()
    studies = {name: study_of(rng.normal(0.1, 1, (4, 3)).cumsum(axis=1)) for name in "abcde"}
    linear, logarithmic = figure.subplots(1, 2)
    assert tp.plot_regret(studies, ax=(linear, logarithmic)) is figure
    assert len({(line.get_linestyle(), line.get_marker()) for line in linear.lines}) == 5
    assert (linear.get_xticks() % 1 == 0).all()
    assert "standard errors" in linear.get_legend().get_title().get_text()
    for band in logarithmic.collections:
        (outline,) = band.get_paths()
        assert (outline.vertices[:, 1] > 0).all()
