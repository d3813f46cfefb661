"""Readings apart from pulls: the likelihood, the posterior, and logs with actions."""

import itertools

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.contrib.funsor import enum, log_density
from numpyro.infer import util
from oracles import NAN, within_error

import tsrmab_ppl as tp

READINGS = np.array([1, NAN, 1, 1, NAN, NAN, 0, 0, NAN, 1])[:, None]
PULLS = np.array([0, 1, 0, 1, 1, 0, 1, 0, 0, 0])[:, None]
MIXED = tp.History(READINGS, pulled=PULLS)
REACTING = tp.BetaPrior(action_dependent=True)
SYSTEM = tp.Arms([0.1, 0.2, 0.3], [0.8, 0.6, 0.7], [0.4, 0.9, 0.2], [0.95, 0.95, 0.95])


def paths(readings, pulls, p01, p11, a01, a11, initial):
    """Every path of one arm through one episode, and its joint probability with the readings."""
    states = np.array(list(itertools.product((0, 1), repeat=len(pulls))))
    moves = np.array([[p01, p11], [a01, a11]])[np.asarray(pulls[:-1], int), states[:, :-1]]
    good = np.hstack([np.full((len(states), 1), initial), moves])
    return states, np.where(states, good, 1 - good).prod(1) * (states != 1 - readings).all(1)


def test_reference_values():
    arms = tp.Arms(0.2, 0.8, 0.5, 0.9)
    assert tp.log_likelihood(arms, MIXED) == pytest.approx([-4.2061041752], abs=1e-10)
    posterior = tp.infer(MIXED, tp.GridPrior(action_dependent=True))
    found = np.ravel([*jax.tree.leaves(posterior.mean()), posterior.log_evidence])
    assert found == pytest.approx([0.562570, 0.676021, 0.396560, 0.583671, -4.444109], abs=5e-7)
    assert np.array_equal(MIXED.pulled[0], PULLS) and MIXED.n_pulls == 4
    assert np.array_equal(MIXED.rewards[0], READINGS, equal_nan=True)


@pytest.mark.parametrize("seed", range(4))
def test_the_program_the_counts_and_a_sum_over_paths_agree(seed):
    rng = np.random.default_rng(seed)
    readings, pulls = rng.choice([0, 1, NAN, NAN, NAN], (2, 8, 3)), rng.random((2, 8, 3)) < 0.5
    chains, history = rng.random((5, 3)), tp.History(readings, pulled=pulls)
    sums = [
        [paths(readings[e, :, k], pulls[e, :, k], *chains[:, k]) for k in range(3)] for e in (0, 1)
    ]
    expected = np.log([[joint.sum() for _, joint in row] for row in sums]).sum(axis=0)
    assert tp.log_likelihood(tp.Arms(*chains), history) == pytest.approx(expected)

    def prior(n_arms):
        return tp.Arms(*chains)

    with jax.enable_x64(True):
        program = enum(handlers.seed(tp.restless_bandit, 0), first_available_dim=-3)
        explicit = log_density(program, (prior, pulls, readings), {"seen": ~np.isnan(readings)}, {})
        collapsed = util.log_density(tp.collapsed_bandit, (prior, history), {}, {})
    assert [float(explicit[0]), float(collapsed[0])] == pytest.approx([expected.sum()] * 2)

    posterior = tp.infer(history, tp.FinitePrior(tp.Arms(*chains[:, :1])))
    smoothed = [paths(readings[1, :, 2], pulls[1, :, 2], *chains[:, 0])]
    good = smoothed[0][1] @ smoothed[0][0] / smoothed[0][1].sum()
    assert posterior.hidden_states()[1, :, 2].values == pytest.approx(good)
    assert within_error(posterior.sample_hidden_states(3000)[:, 1, :, 2].values, good, 1e-3)


@pytest.mark.long
def test_nuts_on_pulls_without_readings_agrees_with_a_fine_grid():
    nodes, weights = np.polynomial.legendre.leggauss(10)
    exact = tp.infer(MIXED, tp.GridPrior((nodes + 1) / 2, weights, True)).summary()
    posterior = tp.infer(MIXED, REACTING)
    found = posterior.summary()
    for name in ("p01", "p11", "active_p01", "active_p11", "effect"):
        error = 5 * found[f"{name}_sd"] / np.sqrt(found.ess.clip(upper=2000))
        assert (abs(found[f"{name}_mean"] - exact[f"{name}_mean"]) < error).all()
    data = posterior.to_arviz(log_likelihood=True, posterior_predictive=True)
    assert data.log_likelihood["reward"].shape[-1] == 6 and not posterior.check_model().flagged[0]


@pytest.mark.parametrize("initial", [False, True])
def test_where_every_state_is_seen_no_mcmc_is_needed(initial):
    history = tp.simulate(SYSTEM, "myopic", 1, 4, 3, earn="all", see="all")
    nodes, weights = np.polynomial.legendre.leggauss(9 if initial else 22)
    exact = tp.infer(history, tp.GridPrior((nodes + 1) / 2, weights, True, initial))
    posterior = tp.infer(history, tp.BetaPrior(action_dependent=True, learn_initial=initial))
    assert posterior.method == "quadrature"
    assert posterior.log_evidence == pytest.approx(exact.log_evidence, abs=2e-4)
    means = (np.array(jax.tree.leaves(x.mean())) for x in (posterior, exact))
    assert next(means) == pytest.approx(next(means), abs=2e-4)
    assert within_error(posterior.sample(2000).active_p01, exact.mean().active_p01)
    with pytest.raises(ValueError, match="unless every state is seen"):
        tp.infer(MIXED, REACTING, "quadrature")


def test_the_effect_of_a_pull_and_where_the_log_cannot_tell():
    rng, state, rows = np.random.default_rng(0), np.zeros(3), []
    pulls = np.stack([np.zeros(3000), np.ones(3000), rng.random(3000) < 0.5], axis=1)
    for pulled in pulls:
        rows.append(state)
        state = rng.random(3) < 0.2 + 0.4 * state + 0.3 * pulled
    table = tp.infer(tp.History(rows, pulled=pulls), REACTING).summary()
    assert list(table.effect_unknown) == ["never pulled", "always pulled", ""]
    assert abs(table.effect_mean[2] - 0.3) < 3 * table.effect_sd[2] < 0.07


@pytest.mark.parametrize(
    ("yes", "no"), [("yes", "No"), ("TRUE", "false"), ("1", "0"), ("called", "")]
)
def test_a_log_with_actions(read, yes, no):
    text = f"week,id,state,call\n1,a,1,{yes}\n1,b,0,{no}\n2,a,,{yes}\n2,b,1,{no}\n3,a,0,{no}\n"
    history = read(text, action="call")
    assert np.array_equal(history.rewards[0], [[1, 0], [NAN, 1], [0, NAN]], equal_nan=True)
    assert history.pulled[0].tolist() == [[True, False], [True, False], [False, False]]
    ignored = read(text)
    assert ignored.n_pulls == 4 and "give --action 'call'" in " ".join(ignored.notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("week,id,state,call\n1,a,1,maybe\n", "line 2: 'maybe' in column 'call' is not an action"),
        ("week,id,state,call\n1,a,1,1\n1,a,1,0\n", "disagrees with line 2 on the action"),
        ("week,id,state\n1,a,1\n", "no column 'call'"),
        ("week,a,b,call\n1,1,0,1\n", "long form"),
    ],
)
def test_bad_actions_are_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, action="call")


def test_bad_marks_of_pulls_are_refused():
    for pulled, message in [(PULLS[:3], "pulled has shape"), (0.5 * PULLS, "true or false")]:
        with pytest.raises(ValueError, match=message):
            tp.History(READINGS, pulled=pulled)
