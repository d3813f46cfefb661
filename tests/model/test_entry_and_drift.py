"""Stories that start at their first reading, and chains that drift, against sums over all paths."""

import itertools

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import expit, logit

import tsrmab_ppl as tp
from tsrmab_ppl.base.arrays import float64
from tsrmab_ppl.inference.hidden_states import smooth
from tsrmab_ppl.inference.methods.pooled.drift_regression import DriftRegression, DriftState
from tsrmab_ppl.model.arms import Drift, with_drift
from tsrmab_ppl.model.counts import counts_of
from tsrmab_ppl.model.program import for_arms
from tsrmab_ppl.priors.trend import DAMPING, future_shift, mode_sds, trend_basis

EPISODES, ROUNDS, ARMS = 2, 5, 4


def random_case(seed, entry, noisy, drifts):
    rng = np.random.default_rng(seed)
    errors = rng.uniform(0.05, 0.3, (2, ARMS)) if noisy else (None, None)
    arms = tp.Arms(*rng.uniform(0.1, 0.9, (4, ARMS)), None, *errors)
    shape = EPISODES, ROUNDS, ARMS
    rewards = np.where(rng.random(shape) < 0.6, rng.random(shape) < 0.5, np.nan)
    history = tp.History(rewards, pulled=rng.random(shape) < 0.5, entry=entry)
    shift = rng.normal(size=EPISODES * ROUNDS) * drifts
    return with_drift(arms, Drift(shift, np.ones(3), 0 * shift)) if drifts else arms, history, shift


def chance_at_entry(history, until, reads_good):
    """The P(good) at which first readings would be good as often as they have been so far."""
    firsts = []
    for episode, k in np.ndindex(history.shape[0], history.n_arms):
        rounds = np.flatnonzero(~np.isnan(history.rewards[episode, :, k]))
        if len(rounds) and (episode, rounds[0]) <= until:
            firsts.append(history.rewards[episode, rounds[0], k])
    share = (sum(firsts) + 0.5) / (len(firsts) + 1)
    return np.clip((share - reads_good[0]) / (reads_good[1] - reads_good[0]), 0.005, 0.995)


def paths_of(arms, history, shift, episode, k):
    """The first round of an arm's story, and every path from there with its joint probability."""
    readings, pulled = history.rewards[episode, :, k], history.pulled[episode, :, k]
    shift = shift[episode * history.shape[1] :]
    is_given = history.entry == "given"
    start = np.r_[np.flatnonzero(~np.isnan(readings)), len(readings)][0] if is_given else 0
    chains = np.array([[arms.p01, arms.p11], [arms.active_p01, arms.active_p11]])[..., k]
    reads_good = (arms.false_good[k], 1 - arms.false_bad[k]) if arms.noisy else (0, 1)
    if is_given and start < len(readings):
        before_first = chance_at_entry(history, (episode, start), reads_good)
    paths = {}
    for path in itertools.product((0, 1), repeat=len(readings) - start):
        p01, p11 = expit(logit(chains[0]) + shift[0])
        p_good, joint = p01 / (1 + p01 - p11), 1.0
        for t, state in enumerate(path, start):
            if is_given and t == start:
                by_state = np.array([1 - before_first, before_first])
                by_state *= reads_good if readings[t] else 1 - np.array(reads_good)
                joint *= by_state[state] / by_state.sum()
            else:
                joint *= p_good if state else 1 - p_good
                if not np.isnan(readings[t]):
                    joint *= reads_good[state] if readings[t] else 1 - reads_good[state]
            p_good = expit(logit(chains[int(pulled[t]), state]) + shift[t])
        paths[path] = joint
    return start, paths


def brute_force(arms, history, shift):
    episodes, _, n_arms = history.shape
    return [
        sum(np.log(sum(paths_of(arms, history, shift, e, k)[1].values())) for e in range(episodes))
        for k in range(n_arms)
    ]


CASES = list(itertools.product(("stationary", "given"), (False, True), (False, True)))


@pytest.mark.parametrize(("entry", "noisy", "drifts"), CASES)
def test_likelihood_and_hidden_states_are_sums_over_all_paths(entry, noisy, drifts):
    for seed in range(4):
        arms, history, shift = random_case(seed, entry, noisy, drifts)
        expected = brute_force(arms, history, shift)
        np.testing.assert_allclose(tp.log_likelihood(arms, history), expected, atol=1e-10)

        one_draw = jax.tree.map(lambda values: values[None], arms)
        times = np.arange(EPISODES * ROUNDS)
        smoothed = smooth(one_draw, np.ones((1, ARMS)), history, range(ARMS), times)
        for episode, k in np.ndindex(EPISODES, ARMS):
            start, paths = paths_of(arms, history, shift, episode, k)
            marginals = np.average(list(paths), axis=0, weights=list(paths.values()))
            got = smoothed.reshape(history.shape)[episode, :, k]
            np.testing.assert_allclose(got, np.r_[[np.nan] * start, marginals], atol=1e-10)


@pytest.mark.parametrize(("entry", "noisy"), [("stationary", False), ("given", True)])
def test_the_collapsed_program_with_drift_is_a_sum_over_all_paths(entry, noisy):
    _, history, _ = random_case(0, entry, noisy, False)
    prior = tp.HierarchicalPrior(action_dependent=True, noisy=noisy, drift=True)
    with float64():
        program = handlers.substitute(tp.collapsed_bandit, {"drift_step_scale": 0.25})
        sites = handlers.trace(handlers.seed(program, 0)).get_trace(prior, history)
    values = {name: np.asarray(site["value"]) for name, site in sites.items()}
    names = ("p01", "p11", "active_p01", "active_p11", "initial", "false_good", "false_bad")
    expected = brute_force(
        tp.Arms(*map(values.get, names)), history, values["trend"] - values["trend"][-1]
    )
    assert float(sites["_pulls"]["fn"].log_factor) == pytest.approx(sum(expected))
    assert abs(values["trend"].mean()) < 1e-9 < values["trend"].std()


def test_a_given_first_reading_that_may_err_leaves_the_truth_likeliest():
    rng, n_arms = np.random.default_rng(0), 20_000
    state, readings = rng.random(n_arms) < 0.25, []
    for _ in range(4):
        readings.append(state ^ (rng.random(n_arms) < 0.2))
        state = rng.random(n_arms) < np.where(state, 0.85, 0.05)
    history = tp.History(readings, entry="given")
    candidates = np.arange(1, 30) / 100
    arms = tp.Arms(np.tile(candidates[:, None], n_arms), 0.85, false_good=0.2, false_bad=0.2)
    log_likelihood = tp.log_likelihood(arms, history).sum(axis=1)
    assert log_likelihood.max() - log_likelihood[candidates == 0.05] < 3**2 / 2


def test_the_explicit_program_drifts_too():
    rng = np.random.default_rng(0)
    states, pulled = rng.integers(2, size=(2, EPISODES, ROUNDS, ARMS))
    history = tp.History(states, pulled=pulled)
    prior = tp.HierarchicalPrior(action_dependent=True, drift=True)
    with float64():
        drawn = handlers.trace(handlers.seed(for_arms(prior, history), 0)).get_trace(ARMS)
        values = {name: x["value"] for name, x in drawn.items() if x["type"] == "sample"}
        values["drift_step_scale"] = 0.25
        collapsed = log_density(tp.collapsed_bandit, (prior, history), {}, values)[0]
        values["state"] = jax.numpy.asarray(states.swapaxes(0, 1))
        seen = {"seen": np.ones_like(states)}
        explicit = log_density(tp.restless_bandit, (prior, pulled, states), seen, values)[0]
    assert float(explicit) == pytest.approx(float(collapsed))


def test_pulls_before_the_first_reading_teach_nothing_and_need_no_sampler():
    rewards = np.array([[np.nan, np.nan, 1, 0, 1], [0, 1, 1, 0, 0]]).T
    pulled = np.array([[1, 1, 0, 1, 0], [0, 0, 1, 0, 0]]).T
    history = tp.History(rewards, pulled=pulled, entry="given")
    assert counts_of(history).memory.blind is None
    posterior = tp.infer(history, tp.BetaPrior(action_dependent=True))
    assert posterior.method == "quadrature"
    # With the first reading given, every parameter is conjugate.
    mean = posterior.mean()
    np.testing.assert_allclose(mean.p01, [1 / 2, 2 / 4], atol=1e-4)
    np.testing.assert_allclose(mean.p11, [1 / 3, 2 / 3], atol=1e-4)
    np.testing.assert_allclose(mean.active_p01, [2 / 3, 1 / 2])
    paths = posterior.sample_hidden_states(2)
    np.testing.assert_array_equal(paths[0, 0], np.nan_to_num(rewards, nan=-1))


def test_a_future_continues_the_steps_as_their_joint_normal_law_says():
    scales, n_past, n_ahead, n_draws = np.array([0.1, 0.2, 0]), 6, 3, 40_000
    lags = np.abs(np.subtract.outer(*[np.arange(n_past + n_ahead)] * 2))
    covariance = scales[0] ** 2 * (lags == 0) + scales[1] ** 2 * DAMPING**lags
    by_mode = np.diff(trend_basis(10) * mode_sds(scales, 10), axis=0)
    np.testing.assert_allclose(by_mode @ by_mode.T, covariance, atol=1e-12)

    steps = np.array([0.1, -0.3, -0.2, -0.4, -0.1, -0.3])
    past, ahead = slice(n_past), slice(n_past, None)
    weights = np.linalg.solve(covariance[past, past], covariance[past, ahead])
    variance = (covariance[ahead, ahead] - covariance[ahead, past] @ weights).sum()
    shocks = np.array([0, 0, -1, 0, 0, 0, 0.5])
    shift = np.r_[0, steps.cumsum()] + shocks
    drift = Drift(*(np.tile(x, (n_draws, 1)) for x in (shift - shift[-1], scales, shocks)))
    shift = future_shift(drift, n_ahead + 1, np.random.default_rng(0))
    assert not shift[0].any()
    assert abs(shift[-1].mean() + shocks[-1] - (steps @ weights).sum()) < 4 * np.sqrt(
        variance / n_draws
    )
    assert abs(shift[-1].var() / variance - 1) < 4 * np.sqrt(2 / n_draws)


def test_the_pooled_step_for_a_trend_meets_importance_sampling_from_its_prior():
    """Five rounds are read directly, with noise, and one of them is a holiday."""
    n_rounds, seen, precision = 5, np.array([0.1, 0.2, -0.9, 0.3, 0.3]), 25
    rng, n_draws = np.random.default_rng(0), 400_000
    step, rate, shock = np.exp(rng.uniform(np.log(1e-5), np.log([0.3, 0.08, 1]), (n_draws, 3))).T
    lags = np.abs(np.subtract.outer(*[np.arange(n_rounds)] * 2))
    rates = rate[:, None] * rng.multivariate_normal(np.zeros(n_rounds), DAMPING**lags, n_draws)
    shocks = shock[:, None] * rng.standard_t(3, rates.shape)
    trend = rng.normal(rates, step[:, None]).cumsum(axis=1) + shocks
    trend -= trend.mean(axis=1, keepdims=True)
    weights = np.exp(-precision * ((trend - seen) ** 2).sum(axis=1) / 2)
    expected = np.average(np.c_[trend, shocks], axis=0, weights=weights)

    basis = trend_basis(n_rounds)
    regression = DriftRegression(precision * basis.T @ basis, n_rounds)
    state, draws = DriftState(np.full(3, 0.05), np.zeros(5)), []
    for _ in range(4000):
        modes, state = regression.sweep(precision * seen @ basis, np.empty(0), state, rng)
        draws.append(np.r_[basis @ modes, state.shocks])
    by_batch = np.reshape(draws, (20, -1, 10)).mean(axis=1)
    of_weights = np.std(draws, axis=0) * np.linalg.norm(weights) / weights.sum()
    se = np.hypot(by_batch.std(axis=0) / np.sqrt(20), of_weights)
    assert (np.abs(by_batch.mean(axis=0) - expected) < 4 * se).all() and expected[7] < -0.5


def test_future_shocks_pass_and_have_heavy_tails():
    drift = Drift(
        np.zeros((40_000, 4)), np.tile([1e-9, 1e-9, 0.1], (40_000, 1)), np.zeros((40_000, 4))
    )
    shift = future_shift(drift, 9, np.random.default_rng(0))
    for later in shift[[1, -1]]:
        assert stats.kstest(later / 0.1, stats.t(3).cdf).pvalue > 0.001
