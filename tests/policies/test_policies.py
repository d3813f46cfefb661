import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import FIXED, inner, liu_zhao, tree_value, value_iteration_advantage

import tsrmab_ppl as tp

chain = st.tuples(*[inner] * 5)
memory_below_09 = st.tuples(*[st.floats(0.05, 0.95)] * 2)
unit = st.floats(0, 1) | st.sampled_from([0.0, 1.0])


@pytest.mark.parametrize(
    ("arm", "belief", "average", "discounted"),
    [
        ((0.2, 0.8), 0.32, 0.392857, 0.386282),
        ((0.2, 0.8), 0.392, 0.518987, 0.506141),
        ((0.2, 0.8), 0.68, 0.772727, 0.762332),
        ((0.8, 0.4), 0.48, 0.521739, 0.517241),
        ((0.8, 0.4), 0.608, 0.689655, 0.680804),
        ((0.8, 0.4), 0.7, 0.727273, 0.724771),
        ((0.1, 0.8, 0.4, 0.95), 0.5, None, 0.840336),
        ((0.1, 0.8, 0.4, 0.95), 0.3, None, 0.754455),
        ((0.4, 0.9, 0.1, 0.5), 0.6, None, 0.413699),
        ((0.4, 0.9, 0.1, 0.5), 0.8, None, 0.800000),
    ],
)
def test_reference_indices(arm, belief, average, discounted):
    assert tp.whittle_index(tp.Arms(*arm), belief, 0.9) == pytest.approx([discounted], abs=5e-7)
    if average:
        assert tp.whittle_index(tp.Arms(*arm), belief) == pytest.approx([average], abs=5e-7)


@settings(max_examples=300)
@given(inner, inner, unit)
def test_index_equals_the_closed_form_of_liu_and_zhao(p01, p11, w):
    expected = pytest.approx([liu_zhao(w, p01, p11)], abs=1e-9)
    assert tp.whittle_index(tp.Arms(p01, p11), w) == expected
    assert tp.whittle_index(tp.Arms(p01, p11, p01, p11), w) == expected


@settings(max_examples=150)
@given(
    memory_below_09 | st.tuples(*[st.sampled_from([0.0, 1.0])] * 2),
    unit,
    unit,
    unit,
    st.sampled_from([0.5, 0.9]),
)
def test_every_arm_is_indexable_and_switches_at_its_index(passive, a01, a11, w, discount):
    index = tp.whittle_index(tp.Arms(*passive, a01, a11, 0.5), w, discount)[0]
    offsets = np.geomspace(1e-5, 10, 25)
    subsidy = index + np.r_[-offsets, offsets]
    advantage = value_iteration_advantage(w, subsidy, *passive, a01, a11, discount)
    assert np.all(advantage[:25] > 0) and np.all(advantage[25:] < 0)


@given(chain)
def test_average_reward_is_the_limit_of_discounting(values):
    arm, w = tp.Arms(*values[:4]), values[4]
    assert tp.whittle_index(arm, w) == pytest.approx(tp.whittle_index(arm, w, 1 - 1e-8), abs=1e-4)


def test_rounding_at_the_stationary_belief_picks_no_branch():
    arms = tp.Arms(*np.random.default_rng(0).uniform(0.05, 0.95, (4, 2000)))
    nearby = arms.stationary + np.arange(-4, 5)[:, None] * 1e-16
    assert np.ptp(tp.whittle_index(arms, nearby), axis=0).max() < 1e-11


def test_index_runs_under_jit():
    belief = np.linspace(0.1, 0.9, 4)
    compiled = jax.jit(tp.whittle_index)(FIXED, belief)
    assert np.asarray(compiled) == pytest.approx(tp.whittle_index(FIXED, belief), abs=1e-5)


@pytest.mark.parametrize(
    ("policy", "value", "tolerance"),
    [
        ("best-fixed", 50, 1e-9),
        ("myopic", 54.50, 5e-3),
        ("whittle", 55.8614, 5e-5),
        ("optimal", 55.9032, 5e-5),
    ],
)
def test_the_fixed_system(policy, value, tolerance):
    exact = tp.policy_value(FIXED, policy, 2, 50)
    assert exact.value == pytest.approx(value, abs=tolerance) and exact.se == 0
    simulated = tp.policy_value(FIXED, policy, 2, 50, "simulate")
    assert 0 < simulated.se < 0.03 and abs(simulated.value - exact.value) < 4 * simulated.se
    totals = np.nansum(tp.simulate(FIXED, policy, 2, 50, 4000).rewards, axis=(1, 2))
    assert abs(totals.mean() - exact.value) < 4 * totals.std() / np.sqrt(4000)


def test_myopic_is_not_always_optimal():
    arms = tp.Arms([0.9] * 4, 0.1, initial=[0.97, 0.97, 0.98, 0.99])
    assert tp.policy_value(arms, "myopic", 1, 4).value == pytest.approx(2.401863, abs=5e-7)
    assert tp.policy_value(arms, "optimal", 1, 4).value == pytest.approx(2.402968, abs=5e-7)


@given(st.lists(chain, min_size=1, max_size=3), st.integers(1, 3), st.integers(1, 5))
def test_optimal_equals_a_search_of_the_tree_and_nothing_beats_it(chains, budget, length):
    arms, budget = tp.Arms(*np.transpose(chains)), min(budget, len(chains))
    every = list(itertools.combinations(range(len(chains)), budget))
    best = tp.policy_value(arms, "optimal", budget, length).value
    assert best == pytest.approx(tree_value(chains, budget, length, lambda _: every), abs=1e-10)
    for policy in ("best-fixed", "myopic", "whittle"):
        assert tp.policy_value(arms, policy, budget, length, "exact").value <= best + 1e-9


def test_exact_value_of_an_own_policy_equals_the_recursion():
    chains = np.random.default_rng(1).uniform(0.1, 0.9, (4, 5))

    def choices(beliefs):
        return [tuple(np.argsort(-np.array(beliefs) * chains[:, 3])[:2])]

    found = tp.policy_value(tp.Arms(*chains.T), lambda arms, belief: belief * arms.active_p11, 2, 6)
    assert found.value == pytest.approx(tree_value(chains.tolist(), 2, 6, choices), abs=1e-10)


def test_ties_up_to_rounding_go_to_the_lower_index_at_any_scale():
    def pulled(arms, policy):
        return set(tp.simulate(arms, policy, 1, 1).pulls.arm)

    assert pulled(tp.Arms([0.3, 0.1 + 0.2], [0.3, 0.1 + 0.2]), "myopic") == {0}
    assert pulled(FIXED[::-1], "best-fixed") == pulled(FIXED, "best-fixed") == {0}
    assert pulled(tp.Arms([0.3, 0.4], 0.5), lambda arms, belief: 1e-20 * belief) == {1}


def test_auto_simulates_where_exact_is_too_large():
    arms = tp.Arms(np.linspace(0.2, 0.4, 30), 0.8)
    assert tp.policy_value(arms, "whittle", 25, 5, episodes=100).se > 0
    with pytest.raises(ValueError, match="use 'simulate'"):
        tp.policy_value(arms, "whittle", 25, 5, "exact")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tp.simulate(FIXED, "whittle", 5, 10), "budget.*4 arms, not 5"),
        (lambda: tp.simulate(FIXED, "whittle", 0, 10), "budget.*not 0"),
        (lambda: tp.simulate(FIXED, "greedy", 1, 10), "policy must be.*'greedy'"),
        (lambda: tp.simulate(FIXED[None], "myopic", 1, 10), "one system"),
        (lambda: tp.simulate(FIXED, lambda a, b: b.sum(), 1, 10), "one priority per arm"),
        (lambda: tp.simulate(FIXED, lambda a, b: np.sort(b), 1, 10), "jax.numpy"),
        (lambda: tp.simulate(FIXED, lambda a, b: b * np.nan, 1, 10), "NaN"),
        (lambda: tp.whittle_index(FIXED, 1.5), "belief is 1.5"),
        (lambda: tp.whittle_index(FIXED, [0.5] * 3), r"shape \(3,\)"),
        (lambda: tp.whittle_index(FIXED, 0.5, 1.1), "discount.*1.1"),
        (
            lambda: tp.policy_value(tp.Arms([0.5] * 8, 0.5), "optimal", 3, 50),
            r"e\d+ belief.*whittle",
        ),
        (
            lambda: tp.ThompsonSampler(tp.GridPrior(), 2, 1, None, "optimal"),
            "needs an episode_length",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
