"""Tabular arms with emissions."""

import functools
import itertools

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import tsrmab_ppl as tp
from tsrmab_ppl import tabular
from tsrmab_ppl.model.history import StateSet
from tsrmab_ppl.priors.checked import CheckedPrior

REST = np.array([[0.9, 0.08, 0.02], [0.25, 0.7, 0.05], [0.05, 0.1, 0.85]])
PULL = np.array([[0.85, 0.1, 0.05], [0.05, 0.25, 0.7], [0.02, 0.08, 0.9]])
EMISSIONS = np.array([[0.8, 0.15, 0.05], [0.1, 0.75, 0.15], [0.05, 0.2, 0.75]])
REWARDS = np.array([0, 0.5, 1])
LEARNED = tabular.HiddenPrior(tabular.DirichletPrior(3))


def hidden(n_arms):
    return tabular.Arms([[REST, PULL]] * n_arms, REWARDS, [0.2, 0.3, 0.5], emissions=EMISSIONS)


def the_truth(history, n, seed):
    """A method that knows the parameters."""
    arms = hidden(history.n_arms)
    transitions = np.broadcast_to(arms.transitions, (n, *arms.transitions.shape))
    return tabular.Arms(transitions, REWARDS, arms.initial, emissions=EMISSIONS)


def belief_after(readings, pulled):
    belief = np.array([0.2, 0.3, 0.5])
    for t, reading in enumerate(readings):
        belief = belief @ (PULL if pulled[t - 1] else REST) if t else belief
        belief = belief if np.isnan(reading) else belief * EMISSIONS[:, int(reading)]
    return belief / belief.sum()


@pytest.mark.parametrize(
    ("emissions", "message"),
    [
        (np.eye(2), r"shape \(2, 3, 2\)"),
        (EMISSIONS * 2, "sums to 2"),
        ([0.5, 0.5], "state, reading"),
    ],
)
def test_bad_emissions_are_named(emissions, message):
    with pytest.raises(ValueError, match=message):
        tabular.Arms([[REST, PULL]] * 2, REWARDS, emissions=emissions)


def test_simulated_readings_follow_the_likelihood():
    history = tabular.simulate(hidden(1), "random", 1, 2, episodes=20_000)
    for pair in itertools.product(range(3), repeat=2):
        one = tabular.History(np.array(pair)[:, None], [[1], [1]])
        chance = np.exp(tp.log_likelihood(hidden(1), one))[0]
        share = (history.states[..., 0] == pair).all(axis=1).mean()
        assert share == pytest.approx(chance, abs=4 * np.sqrt(chance / 20_000))


def exact_value(n_rounds, choose):
    """Of two arms and one pull a round, over the tree of all readings."""

    @functools.cache
    def value(t, *predicted):
        total = 0.0
        for readings in itertools.product(range(3), repeat=2):
            joint = np.array(predicted) * EMISSIONS[:, readings].T
            beliefs = joint / joint.sum(axis=1, keepdims=True)
            later = [0.0, 0.0]
            for arm in range(2 if t + 1 < n_rounds else 0):
                moved = (tuple(b @ (PULL if k == arm else REST)) for k, b in enumerate(beliefs))
                later[arm] = value(t + 1, *moved)
            total += joint.sum(axis=1).prod() * (beliefs.sum(0) @ REWARDS + choose(beliefs, later))
        return total

    return value(0, *[(0.2, 0.3, 0.5)] * 2)


def test_the_policy_on_beliefs_is_as_described_and_near_the_optimum():
    index = tabular.whittle_index(hidden(1))[0]
    ours = exact_value(4, lambda beliefs, later: later[np.argmax((beliefs @ index).round(9))])
    best = exact_value(4, lambda beliefs, later: max(later))
    by_lot = exact_value(4, lambda beliefs, later: np.mean(later))
    value, se = tabular.policy_value(hidden(2), "whittle", 1, 4, episodes=200_000)
    assert value == pytest.approx(ours, abs=4 * se)
    assert by_lot + 0.95 * (best - by_lot) < ours <= best
    own = tabular.policy_value(hidden(2), lambda arms, beliefs: beliefs @ index, 1, 4, episodes=300)
    assert own == tabular.policy_value(hidden(2), "whittle", 1, 4, episodes=300)


def test_advice_and_hidden_states_come_from_the_beliefs():
    played = tabular.simulate(hidden(12), "random", 6, 15)
    readings, pulled = played.states, played.pulled
    readings[-1, :3], pulled[-1] = np.nan, False
    posterior = tabular.infer(tabular.History(readings, pulled), LEARNED, the_truth, draws=4)
    beliefs = np.array([belief_after(readings[:, k], pulled[:, k]) for k in range(12)])
    advice = tabular.recommend(posterior, REWARDS, 2).sort_index()
    np.testing.assert_allclose(advice["index"], beliefs @ tabular.whittle_index(hidden(1))[0])
    states = posterior.hidden_states([4, 1])
    assert states.dims == ("episode", "round", "arm", "state")
    np.testing.assert_allclose(states[0, -1], beliefs[[4, 1]])
    idle = tp.forecast(posterior, 2, 2, rewards=REWARDS, draws=4000).loc[("none", 2), "mean"]
    assert idle == pytest.approx(beliefs.sum(0) @ (np.eye(3) + REST) @ REWARDS, abs=0.12)


def test_a_learner_that_knows_the_truth_has_no_regret_and_survives_saving(tmp_path):
    arms = hidden(4)
    study = tabular.regret_study(
        LEARNED, arms.rewards, 1, 12, 3, truth=arms, runs=3, method=the_truth, resample_every=5
    )
    assert (study["regret"] == 0).all() and (study["value"] > 0).all()

    index = tabular.whittle_index(arms)[0]
    readings = tabular.simulate(arms, "random", 1, 14).states
    readings[3:6, 1] = np.nan
    learner = tabular.ThompsonSampler(LEARNED, arms.rewards, 1, None, method=the_truth)
    pulled = np.zeros(readings.shape, dtype=bool)
    for t, row in enumerate(readings):
        beliefs = np.array([belief_after(readings[: t + 1, k], pulled[:, k]) for k in range(4)])
        pulled[t, learner.select(row)] = True
        assert (beliefs @ index)[pulled[t]] == pytest.approx((beliefs @ index).max())
        learner.save(tmp_path / "learner.npz")
        learner = tabular.ThompsonSampler.load(tmp_path / "learner.npz", method=the_truth)
        learner.observe()


def test_the_environment_gives_readings_and_beliefs():
    from tsrmab_ppl.gym import RestlessEnv

    env = RestlessEnv(hidden(2), 1, 6)
    readings = [env.reset(seed=0)[0]]
    for _ in range(5):
        reading, _, _, _, info = env.step(np.array([1, 0]))
        readings.append(reading)
    for arm, is_pulled in enumerate((True, False)):
        expected = belief_after(np.array(readings)[:, arm], [is_pulled] * 6)
        np.testing.assert_allclose(info["belief"][arm], expected)


@pytest.mark.slow
def test_built_in_emissions_keep_the_states_in_order():
    def drawn(prior):
        return (
            CheckedPrior(prior, 1, StateSet())
            .sample(2000, np.random.default_rng(0))
            .emissions[:, 0]
        )

    assert np.diagonal(drawn(LEARNED), axis1=1, axis2=2).min() > 0.5
    on_a_scale = drawn(tabular.HiddenPrior(tabular.DirichletPrior(3), n_readings=5))
    assert on_a_scale.shape == (2000, 3, 5) and np.diff(on_a_scale.cumsum(-1), axis=1).max() < 1e-12


def unordered(n_arms):
    emissions = numpyro.sample("rows", dist.Dirichlet(np.ones((3, 3))).to_event())
    return tabular.Arms([[REST, PULL]] * n_arms, REWARDS, emissions=emissions)


def test_chains_that_disagree_on_the_labels_are_reported():
    history = tabular.simulate(hidden(2), "random", 1, 10)
    rng = np.random.default_rng(0)
    draws = np.stack([rng.dirichlet(60 * row, (2, 400)) for row in EMISSIONS], axis=2)
    assert not tp.from_draws(history, unordered, {"rows": draws}).problem
    draws[1] = draws[1][:, [1, 0, 2]]
    with pytest.warns(tp.InferenceWarning, match="disagree on the order of the hidden states"):
        tp.from_draws(history, unordered, {"rows": draws})


@pytest.mark.optimised
@pytest.mark.arviz
@pytest.mark.filterwarnings("ignore:The chains have not mixed")  # One short chain.
@pytest.mark.long
def test_nuts_learns_the_emissions_and_the_start():
    def one_chain(n_arms):
        rows = dist.Dirichlet(20 * np.array([REST, PULL]) + 1).to_event()
        return numpyro.sample("rows", rows) * np.ones((n_arms, 1, 1, 1))

    history = tabular.simulate(hidden(150), "random", 50, 8)
    posterior = tabular.infer(
        history, tabular.HiddenPrior(one_chain), draws=300, chains=1, warmup=150
    )
    for name, truth in (("emissions", EMISSIONS.ravel()), ("initial", [0.2, 0.3, 0.5])):
        found = posterior.summary(of=name).loc[149]
        assert (np.abs(found["mean"] - truth) < 3.5 * found["sd"]).all() and found["sd"].max() < 0.1
    data = posterior.to_arviz(log_likelihood="episode")
    draw = [
        data.posterior[name][0, 0].to_numpy() for name in ("transitions", "initial", "emissions")
    ]
    arms = tabular.Arms(draw[0], REWARDS, draw[1], emissions=draw[2])
    np.testing.assert_allclose(
        data.log_likelihood["observed"][0, 0], tp.log_likelihood(arms, history)
    )
    assert posterior.arms(REWARDS).emissions.shape == (150, 3, 3)


def test_a_final_state_cannot_be_hidden():
    history = tabular.History([[0], [2]], [[0], [0]], final=2)
    with pytest.raises(ValueError, match="a final state must be seen"):
        tabular.infer(history, LEARNED)
