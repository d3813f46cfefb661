import warnings

import numpy as np
import pytest
from oracles import FIXED, NAN, full_trace, play, within_error

import tsrmab_ppl as tp

GRID = tp.GridPrior()
TRACE = full_trace(FIXED, 400)


def test_posterior_and_history_are_those_of_the_pulls():
    sampler, seen = tp.ThompsonSampler(GRID, 4, 2, 10), np.full((30, 4), NAN)
    for t, arms in enumerate(play(sampler, TRACE[:25])):
        assert len(arms) == 2 and arms[0] < arms[1]
        seen[t, arms] = TRACE[t, arms]
    assert np.array_equal(sampler.history.rewards, seen.reshape(3, 10, 4), equal_nan=True)
    expected = tp.infer(tp.History(seen.reshape(3, 10, 4)), GRID)
    assert sampler.posterior.log_evidence == pytest.approx(expected.log_evidence)
    log_joint = sampler._player.state.posterior.statistics[:, 0]
    assert np.logaddexp.reduce(log_joint, axis=1) == pytest.approx(expected.log_evidence)


def test_first_choice_is_a_draw_from_the_posterior():
    history = tp.History([[1, 0], [1, 1], [0, 1], [1, NAN]])
    firsts = [
        tp.ThompsonSampler(GRID, 2, 1, 4, "best-fixed", seed=seed, history=history).select()[0]
        for seed in range(1000)
    ]
    draws = tp.infer(history, GRID).sample(100_000).stationary
    assert within_error(firsts, np.mean(draws[:, 1] > draws[:, 0] + 1e-12))


@pytest.mark.parametrize(("options", "period"), [({}, 10), ({"resample_every": 5}, 5)])
def test_a_draw_stands_for_its_period(options, period):
    chosen = np.array(
        play(tp.ThompsonSampler(GRID, 4, 1, 10, "best-fixed", **options), TRACE[:200])
    )
    changes = np.flatnonzero(np.diff(chosen[:, 0])) + 1
    assert np.gcd.reduce(changes) == period


def test_dynamic_episodes_follow_both_rules():
    sampler = tp.ThompsonSampler(GRID, 4, 2, None)
    counts, at_draw, last, drawn, previous, by_length = {}, {}, {}, 0, 0, 0
    for t, state in enumerate(full_trace(FIXED, 1500)):
        doubled = any(n > 2 * at_draw.get(key, 0) for key, n in counts.items())
        if t == 0 or doubled or t - drawn > previous:
            drawn, previous, at_draw, by_length = (
                t,
                t - drawn,
                dict(counts),
                by_length + (not doubled),
            )
        arms = sampler.select()
        assert sampler._player.state.clock.since == t - drawn
        for k in arms:
            then, found = last.get(k, (-1, None))
            key = k, found, min(t - then, 8)
            counts[key], last[k] = counts.get(key, 0) + 1, (t, state[k])
        sampler.observe(state[arms])
    assert by_length > 20 and sampler.history.shape == (1, 1500, 4)


def test_bayes_ucb_ranks_by_mean_plus_deviations():
    history = tp.simulate(FIXED, "myopic", 2, 6, 2)
    weights = tp.infer(history, GRID).weights
    p01, p11 = np.meshgrid(weights.p01, weights.p11, indexing="ij")
    index = tp.whittle_index(tp.Arms(p01, p11), p01 / (1 + p01 - p11))
    mean = (weights.values * index).sum(axis=(1, 2))
    sd = np.sqrt((weights.values * index**2).sum(axis=(1, 2)) - mean**2)
    choices = set()
    for optimism in (-20, 0, 1, 20):
        chosen = tp.BayesUCB(GRID, 4, 2, 6, optimism=optimism, history=history).select()
        assert set(chosen) == set(np.argsort(-mean - optimism * sd, kind="stable")[:2])
        choices.add(tuple(chosen))
    assert len(choices) > 1


@pytest.mark.parametrize("kind", [tp.ThompsonSampler, tp.BayesUCB])
@pytest.mark.parametrize(("n_arms", "budget", "length"), [(1, 1, 5), (4, 4, 5), (4, 2, 1)])
def test_edge_sizes(kind, n_arms, budget, length):
    learner = kind(GRID, n_arms, budget, length)
    play(learner, TRACE[:10])
    assert learner.history.shape == (10 // length, length, n_arms)
    assert learner.history.n_pulls == 10 * budget


def test_other_pulls_than_proposed_and_a_start_from_history():
    sampler = tp.ThompsonSampler(GRID, 3, 1, 5, arm_names=["a", "b", "c"])
    sampler.select()
    sampler.observe([1, 0], arms=[2, 0])
    sampler.observe([], arms=[])
    resumed = tp.ThompsonSampler(GRID, 3, 1, 5, history=sampler.history)
    resumed.observe([True], arms=["b"])
    expected = [[0, NAN, 1], [NAN] * 3, [NAN, 1, NAN], [NAN] * 3, [NAN] * 3]
    assert np.array_equal(resumed.history.rewards[0], expected, equal_nan=True)
    assert resumed.history.elapsed == 3
    assert (resumed._player.memory_code // 5).tolist() == [2, 0, 2]


def test_refused_calls_and_looking_change_nothing():
    disturbed, plain = (tp.ThompsonSampler(GRID, 4, 2, 7) for _ in range(2))
    for state in TRACE[:20]:
        with pytest.raises(ValueError, match="out of turn"):
            disturbed.observe([1, 1])
        disturbed.select()[:] = 0
        for rewards, arms, message in [
            ([1, 2], None, r"rewards\[1\] is 2"),
            (None, None, "needs rewards"),
            ([1], None, "each of the 2 arms"),
            ([1], [4], r"arms\[0\] is 4"),
            ([1], [0.5], "arm numbers"),
            ([1], ["x"], r"arms\[0\] is x"),
            ([1, 1], [1, 1], "distinct"),
        ]:
            with pytest.raises(ValueError, match=message):
                disturbed.observe(rewards, arms)
        disturbed.posterior.sample(3)
        assert play(disturbed, [state]) == play(plain, [state])


def test_an_impossible_reward_is_refused_and_can_be_corrected():
    sampler = tp.ThompsonSampler(tp.GridPrior([0, 1]), 1, 1, 5)
    play(sampler, np.ones((2, 1)))
    sampler.select()
    with pytest.raises(ValueError, match="no point of the grid"):
        sampler.observe([0])
    sampler.observe([1])
    assert sampler.history.n_pulls == 3 and sampler.posterior.mean().p11 == [1]


@pytest.mark.long
def test_500_episodes_of_nuts_compile_a_bounded_number_of_times(compilations):
    sampler, start = tp.ThompsonSampler(tp.BetaPrior(), 4, 2, 4), compilations()
    trace = full_trace(FIXED, 2000)
    play(sampler, trace[:4])
    first = compilations()
    play(sampler, trace[4:])
    assert start < first and compilations() - first <= 1  # The counts may reach a second bucket.
    assert list(sampler.diagnostics["episode"]) == list(range(500))


@pytest.mark.long
def test_warm_refits_give_fair_draws():
    """The draw after a burst of new data must follow the new posterior, not the old chains."""
    prior, found = tp.BetaPrior(), []
    for seed in range(150):
        sampler = tp.ThompsonSampler(prior, 4, 2, 60, seed=seed)
        sampler.select()
        for state in TRACE[:60]:
            sampler.observe(state[:3], arms=[0, 1, 2])
        sampler.select()
        found.append(sampler._player.state.posterior.points.p11.ravel())
    exact = tp.infer(sampler.history, prior, "quadrature").summary()
    assert within_error(found, exact.p11_mean.values)
    assert within_error((found - exact.p11_mean.values) ** 2, exact.p11_sd.values**2)


def test_a_poor_fit_warns_before_it_becomes_an_action():
    sampler = tp.ThompsonSampler(tp.BetaPrior(), 4, 2, 5, draws=4, warmup=0)
    with pytest.warns(tp.InferenceWarning, match="In episode 0.*not mixed"):
        sampler.select()
    assert "not mixed" in sampler.diagnostics["problem"][0]


def test_a_position_that_is_also_another_arms_name_warns():
    sampler = tp.ThompsonSampler(GRID, 3, 1, None, arm_names=[1, 2, 3])
    with pytest.warns(UserWarning, match="credits the arm named '2'"):
        sampler.observe([1], arms=[1])
    assert sampler.history.pulls.arm.tolist() == [1]
    with warnings.catch_warnings(action="error"):
        sampler.observe([1], arms=["1"])
        for _ in range(10):
            sampler.observe([0], arms=sampler.select())
