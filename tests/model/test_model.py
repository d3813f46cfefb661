import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.contrib.funsor import config_enumerate, enum, log_density
from numpyro.infer import Predictive, util
from oracles import NAN, SMALL, episodes, inner, one_arm, path_log_likelihood, stationary

import tsrmab_ppl as tp


def test_reference_likelihoods():
    assert tp.log_likelihood(tp.Arms(0.2, 0.8), SMALL) == pytest.approx([-4.9029776991], abs=1e-10)
    reacting = tp.Arms(0.2, 0.8, 0.5, 0.9)
    assert tp.log_likelihood(reacting, SMALL) == pytest.approx([-4.6183444873], abs=1e-10)


@settings(max_examples=200)
@given(episodes, st.tuples(*[inner | st.sampled_from([0.0, 1.0])] * 5))
def test_likelihood_is_the_sum_over_paths(rows, chain):
    found = tp.log_likelihood(tp.Arms(*chain), tp.History(np.array(rows)[..., None]))
    assert found[0] == pytest.approx(path_log_likelihood(rows, *chain), abs=1e-11)


@settings(max_examples=8)
@given(episodes, st.tuples(*[inner] * 5), st.booleans())
@pytest.mark.slow
def test_enumerated_program_equals_both_other_forms(rows, chain, simple):
    rewards = np.stack([rows, np.flip(rows, axis=1)], axis=-1)
    arms = tp.Arms(*np.repeat(np.array(chain[:2] if simple else chain)[:, None], 2, axis=1))
    chain = (*chain[:2], *chain[:2], stationary(*chain[:2])) if simple else chain
    with jax.enable_x64(True):
        program = enum(config_enumerate(tp.restless_bandit), first_available_dim=-3)
        density = log_density(program, (lambda n: arms, ~np.isnan(rewards), rewards), {}, {})[0]
    assert float(density) == pytest.approx(tp.log_likelihood(arms, tp.History(rewards)).sum())
    by_paths = sum(path_log_likelihood(rewards[..., k], *chain) for k in (0, 1))
    assert float(density) == pytest.approx(by_paths)


@settings(max_examples=100)
@given(episodes, st.tuples(*[inner | st.sampled_from([0.0, 1.0])] * 5))
def test_compiled_collapsed_program_is_the_sum_over_paths(rows, chain):
    rewards = np.stack([rows, np.flip(rows, axis=1)], axis=-1)
    chains = np.array([chain, chain[::-1]])
    with jax.enable_x64(True):
        density = collapsed_density(chains.T, tp.History(rewards))
    by_paths = sum(path_log_likelihood(rewards[..., k], *chains[k]) for k in (0, 1))
    assert float(density) == pytest.approx(by_paths)


def collapsed_density(chains, history):
    return util.log_density(tp.collapsed_bandit, (lambda n: tp.Arms(*chains), history), {}, {})[0]


def test_program_and_simulator_give_each_sequence_the_same_frequency():
    arms, n = tp.Arms([0.2, 0.7], [0.9, 0.4], [0.5, 0.1], [0.8, 0.6], [0.3, 0.6]), 20_000
    simulated = tp.simulate(arms, "best-fixed", 1, 4, n).rewards
    actions = ~np.isnan(simulated[0])
    drawn = Predictive(tp.restless_bandit, num_samples=n)(
        jax.random.key(0), lambda n: arms, actions
    )
    assert np.array_equal(np.isnan(drawn["rewards"]), np.isnan(simulated))
    one, other = (
        np.bincount((np.asarray(cube)[:, actions] @ [1, 2, 4, 8]).astype(int), minlength=16) / n
        for cube in (simulated, drawn["rewards"])
    )
    assert np.all(np.abs(one - other) < 4 * np.sqrt((one + other) / n))


def test_program_draws_follow_the_likelihood_across_gaps():
    arms, n = tp.Arms(0.2, 0.9, 0.6, 0.3), 20_000
    actions = np.array([[0], [1], [0], [0], [1]])
    drawn = Predictive(tp.restless_bandit, num_samples=n)(
        jax.random.key(1), lambda n: arms, actions
    )
    expected = np.exp(tp.log_likelihood(arms, one_arm("- 1 - - 0")))[0]
    frequency = np.mean((drawn["rewards"][:, 1] == 1) & (drawn["rewards"][:, 4] == 0))
    assert frequency == pytest.approx(expected, abs=4 * np.sqrt(expected / n))


@pytest.mark.parametrize("kind", [tp.GridPrior, tp.BetaPrior, tp.HierarchicalPrior])
def test_built_in_priors_drive_the_program(kind):
    prior = kind(action_dependent=True, learn_initial=True)
    sites = handlers.trace(handlers.seed(tp.restless_bandit, 0)).get_trace(
        prior, np.ones((2, 5, 3))
    )
    assert sites["initial"]["value"].shape == sites["active_p11"]["value"].shape == (3,)
    assert tp.History(sites["rewards"]["value"]).shape == (2, 5, 3)


def test_likelihood_keeps_double_precision_on_a_large_log():
    history = tp.History(np.tile([1.0, 1, 0, 0], 250_000)[:, None])
    expected = np.log(0.25) + 250_000 * np.log(0.7 * 0.3 * 0.9) + 249_999 * np.log(0.1)
    assert tp.log_likelihood(tp.Arms(0.1, 0.7), history)[0] == pytest.approx(expected, rel=1e-13)


def test_likelihood_takes_batches_and_has_a_gradient_at_zero_memory():
    p11 = np.array([[0.5 - 1e-6], [0.5 + 1e-6]])
    low, high = tp.log_likelihood(tp.Arms([0.5], p11), SMALL)[:, 0]
    slope = jax.grad(lambda p: tp.log_likelihood(tp.Arms(0.5, p), SMALL).sum())(0.5)
    assert slope == pytest.approx((high - low) / 2e-6, rel=1e-4)


def test_history_returns_the_rewards_it_was_given():
    rewards = np.random.default_rng(0).choice([0, 1, NAN], (3, 7, 4))
    assert np.array_equal(tp.History(rewards).rewards, rewards, equal_nan=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tp.Arms([0.2, 1.2], [0.5, 0.5]), r"p01\[1\] is 1.2"),
        (lambda: tp.Arms(0.2, NAN), "p11 is nan"),
        (lambda: tp.Arms([0.2], [0.5, 0.5]), r"p01 has shape \(1,\), p11 has shape \(2,\)"),
        (lambda: tp.Arms([0.5, 0], [0.5, 1]), "arm 1 has p01=0 and p11=1.*initial"),
        (lambda: tp.Arms(0.5, 0.5, active_p01=0.5), "together"),
        (lambda: tp.Arms("x", 0.5), "p01 must be"),
        (lambda: tp.History([[0, 2]]), r"rewards\[0, 1\] is 2"),
        (lambda: tp.History([0, 1]), r"not \(2,\)"),
        (lambda: tp.History([[0, 1]], ["a"]), "each of 2 arms"),
        (lambda: tp.History([[0, 1]], ["a", "a"]), "'a' occurs 2"),
        (lambda: tp.GridPrior([0.5, 1.5]), r"values\[1\] is 1.5"),
        (lambda: tp.GridPrior([0.5, 0.5]), "distinct"),
        (lambda: tp.GridPrior([0.2, 0.5], [1]), "weights must have the shape"),
        (lambda: tp.GridPrior([0.2, 0.5], [1, -1]), r"weights\[1\] is -1"),
        (lambda: tp.GridPrior([0.2, 0.5], [0, 0]), "all be zero"),
        (lambda: tp.BetaPrior(p11=(0, 1)), r"p11 must be two positive.*\(0, 1\)"),
        (lambda: tp.log_likelihood(tp.Arms([0.5] * 2, 0.5), SMALL), "2 arms but history has 1"),
        (lambda: tp.plot_regret([SMALL]), "studies must be .* not list"),
        (lambda: tp.plot_replay(SMALL), "result of replay, not History"),
        (lambda: tp.plot_calibration(SMALL), "result of calibrate, not History"),
        (lambda: tp.calibrate(tp.GridPrior(), progress=True), "progress must be a function"),
        (lambda: tp.restless_bandit(tp.BetaPrior(), [[1]], [[NAN]]), "where an arm is pulled"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_masked_rewards_are_not_pulls():
    history = tp.History(np.ma.array([[1, 0], [0, 1]], mask=[[0, 1], [1, 0]]))
    assert np.array_equal(history.rewards[0], [[1, NAN], [NAN, 1]], equal_nan=True)


@pytest.mark.parametrize(
    "index",
    [pd.to_datetime(["2026-03-20", "2026-03-03", "2026-03-02"]),
     pd.to_datetime(["2026-03-01", "2026-03-02", "2026-03-04"]).date,
     pd.PeriodIndex(["2026-01", "2026-02", "2026-04"], freq="M"),
     ["2026-03-03", "2026-03-02", "2026-03-01"]],
)  # fmt: skip
def test_a_frame_whose_dates_are_not_consecutive_is_sent_to_read_log(index):
    with pytest.raises(ValueError, match="use read_log"):
        tp.History(pd.DataFrame({"alder": [0, 1, 1]}, index))


@pytest.mark.parametrize("step", ["D", "W", "MS", "ME", "h"])
def test_a_frame_with_even_dates_and_nullable_columns_reads_as_read_log_does(step):
    index = pd.date_range("2026-03-28", periods=3, freq=step, tz="Europe/Paris")
    frame = pd.DataFrame({"a": [1, None, 0], "b": [True, False, None]}, index).convert_dtypes()
    assert np.array_equal(tp.History(frame).pulls, tp.read_log(frame).pulls)
    assert tp.History(frame).n_pulls == 4


def test_elapsed_keeps_the_place_in_an_episode():
    learner = tp.ThompsonSampler(tp.GridPrior(), 2, 1, 5)
    for arms in ([0], [1], []):
        learner.observe([1] * len(arms), arms)
    history = learner.history
    assert tp.History(history.rewards, elapsed=history.elapsed).elapsed == 3
    with pytest.raises(ValueError, match="elapsed must be between 2 and 5"):
        tp.History(history.rewards, elapsed=1)
