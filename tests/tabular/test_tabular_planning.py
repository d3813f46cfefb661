"""Indices, the bound and the policies, against enumeration and the two-state core."""

import itertools
from functools import reduce

import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import SyncVectorEnv

import tsrmab_ppl as tp
from tsrmab_ppl import tabular
from tsrmab_ppl.gym import RestlessEnv


def random_arms(n_arms, n_states, seed=0, concentration=1.0):
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet(np.full(n_states, concentration), (n_arms, 2, n_states))
    return tabular.Arms(0.999 * transitions + 0.001 / n_states, rng.random((n_arms, 2, n_states)))


def best_actions(transitions, rewards, prices, discount):
    """By (price, state), from the values of every stationary policy."""
    states = np.arange(rewards.shape[1])
    policies = np.array(list(itertools.product((0, 1), repeat=len(states))))
    totals = np.linalg.inv(np.eye(len(states)) - discount * transitions[policies, states]).sum(1)
    net = rewards[policies, states] - np.asarray(prices)[:, None, None] * policies
    return policies[(totals * net).sum(axis=-1).argmax(axis=1)]


SPIKY = random_arms(1500, 3, seed=1, concentration=0.1)


@pytest.mark.parametrize(("discount", "near"), [(0.8, 0.8), (1, 1 - 1e-7)])
def test_each_state_turns_to_rest_at_its_index(discount, near):
    arms = random_arms(20, 5)
    indices = tabular.whittle_index(arms, discount)
    for transitions, rewards, index in zip(arms.transitions, arms.rewards, indices, strict=True):
        assert best_actions(transitions, rewards, index - 1e-4, near).diagonal().all()
        assert not best_actions(transitions, rewards, index + 1e-4, near).diagonal().any()


def test_indexability_is_that_of_a_scan_over_prices():
    indexable = tabular.is_indexable(SPIKY, 0.95)
    assert 3 <= np.sum(~indexable) < 100
    prices = np.sinh(np.linspace(-4, 4, 40_001))
    for k in [*np.flatnonzero(~indexable)[:10], *range(20)]:
        actions = best_actions(SPIKY.transitions[k], SPIKY.rewards[k], prices, 0.95)
        assert (np.diff(actions, axis=0) <= 0).all() == indexable[k]


def test_draws_are_batched_as_arms_are():
    arms = random_arms(6, 4)
    batched = tabular.Arms(
        arms.transitions.reshape(3, 2, 2, 4, 4), arms.rewards.reshape(3, 2, 2, 4)
    )
    expected = tabular.whittle_index(arms).reshape(3, 2, 4)
    np.testing.assert_allclose(tabular.whittle_index(batched), expected)


@pytest.mark.parametrize("discount", [0.9, 1])
@pytest.mark.parametrize("earn", ["pulled", "all"])
def test_with_two_states_the_index_is_the_cores(earn, discount):
    transitions = random_arms(200, 2).transitions
    rewards = [[0, earn == "all"], [0, 1]]
    core = tp.Arms(*transitions[..., 1].reshape(200, 4).T)
    expected = tp.whittle_index(core, np.array([[0], [1]]), discount, earn=earn, see="all").T
    ours = tabular.whittle_index(tabular.Arms(transitions, rewards), discount)
    np.testing.assert_allclose(ours, expected, atol=1e-9)


def optimal_gain(arms, budget):
    """By value iteration on the joint chain."""
    choices = [mask for mask in np.ndindex(*[2] * arms.n_arms) if sum(mask) == budget]
    arm = np.arange(arms.n_arms)
    moves = np.array([reduce(np.kron, arms.transitions[arm, mask]) for mask in choices])
    rewards = np.array([reduce(np.add.outer, arms.rewards[arm, mask]).ravel() for mask in choices])
    values = np.zeros(rewards.shape[1])
    for _ in range(500):
        before, values = values, (rewards + moves @ values).max(axis=0)
    return (values - before).mean()


@pytest.mark.parametrize("seed", range(3))
def test_no_policy_beats_the_optimum_nor_that_the_bound(seed):
    arms, rounds = random_arms(3, 3, seed), 500
    optimum = optimal_gain(arms, 1)
    assert optimum <= tabular.lp_bound(arms, 1) + 1e-9 < 1.1 * optimum
    value = {}
    for policy in ("whittle", "lp-priority", "id", "myopic", "random"):
        total, se = tabular.policy_value(arms, policy, 1, rounds, episodes=200)
        assert total < rounds * optimum + 4 * se + 1  # The first rounds may earn a little more.
        value[policy] = total / rounds
    assert (
        value["random"] < value["id"]
        and min(value["whittle"], value["lp-priority"]) > 0.98 * optimum
    )


def test_the_bound_is_the_lagrangian_dual_and_many_copies_reach_it():
    one = random_arms(1, 4, seed=5, concentration=0.3)
    transitions, rewards = one.transitions[0], one.rewards[0]
    prices, states = np.linspace(-2, 2, 8001), np.arange(4)
    gains = []
    for policy in map(np.array, itertools.product((0, 1), repeat=4)):
        stationary = np.linalg.matrix_power(transitions[policy, states], 2**20)[0]
        gains.append(stationary @ rewards[policy, states] - prices * (stationary @ policy - 0.4))
    dual = np.max(gains, axis=0).min()
    assert tabular.lp_bound(one, 0.4) == pytest.approx(dual, abs=2e-4)
    copies = tabular.Arms(one.transitions.repeat(500, axis=0), rewards)
    assert tabular.lp_bound(copies, 200) == pytest.approx(500 * tabular.lp_bound(one, 0.4))
    for policy in ("id", "lp-priority"):
        assert (
            tabular.policy_value(copies, policy, 200, 300, episodes=2).value > 0.97 * 150_000 * dual
        )


def test_a_state_that_the_solution_never_visits_is_still_ranked():
    # Only a pull gets an arm out of state 0, which is never entered again.
    rest, pull = (
        [[1, 0, 0], [0, 0.5, 0.5], [0, 0.5, 0.5]],
        [[0, 1, 0], [0, 0.4, 0.6], [0, 0.4, 0.6]],
    )
    arms = tabular.Arms([[rest, pull]] * 4, [0, 1, 2], initial=[1, 0, 0])
    for policy in ("id", "lp-priority"):
        assert (tabular.simulate(arms, policy, 1, 40).states[-1] > 0).all()


@pytest.mark.parametrize("n_states", [3, 15])
def test_simulated_moves_have_their_probabilities(n_states):
    arms = random_arms(2, n_states)
    history = tabular.simulate(arms, "random", 1, 20, episodes=1000)
    table = tabular.infer(history, tabular.DirichletPrior(n_states)).summary()
    assert (abs(table["mean"] - arms.transitions.ravel()) < 5 * table["sd"]).all()


def test_limits_and_a_policy_of_your_own():
    arms = random_arms(5, 3)
    available = np.arange(5) != 4
    history = tabular.simulate(
        arms, lambda arms, states: states, 1, 60, available=available, cooldown=2
    )
    states, pulled = history.states, history.pulled
    for t in range(2, 60):
        is_free = available & ~pulled[t - 2 : t].any(axis=0)
        assert is_free[pulled[t]].all() and states[t, pulled[t]] == states[t, is_free].max()


def changed(values, at, value):
    values = np.array(values)
    values[at] = value
    return values


GOOD = random_arms(2, 3).transitions
RESTED = tabular.Arms(changed(GOOD, (1, 0), np.eye(3)), [[0, 0, 0], [0.1, 0.5, 1]])
STUCK = tabular.Arms(changed(GOOD, 1, np.eye(3)), [0, 1, 2])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda: tabular.Arms(changed(GOOD, (1, 0, 2), 0.3), [0] * 3),
            "arm 1, action 0, state 2 it sums to 0.9",
        ),
        (
            lambda: tabular.Arms(changed(GOOD, (1, 1, 0), [2, -1, 0]), [0] * 3),
            "arm 1, action 1, state 0 it has -1",
        ),
        (
            lambda: tabular.Arms(changed(GOOD, (0, 1, 1, 1), np.nan), [0] * 3),
            "arm 0, action 1, state 1 it sums to nan",
        ),
        (lambda: tabular.Arms(GOOD[0], [0] * 3), r"shape \(arm, action, state, next state\)"),
        (lambda: tabular.Arms(GOOD, [0, 1]), "rewards must have shape"),
        (lambda: tabular.Arms(GOOD, [0, np.inf, 1]), "arm 0, action 0, state 1 it is inf"),
        (lambda: tabular.Arms(np.zeros((1, 2, 1001, 1001)), 0), "the limit is 1,000"),
        (
            lambda: tabular.simulate(SPIKY, "whittle", 1, 2),
            r"arm \d+ is not indexable.*'lp-priority', 'id'",
        ),
        (lambda: tabular.whittle_index(RESTED), "arm 1 has several recurrent classes"),
        (lambda: tabular.is_indexable(STUCK), "arm 1 has several recurrent classes"),
        (lambda: tabular.lp_bound(STUCK, 3), "between 0 and the 2 arms"),
        (lambda: tabular.simulate(STUCK, "id", 1, 2, discount=0.9), "applies to policy 'whittle'"),
        (lambda: tabular.simulate(STUCK, lambda arms, states: [1], 1, 2), "one priority per arm"),
        (lambda: tabular.whittle_index(tp.Arms(0.2, 0.8)), "must be tabular.Arms"),
        (lambda: RestlessEnv(STUCK, 1, 5, see="pulled"), "are all seen"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_an_arm_with_several_classes_has_a_discounted_index():
    # A rested arm's best state has its own reward as its Gittins index.
    assert tabular.whittle_index(RESTED, 0.9)[1, 2] == pytest.approx(1)


def test_several_classes_do_not_hide_that_an_arm_is_not_indexable():
    k = np.flatnonzero(~tabular.is_indexable(SPIKY) & ~tabular.is_indexable(SPIKY, 0.9999))[0]
    transitions = np.pad(SPIKY.transitions[k], ((0, 0), (0, 1), (0, 1)))
    transitions[:, 3, 3] = 1  # A state that is never entered or left.
    arms = tabular.Arms([transitions], np.pad(SPIKY.rewards[k], ((0, 0), (0, 1))))
    assert not tabular.is_indexable(arms)[0]


def test_the_index_is_continuous_at_a_discount_of_one():
    arms = random_arms(50, 5)
    nearly = tabular.whittle_index(arms, 1 - 1e-13)
    np.testing.assert_allclose(nearly, tabular.whittle_index(arms), atol=1e-9)


def test_an_infinite_index_is_the_limit_of_the_discounted_one():
    # A rested arm that earns at rest should be pulled, at any price, until it is in its best state.
    arms = tabular.Arms(RESTED.transitions[1:], [0, 1, 2])
    average, discounted = (tabular.whittle_index(arms, discount)[0] for discount in (1, 1 - 1e-6))
    assert np.isinf(average[:2]).all() and (discounted[:2] > 1e4).all()
    assert average[2] == pytest.approx(discounted[2], abs=1e-4)


TWO_STATE = tp.Arms([0.1, 0.3, 0.5], [0.9, 0.6, 0.2], [0.5, 0.4, 0.6], [0.95, 0.7, 0.5])
NOISY = tp.Arms([0.1, 0.3, 0.2], [0.9, 0.6, 0.8], false_good=0.2, false_bad=0.1)


@pytest.mark.filterwarnings("ignore:.*not having a spec")
@pytest.mark.parametrize(
    ("arms", "setting"),
    [
        (random_arms(3, 4), {}),
        (NOISY, {}),
        *[(TWO_STATE, {"earn": e, "see": s}) for e in ("pulled", "all") for s in ("pulled", "all")],
    ],
)
def test_a_policy_in_the_environment_earns_its_value(arms, setting):
    env = RestlessEnv(arms, 1, 8, **setting)
    check_env(env)
    is_tabular = isinstance(arms, tabular.Arms)
    table = tabular.whittle_index(arms) if is_tabular else None
    totals = np.zeros(400)
    for episode in range(len(totals)):
        (seen, info), is_over = env.reset(seed=episode), False
        while not is_over:
            index = (
                table[range(3), seen]
                if is_tabular
                else tp.whittle_index(arms, info["belief"], **setting)
            )
            seen, reward, _, is_over, info = env.step(np.arange(3) == index.round(9).argmax())
            totals[episode] += reward
    value, se = (tabular if is_tabular else tp).policy_value(arms, "whittle", 1, 8, **setting)
    assert abs(totals.mean() - value) < 4 * np.hypot(se, totals.std() / np.sqrt(len(totals)))
    with pytest.raises(ResetNeeded):
        env.step([1, 0, 0])
    env.reset()
    with pytest.raises(ValueError, match="at most 1 ones"):
        env.step([1, 1, 0])


def test_a_vector_of_environments_samples_within_the_budget():
    envs = SyncVectorEnv([lambda: RestlessEnv(random_arms(5, 3), 2, 4)] * 3)
    envs.reset(seed=0)
    for _ in range(10):
        actions = envs.action_space.sample()
        assert actions.sum(axis=1).tolist() == [2, 2, 2]
        envs.step(actions)
