"""Policies, learners and studies when all arms earn, or all are seen."""

import itertools
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from oracles import NAN, within_error

import tsrmab_ppl as tp

ARMS = tp.Arms(
    [0.1, 0.2, 0.3, 0.7], [0.8, 0.6, 0.7, 0.2], [0.4, 0.9, 0.2, 0.8], [0.95, 0.95, 0.95, 0.6]
)
GRID = tp.GridPrior([0.2, 0.5, 0.8], action_dependent=True)
BETA = tp.BetaPrior(action_dependent=True)
SETTINGS = [
    {"earn": e, "see": s} for e, s in (("all", "all"), ("all", "pulled"), ("pulled", "all"))
]
BOTH = SETTINGS[0]
each_setting = pytest.mark.parametrize("setting", SETTINGS, ids=lambda s: "-".join(s.values()))


def test_reference_indices():
    seen = [[0.729730, 0.984375, -0.276923, 0.076271], [0.267327, 0.329843, 0.351562, 0.248276]]
    hidden = [
        [0.620270, 0.836719, 0.064689, 0.144915],
        [0.517357, 0.643518, 0.272978, 0.183577],
        [0.357600, 0.441858, 0.314577, 0.211034],
    ]
    assert tp.whittle_index(ARMS, [[0], [1]], 0.9, **BOTH) == pytest.approx(
        np.array(seen), abs=6e-7
    )
    found = tp.whittle_index(ARMS, [[0.3], [0.5], [0.8]], 0.9, earn="all")
    assert found == pytest.approx(np.array(hidden), abs=6e-7)


def advantage(chains, good, subsidy, earn, see):
    """Of a pull over a rest at belief `good`, by value iteration on three chains of beliefs."""
    p01, p11, a01, a11 = chains
    beliefs = [np.array([a01, a11, good] if see == "pulled" else [0 * good, 0 * good + 1, good])]
    for _ in range(200 if see == "pulled" else 0):
        beliefs.append(p01 + beliefs[-1] * (p11 - p01))
    b = np.array(beliefs)
    value = np.zeros(b.shape)
    for _ in range(250):

        def after(chance, value=value):
            return value[0, 0] + chance * (value[0, 1] - value[0, 0])

        if see == "all":
            rest, pull = after(p01 + b * (p11 - p01)), after(a01 + b * (a11 - a01))
        else:
            rest, pull = np.concatenate([value[1:], value[-1:]]), after(b)
        rest, pull = subsidy + b * (earn == "all") + 0.9 * rest, b + 0.9 * pull
        value = np.maximum(rest, pull)
    return (pull - rest)[0, 2]


@each_setting
def test_the_index_is_the_one_subsidy_at_which_value_iteration_changes_its_mind(setting):
    rng = np.random.default_rng(0)
    chains, good = rng.random((4, 150)), rng.random(150)
    good = good.round() if setting["see"] == "all" else good
    index = tp.whittle_index(tp.Arms(*chains), good, 0.9, **setting)
    for offset in (1e-6, 0.03, 0.5):
        assert np.all(advantage(chains, good, index - offset, **setting) > 0)
        assert np.all(advantage(chains, good, index + offset, **setting) < 0)
    near, limit = (tp.whittle_index(tp.Arms(*chains), good, d, **setting) for d in (1 - 1e-8, 1))
    assert near == pytest.approx(limit, abs=1e-4)


def search(arms, length, earn, see, index=None):
    """The value of pulling one arm a round, by recursion: the best choice, or that of `index`."""
    each = range(arms.n_arms)

    @cache
    def value(t, good, shown=False):
        if t == length:
            return 0
        if see == "all" and not shown:
            states = itertools.product((0, 1), repeat=len(good))
            return sum(
                np.where(s, good, 1 - np.array(good)).prod() * value(t, s, True) for s in states
            )

        def pull(k):
            total, later = (
                sum(good) if earn == "all" else good[k],
                arms.p01 + good * (arms.p11 - arms.p01),
            )
            for chance, after in (
                (1 - good[k], arms.active_p01[k]),
                (good[k], arms.active_p11[k]),
            ):
                later[k] = after
                total += chance and chance * value(t + 1, tuple(later))
            return total

        return pull(np.argmax(index(np.array(good)))) if index else max(map(pull, each))

    return value(0, tuple(arms.stationary))


@each_setting
def test_values_equal_a_plain_recursion_and_simulation(setting):
    arms = ARMS[:3]
    best = tp.policy_value(arms, "optimal", 1, 4, **setting).value
    assert best == pytest.approx(search(arms, 4, **setting))
    whittle = search(arms, 4, **setting, index=lambda good: tp.whittle_index(arms, good, **setting))
    for policy, expected in (("whittle", whittle), ("optimal", best)):
        assert tp.policy_value(arms, policy, 1, 4, **setting).value == pytest.approx(expected)
        value, se = tp.policy_value(arms, policy, 1, 4, "simulate", **setting)
        assert abs(value - expected) < 4 * se
    study = tp.regret_study(GRID, 3, 1, 4, 5, truth=arms, runs=200, **setting)
    assert within_error(study.benchmark_value.values.ravel(), whittle)


def test_myopic_and_best_fixed_rank_by_what_a_pull_adds():
    arms = tp.Arms([0.8, 0.1, 0.02], [0.9, 0.1, 0.9], [0.85, 0.5, 0.2], [0.95, 0.5, 0.99])
    for policy, arm in (("myopic", 1), ("best-fixed", 2)):
        assert set(tp.simulate(arms, policy, 1, 9, earn="all").pulls.arm) == {arm}


@each_setting
@pytest.mark.parametrize("options", [{}, {"learner": "bayes-ucb"}, {"episode_length": None}])
def test_a_learner_stepped_by_hand_plays_the_study(setting, options):
    size = (
        {"n_arms": 4, "budget": 2, "episode_length": 6, "episodes": 20, "runs": 2}
        | setting
        | options
    )
    study = tp.regret_study(GRID, **size)
    kind = tp.BayesUCB if size.pop("learner", 0) else tp.ThompsonSampler
    live = tp.regret_study(
        GRID, **size, learner=lambda *x: kind(GRID, *x[:3], seed=x[3], **setting)
    )
    assert live.value.values == pytest.approx(study.value.values)


@pytest.mark.parametrize(
    "prior", [GRID, tp.GridPrior(), pytest.param(BETA, marks=pytest.mark.long)]
)
@pytest.mark.filterwarnings("ignore::tsrmab_ppl.InferenceWarning")
def test_any_pattern_of_readings_is_kept_and_survives_saving(prior, tmp_path):
    rng = np.random.default_rng(1)
    readings, pulls = rng.choice([0, 1, 0, 1, NAN], (12, 3)), np.zeros((12, 3), dtype=bool)
    readings[:3], readings[7] = 1, NAN
    steady, stopped = (tp.ThompsonSampler(prior, 3, 1, 6, see="all") for _ in range(2))
    for t, seen in enumerate(readings):
        pulls[t, steady.select(seen)] = True
        assert pulls[t, stopped.select(seen)]
        stopped.save(tmp_path / "state")
        stopped = tp.ThompsonSampler.load(tmp_path / "state")
        steady.observe(), stopped.observe()
    assert np.array_equal(stopped.history.rewards.reshape(12, 3), readings, equal_nan=True)
    assert np.array_equal(stopped.history.pulled.reshape(12, 3), pulls)
    assert np.any(pulls & np.isnan(readings))


def test_a_pull_with_no_reading_moves_the_belief():
    # A pull makes a bad arm good. The second arm is good about half of the time.
    prior = tp.FinitePrior(tp.Arms([0.01, 0.5], [0.01, 0.5], [0.99, 0.5], [0.99, 0.5]))
    history = tp.History(np.tile([[0, 1], [0, 0]], (10, 1)), pulled=np.zeros((20, 2)))
    for kind in (tp.ThompsonSampler, tp.BayesUCB):
        learner = kind(prior, 2, 1, None, "myopic", history=history)
        assert learner.select() == [1]
        learner.observe([NAN], arms=[0])
        assert learner.select() == [0]
        assert tp.recommend(learner.posterior, 1).p_good[0] == pytest.approx(0.99, abs=1e-3)


def test_a_last_round_without_pulls_is_the_one_to_decide():
    prior = tp.FinitePrior(ARMS[:1])
    rewards, pulled = [[0, 1, 1], [1, 0, NAN]], np.array([[0, 0, 1], [0, 0, 0]])
    table = tp.recommend(
        tp.infer(tp.History(rewards, pulled=pulled), prior), 1, **BOTH
    ).sort_index()
    assert list(table.p_good) == pytest.approx([1, 0, 0.95]) and list(table.pull) == [
        False,
        True,
        False,
    ]
    pulled[1, 0] = 1
    table = tp.recommend(
        tp.infer(tp.History(rewards, pulled=pulled), prior), 1, **BOTH
    ).sort_index()
    assert list(table.p_good) == pytest.approx([0.95, 0.1, 0.1 + 0.7 * 0.95])


def test_refused_calls_change_nothing():
    disturbed, plain = (tp.ThompsonSampler(GRID, 2, 2, 3, **BOTH) for _ in range(2))
    for seen in ([0, 1], [1, 1], [1, 0], [0, 0]):
        for call in (disturbed.select, lambda: disturbed.observe([1], arms=[0])):
            with pytest.raises(ValueError, match=r"select\(seen\)"):
                call()
        with pytest.raises(ValueError, match=r"seen\[1\] is 2"):
            disturbed.select([0, 2])
        assert list(disturbed.select(seen)) == list(plain.select(seen))
        with pytest.raises(ValueError, match="contradicts"):
            disturbed.select(1 - np.array(seen))
        with pytest.raises(ValueError, match="arm 0 contradicts"):
            disturbed.observe(1 - np.array(seen))
        disturbed.observe(seen), plain.observe()
    assert np.array_equal(disturbed.posterior.log_evidence, plain.posterior.log_evidence)


def test_settings_that_cannot_work_are_refused():
    plain, history = tp.GridPrior(), tp.History([[0, 1], [1, 1]])
    for call, message in [
        (lambda: tp.ThompsonSampler(plain, 2, 1, 3, earn="all"), "changes nothing"),
        (lambda: tp.regret_study(tp.BetaPrior(), 2, 1, 3, 2, earn="all"), "changes nothing"),
        (lambda: tp.recommend(tp.infer(history, plain), 1, earn="all"), "changes nothing"),
        (lambda: tp.replay(history, GRID, 1, None, earn="all"), "cannot say what a pull"),
        (lambda: tp.simulate(ARMS, "myopic", 1, 3, see="some"), "see must be one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_replay_with_every_state_shown_pulls_a_good_arm_if_there_is_one():
    trace = np.random.default_rng(0).random((60, 3)) < 0.4
    result = tp.replay(trace, tp.GridPrior(), 1, 10, see="all")
    assert result.reward_per_pull == pytest.approx(trace.any(axis=1).mean())


@pytest.mark.parametrize(("prior", "see"), [(GRID, "pulled"), (GRID, "all"), (BETA, "all")])
def test_calibration(prior, see):
    assert tp.calibrate(prior, simulations=80, earn="all", see=see).passed


@pytest.mark.long
def test_thompson_under_beta_priors_learns_whom_to_call():
    study = tp.regret_study(BETA, 4, 1, 20, 20, truth=ARMS, runs=64, **BOTH)
    loss = (study.benchmark_value - study.value).mean("run")
    assert study.attrs["method"] == "quadrature" and loss[-5:].mean() < loss[0] / 5


def test_a_heavy_tail_of_harm_does_not_put_an_arm_first():
    history = tp.read_log(Path(__file__).parents[2] / "docs" / "calls.csv", action="called")
    posterior = tp.infer(history, tp.BetaPrior(action_dependent=True))
    for seed in range(4):
        table = tp.recommend(posterior, 4, earn="all", see="all", seed=seed)
        assert table["index"].idxmin() == "m10" and table["index"].min() < -0.3
        assert table["gain_low"].iloc[0] > 0
        assert table.loc["m10", "score"] < table["score"].iloc[0] / 2
