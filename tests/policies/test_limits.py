"""`available`, `cooldown` and `max_wait`, checked by counting rounds in plain loops."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tsrmab_ppl as tp

GRID = tp.GridPrior([0.2, 0.5, 0.8])
ARMS = tp.Arms([0.1, 0.2, 0.5, 0.7, 0.8], [0.3, 0.9, 0.5, 0.9, 0.4])


def check(pulled, available, budget, cooldown=0, max_wait=None):
    """One episode's pulls, by (round, arm)."""
    last, waited = np.full(pulled.shape[1], -99), np.zeros(pulled.shape[1])
    for t, (now, there) in enumerate(
        zip(pulled, np.broadcast_to(available, pulled.shape), strict=True)
    ):
        free = there & (t - last > cooldown)
        assert free[now].all() and now.sum() == min(budget, free.sum())
        last[now], waited = t, np.where(now | ~there, 0, waited + 1)
        assert max_wait is None or waited.max() <= max_wait


@st.composite
def games(draw):
    n_arms, cooldown = draw(st.integers(1, 9)), draw(st.integers(0, 3))
    budget = draw(st.integers(1, n_arms))
    tightest = max(-(-n_arms // budget) - 1, cooldown)
    max_wait = draw(st.none() | st.integers(tightest, tightest + 2))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    available = rng.random((30, n_arms)) < draw(st.sampled_from([0.5, 0.9, 1]))
    return rng, available, budget, {"cooldown": cooldown, "max_wait": max_wait}


@pytest.mark.parametrize("kind", [tp.ThompsonSampler, tp.BayesUCB])
@given(games(), st.sampled_from([15, None]))
def test_learners_keep_the_limits_across_save_and_load(tmp_path_factory, kind, game, length):
    (rng, available, budget, limits), path = game, tmp_path_factory.mktemp("saved") / "learner"
    learner, level = kind(GRID, available.shape[1], budget, length, **limits), rng.random(9)
    for t, there in enumerate(available):
        arms = learner.select(available=there)
        if t % 7 == 0:
            learner.save(path)
            learner = kind.load(path)
            assert np.array_equal(learner.select(available=there), arms)
        learner.observe(rng.random(len(arms)) < level[arms])
    pulled = learner.history.pulled
    for episode in zip(pulled, available.reshape(pulled.shape), strict=True):
        check(*episode, budget, **limits)


@given(games(), st.sampled_from(["pulled", "all"]))
def test_simulation_and_replay_keep_the_limits(game, see):
    rng, available, budget, limits = game
    arms = tp.Arms(*rng.random((2, available.shape[1])))
    options = limits | {"available": available, "see": see}
    for pulled in tp.simulate(arms, "whittle", budget, 30, 2, **options).pulled:
        check(pulled, available, budget, **limits)
    trace = rng.random(available.shape) < arms.p01
    for learner in ("bayes-ucb", "random"):
        seen = tp.replay(trace, GRID, budget, None, learner=learner, **options).history
        check(seen.pulled[0], available, budget, **limits)


def test_advice_taken_round_after_round_keeps_the_limits():
    rng, rewards = np.random.default_rng(0), np.full((25, 7), np.nan)
    for t in range(25):
        posterior = tp.infer(tp.History(rewards[:t]), GRID)
        table = tp.recommend(posterior, 2, cooldown=1, max_wait=3)
        assert table["pull"][:2].all()
        arms = table.index[table["pull"]].to_numpy()
        rewards[t, arms] = rng.random(2) < np.linspace(0.1, 0.9, 7)[arms]
    check(~np.isnan(rewards), True, 2, 1, 3)
    assert {"cooldown"} < set(table["limit"])


def test_a_log_with_too_many_overdue_serves_the_longest_waits_and_warns():
    rewards = np.full((6, 4), np.nan)
    rewards[0, 2] = rewards[1, 1] = rewards[2, 0] = rewards[5, 3] = 1
    with pytest.warns(UserWarning, match="1 must wait on"):
        table = tp.recommend(tp.infer(tp.History(rewards), GRID), 2, max_wait=2)
    assert set(table.index[table["pull"]]) == {1, 2}


def test_a_study_and_the_exact_value_agree_under_limits():
    limits = {"cooldown": 1, "max_wait": 3, "available": np.arange(40).reshape(8, 5) % 7 > 0}
    exact = tp.policy_value(ARMS, "whittle", 2, 8, "exact", **limits).value
    assert exact < tp.policy_value(ARMS, "whittle", 2, 8).value - 1
    simulated = tp.policy_value(ARMS, "whittle", 2, 8, "simulate", **limits)
    assert simulated.value == pytest.approx(exact, abs=4 * simulated.se)
    values = tp.regret_study(GRID, 5, 2, 8, 3, truth=ARMS, runs=200, **limits).benchmark_value
    assert values.mean() == pytest.approx(exact, abs=4 * float(values.std()) / values.size**0.5)


def test_a_learner_of_ones_own_is_told_who_is_free_and_held_to_it():
    def ours(*size):
        return tp.ThompsonSampler(GRID, *size[:3], seed=size[3], cooldown=1, max_wait=3)

    class Stubborn:
        def __init__(self, *_):
            self.select, self.observe = lambda: [0], lambda rewards: None

    size, options = (GRID, 5, 2, 8, 2), {"runs": 3, "cooldown": 1, "max_wait": 3}
    own, compiled = (tp.regret_study(*size, learner=x, **options) for x in (ours, "thompson"))
    assert np.allclose(own.value, compiled.value)
    with pytest.raises(ValueError, match="round 1: it pulled an arm during its cooldown"):
        tp.regret_study(*size, learner=Stubborn, **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_wait": 1}, "budget of at least 3"),
        ({"max_wait": 4, "cooldown": 5}, "whatever the budget"),
        ({"cooldown": -1}, "cooldown must be"),
        ({"available": [0, 2]}, "mask of shape"),
        ({"available": [0, 1, 2, 3, 4]}, "true or false"),
        ({"cooldown": 1, "policy": "optimal"}, "cannot take available, cooldown"),
    ],
)
def test_limits_that_cannot_hold_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        tp.simulate(ARMS, budget=2, episode_length=5, **{"policy": "whittle"} | options)
