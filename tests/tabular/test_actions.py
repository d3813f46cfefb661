"""Several actions with costs: the knapsack, the bounds, the policies and the learners."""

import itertools
from functools import reduce

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st

import tsrmab_ppl as tp
from tsrmab_ppl import tabular
from tsrmab_ppl.gym import RestlessEnv
from tsrmab_ppl.policies import horizon, relaxation
from tsrmab_ppl.policies.knapsack import allocate
from tsrmab_ppl.policies.lagrangian import find_price

TWO_PROCESS = tabular.benchmark_arms("two-process", 16)
FLAT = tabular.DirichletPrior(2, n_actions=3)
POLICIES = ["lagrangian", "lp-update", "myopic", "id", "random"]


def random_arms(n_arms, seed=0, costs=(0, 1, 2), **options):
    rng = np.random.default_rng(seed)
    n_actions = 2 if costs is None else np.shape(costs)[-1]
    rows = rng.dirichlet(np.full(3, 0.5), (n_arms, n_actions, 3))
    return tabular.Arms(rows, rng.random((n_arms, n_actions, 3)), costs=costs, **options)


def affordable(costs, budget):
    every = itertools.product(range(costs.shape[1]), repeat=len(costs))
    return [x for x in every if costs[range(len(costs)), x].sum() <= budget + 1e-9]


@given(st.integers(0, 10**6), st.sampled_from([1, 0.25, np.pi]), st.integers(1, 12))
def test_the_knapsack_against_every_choice(seed, unit, n_units):
    rng, arm = np.random.default_rng(seed), range(4)
    costs = unit * np.c_[np.zeros(4), rng.integers(0, 6, (4, 3))]
    gains = np.c_[np.zeros(4), rng.normal(0.5, 1, (4, 3))]
    best = max(gains[arm, x].sum() for x in affordable(costs, unit * n_units))
    for exact in (True, False):
        actions = allocate(gains[None], costs, unit * n_units, exact)[0]
        assert costs[arm, actions].sum() <= unit * n_units + 1e-6 and gains[arm, actions].min() >= 0
        allowed_loss = 0 if exact and unit != np.pi else gains.max()
        assert gains[arm, actions].sum() >= best - allowed_loss - 1e-9


@pytest.mark.parametrize(
    ("budget", "bound", "price", "of_five"),
    [
        (4, 10.701754, 0.394737, 59.584025),
        (8, 12.255319, 0.388298, 65.714124),
        (16, 13.873494, 0.125, 71.727836),
    ],
)
def test_the_bounds_have_their_reference_values(budget, bound, price, of_five):
    arms = TWO_PROCESS
    assert tabular.lp_bound(arms, budget) == pytest.approx(bound, abs=1e-6)
    assert tabular.lp_bound(arms, budget, horizon=5) == pytest.approx(of_five, abs=1e-6)
    found = find_price(arms.transitions[None], arms.rewards, arms.costs, budget)
    assert np.r_[found.bound, found.price] == pytest.approx([bound, price], abs=1e-6)


@pytest.mark.parametrize("costs", [None, (0, 1.5), (0, 1, 2.5, 4)])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_search_for_a_price_equals_the_linear_program(monkeypatch, costs, is_sparse):
    arms = random_arms(80, costs=costs)
    if is_sparse:  # Many such arms are periodic, or have several recurrent classes.
        certain = np.eye(3)[arms.transitions.argmax(axis=-1)]
        arms = tabular.Arms(certain, arms.rewards, costs=costs)

    def bounds():
        sizes = itertools.product((0, 7.5, 60, 80), (None, 4))
        return [tabular.lp_bound(arms, budget, horizon=rounds) for budget, rounds in sizes]

    by_search = np.array(bounds())
    for module in (relaxation, horizon):
        monkeypatch.setattr(module, "MOST_KINDS", 1000)
    by_program = np.array(bounds())
    np.testing.assert_allclose(by_search[::2], by_program[::2], rtol=1e-6)
    np.testing.assert_allclose(by_search[1::2], by_program[1::2], rtol=2e-4)
    assert (by_search[1::2] > by_program[1::2] - 1e-7).all()


def best_total(arms, budget, rounds):
    values, arm = np.zeros(arms.n_states**arms.n_arms), range(arms.n_arms)
    for _ in range(rounds):
        by_choice = [
            reduce(np.add.outer, arms.rewards[arm, x]).ravel()
            + reduce(np.kron, arms.transitions[arm, x]) @ values
            for x in affordable(arms.costs, budget)
        ]
        values = np.max(by_choice, axis=0)
    return reduce(np.kron, arms.initial) @ values


@pytest.mark.parametrize("seed", range(3))
def test_policies_lie_below_the_optimum_and_that_below_the_bound(seed):
    arms = random_arms(3, seed, costs=[[0, 1, 2], [0, 2, 1], [0, 0.5, 3]])
    best = best_total(arms, 3, 4)
    assert best <= tabular.lp_bound(arms, 3, horizon=4) + 1e-9
    values = {name: tabular.policy_value(arms, name, 3, 4, episodes=2000) for name in POLICIES}
    assert all(value < best + 4 * se for value, se in values.values())
    assert values["lp-update"].value > max(0.98 * best, values["random"].value)


def test_lp_update_stops_investing_as_the_end_nears():
    """A pull costs 0.4 now, and pays 1 in the next round."""
    to_bad, to_good = [[1, 0]] * 2, [[0, 1]] * 2
    for costs in ([0, 1], None):
        rewards = [[[0, 1], [-0.4, 0.6]], [[0, 0], [0, 0]]]
        arms = tabular.Arms([[to_bad, to_good]] * 2, rewards, costs=costs)
        assert tabular.simulate(arms, "lp-update", 1, 3).pulled[:, 0].tolist() == [1, 1, 0]
        assert tabular.simulate(arms, "lagrangian", 1, 3).pulled[:, 0].all()


def test_the_lagrangian_policy_is_near_the_exact_optimum_of_two_process():
    value, se = tabular.policy_value(TWO_PROCESS, "lagrangian", 8, 1000, episodes=50)
    assert 11.95 < value / 1000 < 12.0137 + 4 * (se + 4) / 1000


@pytest.mark.parametrize(
    "policy", [*POLICIES, lambda arms, states: arms.costs**2 + states[:, None]]
)
def test_every_policy_keeps_to_the_budget_and_the_limits(policy):
    arms = random_arms(6, emissions=None if callable(policy) else np.eye(3) * 0.7 + 0.1)
    actions = tabular.simulate(arms, policy, 3, 12, cooldown=1, max_wait=3).actions
    assert actions.sum(axis=1).max() <= 3 and not (actions[1:] * actions[:-1]).any()
    assert np.lib.stride_tricks.sliding_window_view(actions, 4, axis=0).any(axis=-1).all()


@pytest.mark.parametrize("policy", ["lagrangian", "whittle", "myopic"])
def test_a_harmful_pull_is_not_forced(policy):
    rows = [[[[0.2, 0.8]] * 2, [[0.9, 0.1]] * 2]] * 3
    assert not tabular.simulate(tabular.Arms(rows, [0, 1], costs=[0, 1]), policy, 2, 5).pulled.any()
    assert tabular.simulate(tabular.Arms(rows, [0, 1]), policy, 2, 5).pulled.sum() == 10


def test_the_posterior_counts_each_action_through_gaps():
    played = tabular.simulate(random_arms(2), "random", 2, 40)
    states = played.states
    states[[5, 6, 20], 0] = np.nan
    history = tabular.History(states, played.actions, action_names=["none", "text", "call"])
    prior = tabular.DirichletPrior(3, n_actions=3)
    posterior = tabular.infer(history, prior)
    counts = np.zeros((3, 3, 3))
    path = played.states[:, 1].astype(int)
    np.add.at(counts, (played.actions[:-1, 1], path[:-1], path[1:]), 1)
    np.testing.assert_allclose(
        posterior.mean()[1], (1 + counts) / (3 + counts.sum(-1, keepdims=True))
    )
    assert list(posterior.summary().index.unique("action")) == ["none", "text", "call"]
    assert len(tabular.plot_transitions(posterior).axes) == 3 * 3 + 2
    assert posterior.to_arviz().posterior["transitions"].sizes["action"] == 3
    with pytest.raises(ValueError, match="n_actions=3"):
        tabular.infer(history, tabular.DirichletPrior(3))
    assert tabular.calibrate(prior, rounds=12, simulations=100, missing=0.05).passed


def test_thompson_sampling_learns_two_process():
    size = FLAT, TWO_PROCESS.rewards, 8, None, 500
    study = tabular.regret_study(*size, truth=TWO_PROCESS, runs=12)
    assert study["value"].mean() > 11.5 and study.attrs["policy"] == "lagrangian"


class CallsTheBad:
    def __init__(self, n_arms, budget, episode_length, seed):
        self.budget = budget

    def allocate(self, states):
        return (states == 0) * ((states == 0).cumsum() <= self.budget)

    def observe(self):
        pass


def test_every_learner_takes_costs():
    size = FLAT, TWO_PROCESS.rewards, 8, 30, 3
    learners = ["bayes-ucb", "knowledge-gradient", CallsTheBad, "round-robin", "random"]
    studies = [
        tabular.regret_study(*size, learner=x, truth=TWO_PROCESS, runs=3, benchmark="bound")
        for x in learners
    ]
    reward = tp.compare(dict(enumerate(studies)), 0)["reward"]
    assert reward[:2].min() > reward[2:4].max() and reward[2:4].min() > reward[4]
    spendthrift = type("Spendthrift", (CallsTheBad,), {"allocate": lambda self, states: states * 2})
    with pytest.raises(ValueError, match="spent more than the budget"):
        tabular.regret_study(*size, learner=spendthrift, truth=TWO_PROCESS, runs=1)


def test_the_sampler_allocates_and_survives_saving(tmp_path):
    costs = np.tile([0, 1, 2.5], (16, 1))
    whole, resumed = (
        tabular.ThompsonSampler(FLAT, TWO_PROCESS.rewards, 7.5, None, costs=costs) for _ in range(2)
    )
    for t, states in enumerate(np.random.default_rng(0).integers(2, size=(8, 16))):
        actions = whole.allocate(states)
        assert 0 < costs[0, actions].sum() <= 7.5
        resumed.allocate(states)
        resumed.save(tmp_path / "saved.npz")
        resumed = tabular.ThompsonSampler.load(tmp_path / "saved.npz")
        np.testing.assert_array_equal(resumed.allocate(states), actions)
        done = {"actions": np.full(16, 2)} if t == 3 else {}
        whole.observe(**done), resumed.observe(**done)
    assert (resumed.history.actions[3] == 2).all()
    np.testing.assert_array_equal(resumed.posterior.mean(), whole.posterior.mean())
    with pytest.raises(ValueError, match="call allocate"):
        whole.select(states)


@pytest.mark.filterwarnings("ignore:.*Not able to test alternative render modes")
@pytest.mark.parametrize("action", ["mask", "scores"])
def test_the_environment_takes_actions(action):
    env = RestlessEnv("two-process", 8, 20, n_arms=16, action=action)
    check_env(env)
    env.reset(seed=0)
    if action == "mask":
        with pytest.raises(ValueError, match="at a cost of 8 at most"):
            env.step(np.ones(16))
    else:
        env.render_mode = "ansi"
        env.step(np.tile([0, 0.1, 1], (16, 1)))
        assert env.render().count("**") == 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: random_arms(2, costs=[0, -1, 2]), "0 or more"),
        (lambda: random_arms(2, costs=[0, np.nan, 2]), "not missing"),
        (lambda: random_arms(2, costs=[1, 1, 2]), "rest, so its cost must be 0"),
        (lambda: tabular.simulate(TWO_PROCESS, "lagrangian", 0.5, 3), "buys nothing"),
        (lambda: tabular.simulate(TWO_PROCESS, "whittle", 2, 3), "for two actions"),
        (lambda: tabular.whittle_index(TWO_PROCESS), "for two actions"),
        (lambda: tabular.simulate(TWO_PROCESS, "myopic", 2, 3, max_wait=3), "serves 4 a round"),
        (lambda: tabular.lp_bound(tabular.Arms(TWO_PROCESS.transitions, [0, 1]), 2), "give costs="),
        (
            lambda: tabular.ThompsonSampler(
                FLAT, TWO_PROCESS.rewards, 4, None, "lp-update", costs=[0, 1, 2]
            ),
            "needs an episode_length",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
