"""Readings with errors, against sums over all paths of hidden states."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.contrib.funsor import enum, log_density
from numpyro.infer import Predictive

import tsrmab_ppl as tp
from tsrmab_ppl.model.arms import parameters

NAN = np.nan
ARM = tp.Arms([0.2], [0.8], [0.5], [0.9], false_good=0.1, false_bad=0.2)
POINTS = tp.Arms(
    [0.1, 0.3, 0.05], [0.9, 0.6, 0.7], [0.4, 0.3, 0.5], [0.9, 0.8, 0.6], None, 0.1, [0, 0.3, 0.2]
)
SYSTEM = tp.Arms([0.1, 0.2, 0.3], [0.9, 0.8, 0.6], false_good=[0.1, 0.2, 0], false_bad=0.15)
sparse = pytest.mark.filterwarnings("ignore:For most arms the log is too sparse")


def paths(arm, readings, pulled):
    """Every path of one arm through one episode, and its joint chance with the readings."""
    p = {name: x.item() for name, x in parameters(arm).items()}
    states, chances = np.array(list(itertools.product((0, 1), repeat=len(readings)))), []
    for path in states:
        good, chance = p.get("initial", arm.stationary.item()), 1
        for state, reading, pull in zip(path, readings, pulled, strict=True):
            chance *= good if state else 1 - good
            if not np.isnan(reading):
                wrong = p["false_bad"] if state else p["false_good"]
                chance *= 1 - wrong if reading == state else wrong
            good = p["active_" * bool(pull and "active_p01" in p) + f"p{state}1"]
        chances.append(chance)
    return states, np.array(chances)


def test_reference_likelihoods():
    readings = np.array([[1, NAN, 1, 1, NAN, NAN, 0, 0, NAN, 1]]).T
    history = tp.History(readings, pulled=np.array([[0, 1, 0, 1, 1, 0, 1, 0, 0, 0]]).T)
    resting = tp.Arms([0.2], [0.8], false_good=0.1, false_bad=0.2)
    assert tp.log_likelihood(ARM, history) == pytest.approx(-4.2946815582, abs=1e-9)
    assert tp.log_likelihood(resting, history) == pytest.approx(-4.0621387735, abs=1e-9)
    assert jax.jit(lambda x: tp.log_likelihood(x, history))(ARM) == pytest.approx(
        -4.29468, abs=1e-4
    )


def generated(seed, shape=(2, 6, 2)):
    rng = np.random.default_rng(seed)
    readings = np.where(rng.random(shape) < 0.6, rng.integers(2, size=shape), NAN)
    values = rng.uniform(0.02, 0.98, (5, shape[-1]))
    arms = tp.Arms(
        *values[: 4 + seed % 2],
        **dict(zip(("false_good", "false_bad"), rng.random((2, shape[-1])) / 2, strict=True)),
    )
    return arms, readings, rng.random(shape) < 0.4


@given(st.integers(0, 10_000))
def test_the_filter_sums_over_paths_and_without_errors_equals_the_counts(seed):
    arms, readings, pulled = generated(seed)
    history = tp.History(readings, pulled=pulled)
    expected = [
        sum(np.log(paths(arms[[k]], readings[e, :, k], pulled[e, :, k])[1].sum()) for e in (0, 1))
        for k in (0, 1)
    ]
    assert tp.log_likelihood(arms, history) == pytest.approx(expected)
    chains = {name: x for name, x in parameters(arms).items() if "false" not in name}
    exact, counted = (tp.Arms(**chains, false_good=x) for x in (0, None))
    assert tp.log_likelihood(exact, history) == pytest.approx(tp.log_likelihood(counted, history))


@pytest.mark.parametrize("seed", range(3))
def test_the_explicit_program_equals_the_filter(seed):
    arms, readings, pulled = generated(seed)
    program, given = enum(tp.restless_bandit, -3), (lambda _: arms, pulled, readings)
    found = log_density(program, given, {"seen": ~np.isnan(readings)}, {})[0]
    history = tp.History(readings, pulled=pulled)
    assert found == pytest.approx(tp.log_likelihood(arms, history).sum(), abs=1e-3)


def test_the_program_and_the_simulator_draw_the_same_readings():
    actions, arm = np.ones((20_000, 2, 1)), tp.Arms([0.1], [0.9], false_good=0.3, false_bad=0.1)
    program = Predictive(tp.restless_bandit, num_samples=1)
    drawn = program(jax.random.key(0), lambda _: arm, actions)["rewards"][0]
    both = paths(arm, [1, 1], [1, 1])[1].sum()
    for rewards in (drawn, tp.simulate(arm, "myopic", 1, 2, 20_000).rewards):
        assert rewards.prod(axis=1).mean() == pytest.approx(both, abs=4 * 0.5 / 20_000**0.5)


@sparse
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.arviz
def test_weights_hidden_states_beliefs_and_arviz_match_the_paths(seed):
    _, readings, pulled = generated(seed, (7, 1))
    pulled[-1] = True
    posterior = tp.infer(tp.History(readings, pulled=pulled), tp.FinitePrior(POINTS), draws=50)
    found = [paths(POINTS[[j]], [*readings[:, 0], NAN], [*pulled[:, 0], 0]) for j in range(3)]
    joint = np.array([chances for _, chances in found])
    good = joint.sum(axis=0) @ found[0][0] / joint.sum()
    assert posterior.weights[0].data == pytest.approx(joint.sum(axis=1) / joint.sum())
    assert posterior.hidden_states().data.ravel() == pytest.approx(good[:-1])
    drawn = posterior.sample_hidden_states(4000).mean("draw").data.ravel()
    assert drawn == pytest.approx(good[:-1], abs=0.035)
    assert tp.recommend(posterior, 1)["p_good"].item() == pytest.approx(good[-1])
    total = tp.forecast(posterior, 1, 1, draws=8000, earn="all")["mean"].iloc[0]
    assert total == pytest.approx(good[-1], abs=0.025)
    data = posterior.to_arviz(log_likelihood=True, posterior_predictive=True)
    point = np.searchsorted([0.07, 0.2], data.posterior["p01"][..., 0])
    expected = np.log(joint.sum(axis=1))[[2, 0, 1]][point]
    assert data.log_likelihood["reward"].sum("pull").data == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("earn", ["pulled", "all"])
def test_without_errors_the_index_is_whittles_and_with_them_a_look_is_worth_less(earn):
    values, good = (
        np.random.default_rng(0).uniform(0.05, 0.95, (4, 200)),
        np.linspace(0, 1, 9)[:, None],
    )
    exact, zero = (
        tp.whittle_index(tp.Arms(*values, false_bad=x), good, earn=earn) for x in (None, 0)
    )
    assert zero == pytest.approx(exact)
    rates = np.array([0, 0.2, 0.4, 0.4999])
    index = tp.whittle_index(tp.Arms([0.1] * 4, [0.9] * 4, None, None, None, rates, rates), 0.5)
    assert (np.diff(index) < 0).all() and index[-1] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("setting", [{}, {"see": "all"}, {"earn": "all", "see": "all"}])
def test_exact_values_simulation_and_studies_agree(setting):
    arms, prior = POINTS, tp.FinitePrior(POINTS)
    exact = tp.policy_value(arms, "whittle", 1, 5, "exact", **setting).value
    study = tp.regret_study(prior, 3, 1, 5, 8, truth=arms, runs=300, **setting)
    values = study.benchmark_value
    assert values.mean() == pytest.approx(exact, abs=4 * float(values.std()) / values.size**0.5)
    assert study.truth_weight[:, -1].mean() > 0.36 and study.regret[:, -1].mean() > 0


@pytest.mark.parametrize(
    ("kind", "name"), [(tp.ThompsonSampler, "thompson"), (tp.BayesUCB, "bayes-ucb")]
)
def test_a_learner_in_a_study_makes_the_pulls_of_one_driven_by_hand(kind, name):
    prior = tp.PersistentPrior()
    own, compiled = (
        tp.regret_study(prior, 3, 1, 12, 3, learner=x, runs=3)
        for x in (lambda *size: kind(prior, *size[:3], seed=size[3]), name)
    )
    assert np.allclose(own.value, compiled.value)


@sparse
@pytest.mark.parametrize("prior", [tp.PersistentPrior(), tp.FinitePrior(POINTS)])
@pytest.mark.parametrize("length", [None, 7])
def test_carrying_the_filter_equals_starting_from_the_history(prior, length, tmp_path):
    learner, rng = tp.BayesUCB(prior, 5, 2, length), np.random.default_rng(0)
    for t in range(30):
        chosen = learner.select()
        again = tp.BayesUCB(prior, 5, 2, length, history=learner.history)
        assert np.array_equal(again.select(), chosen)
        if t % 10 == 9:
            advice = tp.recommend(learner.posterior, 2, length)
            assert set(advice.index[:2]) == set(chosen)
            learner.save(tmp_path / "saved")
            learner = tp.BayesUCB.load(tmp_path / "saved")
        learner.observe(rng.choice([0, 1, NAN], 2, p=[0.4, 0.4, 0.2]))


@pytest.mark.long
@pytest.mark.optimised
def test_nuts_recovers_all_four_parameters_and_the_check_judges_by_the_noisy_model():
    truth = tp.Arms([0.05], [0.92], false_good=0.1, false_bad=0.2)
    readings = tp.simulate(truth, "myopic", 1, None, 6000).rewards[0]
    history = tp.History(np.where(np.random.default_rng(1).random((6000, 1)) < 0.4, NAN, readings))
    posterior = tp.infer(history, tp.BetaPrior(noisy=True), draws=200, chains=2, warmup=150)
    summary = posterior.summary().iloc[0]
    for name, value in parameters(truth).items():
        assert abs(summary[f"{name}_mean"] - value) < 3.5 * summary[f"{name}_sd"] < 0.07
    assert not posterior.check_model()["flagged"].item()
    assert tp.infer(history, tp.GridPrior()).check_model()["flagged"].item()


@sparse
@pytest.mark.filterwarnings("ignore::tsrmab_ppl.InferenceWarning")
def test_a_learner_under_a_continuous_prior_filters_under_its_draw():
    def known(history, n, seed):
        return SYSTEM[None][[0] * n]

    prior, size = tp.BetaPrior(noisy=True), (3, 1, 10, 3)
    study = tp.regret_study(prior, *size, method=known, truth=SYSTEM, runs=2)
    assert np.allclose(study.regret, 0)


def test_exact_inference_passes_calibration():
    assert tp.calibrate(tp.GridPrior([0.2, 0.8], noisy=True), simulations=100).passed


def test_a_sparse_log_is_said_to_lean_on_the_prior():
    readings = tp.simulate(SYSTEM, "myopic", 3, None, 1500).rewards[0]
    assert not tp.infer(tp.History(readings), tp.PersistentPrior()).problem
    readings[np.arange(1500) % 100 > 0] = NAN
    for prior in (tp.PersistentPrior(), tp.GridPrior(noisy=True)):
        with pytest.warns(tp.InferenceWarning, match="prior is doing that work"):
            tp.infer(tp.History(readings), prior)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tp.Arms([0.1], [0.9], false_good=1), "below 1"),
        (lambda: tp.Arms([0.1], [0.9], false_good=0.6, false_bad=0.4), "false_good \\+ false_bad"),
        (lambda: tp.Arms([0.1], [0.9], false_bad=-0.1), "false_bad must be a probability"),
        (lambda: tp.policy_value(SYSTEM, "optimal", 1, 3), "reading errors; use 'whittle'"),
        (lambda: tp.BayesUCB(tp.BetaPrior(noisy=True), 3, 1, 5, method="quadrature"), "use 'nuts'"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
