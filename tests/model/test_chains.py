"""The general filter against a sum over paths, and every quicker likelihood against the filter."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tsrmab_ppl as tp
from tsrmab_ppl import tabular
from tsrmab_ppl.inference.methods.exact import FiniteFit
from tsrmab_ppl.model.arms import Drift, chains_of, with_drift
from tsrmab_ppl.model.chains import Chains, log_marginals, smoothed_beliefs
from tsrmab_ppl.model.counts import counts_of
from tsrmab_ppl.model.family import ManyStates
from tsrmab_ppl.model.history import Pulls, from_pulls, history_before, rounds_of, rounds_played
from tsrmab_ppl.model.likelihood import log_likelihood_terms, readings_of
from tsrmab_ppl.model.moves import moves_of
from tsrmab_ppl.model.record import Record
from tsrmab_ppl.model.tabular_arms import chains_of_tabular
from tsrmab_ppl.model.tally import slot_blocks, tally_log_likelihood, tally_of
from tsrmab_ppl.priors.listed import listed_support

REST = [[0.8, 0.15, 0.05], [0.3, 0.5, 0.2], [0.1, 0.2, 0.7]]
PULL = [[0.5, 0.4, 0.1], [0.1, 0.4, 0.5], [0.05, 0.1, 0.85]]
EMISSIONS = [[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0, 0.3, 0.7]]
SEEDS = st.integers(0, 10**6)


def general(chains, log):
    return log_marginals(chains, rounds_of(log, rounds_played(log))).sum(axis=0)


def random_log(rng, n_values, shape=(2, 5, 3)):
    readings = np.where(rng.random(shape) < 0.35, np.nan, rng.integers(n_values, size=shape))
    return readings, rng.random(shape) < 0.4


def over_all_paths(initial, transitions, emissions, readings, pulled):
    """P(one episode's readings), and P(each state in each round | them)."""
    n_states, n_rounds = len(initial), len(readings)
    joint = np.zeros((n_rounds, n_states))
    for path in itertools.product(range(n_states), repeat=n_rounds):
        weight = initial[path[0]]
        for t, state in enumerate(path):
            weight *= 1 if np.isnan(readings[t]) else emissions[state, int(readings[t])]
            weight *= transitions[int(pulled[t]), state, path[t + 1]] if t + 1 < n_rounds else 1
        joint[range(n_rounds), path] += weight
    return joint[0].sum(), joint / joint[0].sum()


def test_the_reference_values():
    arms = tabular.Arms([[REST, PULL]], [0, 1, 2], [0.2, 0.3, 0.5], emissions=EMISSIONS)
    readings = np.array([[2, np.nan, 1, 1, np.nan, 0, 2]]).T
    history = tabular.History(readings, np.array([[0, 1, 0, 1, 1, 0, 0]]).T)
    assert tp.log_likelihood(arms, history) == pytest.approx([-7.4203760823], abs=1e-9)
    smoothed = smoothed_beliefs(chains_of_tabular(arms), rounds_of(history.log, 7))
    assert smoothed[1, 0] == pytest.approx([0.160601, 0.315140, 0.524260], abs=1e-6)


@given(SEEDS)
def test_the_filter_and_the_smoother_are_sums_over_paths(seed):
    rng = np.random.default_rng(seed)
    chains = Chains(
        rng.dirichlet(np.ones(3), (2, 2, 3)),
        rng.dirichlet(np.ones(4), (2, 3)),
        rng.dirichlet(np.ones(3), 2),
        n_arms=2,
    )
    readings, pulled = random_log(rng, 4, (2, 4, 2))
    log = tabular.History(readings, pulled).log
    smoothed = smoothed_beliefs(chains, rounds_of(log, 8)).reshape(2, 4, 2, 3)
    expected = np.zeros(2)
    for episode, k in itertools.product(range(2), range(2)):
        arm = chains.initial[k], chains.transitions[k], chains.emissions[k]
        total, states = over_all_paths(*arm, readings[episode, :, k], pulled[episode, :, k])
        expected[k] += np.log(total)
        np.testing.assert_allclose(smoothed[episode, :, k], states, atol=1e-12)
    np.testing.assert_allclose(general(chains, log), expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("entry", "noisy"), [("stationary", False), ("given", False), ("stationary", True)]
)
def test_every_two_state_likelihood_is_the_general_one(entry, noisy, seed):
    rng = np.random.default_rng(seed)
    errors = rng.uniform(0, 0.4, (2, 3)) if noisy else ()
    arms = tp.Arms(*rng.uniform(0.05, 0.95, (5, 3)), *errors)
    readings, pulled = random_log(rng, 2)
    history = tp.History(readings, pulled=pulled, entry=entry)
    expected = general(chains_of(arms, entry), history)

    still = with_drift(arms, Drift(np.zeros(10), np.ones(3), np.zeros(10)))
    forms = {"numpy": tp.log_likelihood(arms, history), "panel": tp.log_likelihood(still, history)}
    by_table = FiniteFit(listed_support(tp.FinitePrior(arms[:1])), history).log_evidence()
    assert by_table[0] == pytest.approx(expected[0], abs=1e-10)
    with jax.enable_x64(True):
        data = readings_of(history, noisy)
        forms["compiled"] = np.bincount(data.arm, jax.jit(log_likelihood_terms)(arms, data), 3)
        if not noisy:  # A tally counts a pull with no reading as a rest.
            history = tp.History(readings, pulled=pulled & ~np.isnan(readings), entry=entry)
            slots = slot_blocks(tally_of(counts_of(history), slice(0, 3)), np.float64)
            by_tally = jax.jit(tally_log_likelihood)(arms, *slots)
            np.testing.assert_allclose(by_tally, general(chains_of(arms, entry), history))
    for name, values in forms.items():
        np.testing.assert_allclose(values, expected, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("seed", range(3))
def test_the_moves_of_seen_states_give_the_general_likelihood_and_beliefs(seed):
    rng = np.random.default_rng(seed)
    chains = Chains(rng.dirichlet(np.ones(3), (3, 2, 3)), None, None, 3)
    log = tabular.History(*random_log(rng, 3, (2, 9, 3))).log
    with jax.enable_x64(True):
        by_moves = jax.jit(log_likelihood_terms)(chains, moves_of(log, 3))
    np.testing.assert_allclose(by_moves, general(chains, log), atol=1e-10)

    read_exactly = Chains(chains.transitions, np.eye(3)[None], np.full((1, 3), 1 / 3), 3)
    quick, filtered = (ManyStates().belief_in_round(x, log, 1, 9) for x in (chains, read_exactly))
    np.testing.assert_allclose(quick, filtered, atol=1e-12)


def test_the_likelihood_of_tabular_arms_has_a_gradient():
    history = tabular.History(*random_log(np.random.default_rng(0), 3, (6, 2)))

    def total(logit):
        emissions = jax.nn.softmax(logit * np.eye(3))
        arms = tabular.Arms([[REST, PULL]] * 2, [0, 1, 2], emissions=emissions)
        return tp.log_likelihood(arms, history).sum()

    with jax.enable_x64(True):
        slope = (total(1.001) - total(0.999)) / 0.002
        assert float(jax.jit(jax.grad(total))(1.0)) == pytest.approx(slope, abs=1e-5)


def test_actions_are_kept_as_integers():
    events = Pulls(*np.array([[0, 0, 0], [0, 1, 2], [0, 0, 0], [1, 0, 1]]))
    log = history_before(from_pulls(events, (1, 3, 1), 3, None, np.array([2, 0, 1])), 2)
    assert log.event_actions.tolist() == [2, 0] and log.n_pulls == 1
    assert Record(log, None).history().event_actions.tolist() == [2, 0]
