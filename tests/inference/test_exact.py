import itertools

import numpy as np
import pytest
from hypothesis import given
from oracles import NAN, SMALL, episodes, one_arm, paths, within_error

import tsrmab_ppl as tp


def test_reference_grid_posteriors():
    posterior = tp.infer(SMALL, tp.GridPrior())
    found = posterior.mean().p01, posterior.mean().p11, posterior.log_evidence
    assert np.ravel(found) == pytest.approx([0.4339369561, 0.7243939537, -6.2303906589], abs=1e-10)

    posterior = tp.infer(SMALL, tp.GridPrior(action_dependent=True))
    mean = posterior.mean()
    found = mean.p01, mean.p11, mean.active_p01, mean.active_p11, posterior.log_evidence
    expected = [0.573268, 0.584755, 0.372450, 0.692894, -6.276203]
    assert np.ravel(found) == pytest.approx(expected, abs=5e-7)


@given(episodes)
def test_weights_and_hidden_states_equal_brute_force(rows):
    values, weights = (0.2, 0.7), (0.25, 0.75)
    prior = tp.GridPrior(values, weights, action_dependent=True, learn_initial=True)
    joint, good = np.zeros((2,) * 5), np.zeros(np.shape(rows))
    for index in itertools.product((0, 1), repeat=5):
        found = [list(zip(*paths(row, *np.take(values, index)), strict=True)) for row in rows]
        joint[index] = np.take(weights, index).prod() * np.prod([sum(p) for _, p in found])
        good += joint[index] * np.array([np.average(x, axis=0, weights=p) for x, p in found])
    posterior = tp.infer(tp.History(np.array(rows)[..., None]), prior)
    assert posterior.weights.values[0] == pytest.approx(joint / joint.sum())
    assert posterior.log_evidence[0] == pytest.approx(np.log(joint.sum()), abs=1e-12)
    assert posterior.hidden_states().values[..., 0] == pytest.approx(good / joint.sum())


def test_reference_hidden_states():
    posterior = tp.infer(SMALL, tp.GridPrior([0.2, 0.8]))
    posterior._fit._weights[:] = [0, 1, 0, 0]  # All weight on p01=0.2, p11=0.8.
    expected = [1, 0.941176, 1, 1, 0.653061, 0.346939, 0, 0]
    assert posterior.hidden_states().values[0, :, 0] == pytest.approx(expected, abs=5e-7)


def test_sampled_paths_have_the_right_margins_and_pairs():
    posterior = tp.infer(SMALL, tp.GridPrior([0.2, 0.9], action_dependent=True, learn_initial=True))
    drawn = posterior.sample_hidden_states(20_000).values
    assert within_error(drawn, posterior.hidden_states().values)
    both = 0
    for index in itertools.product((0, 1), repeat=5):
        x, p = zip(*paths(SMALL.rewards[0, :, 0], *np.take([0.2, 0.9], index)), strict=True)
        both += posterior.weights.values[0][index] * np.average(
            np.array(x)[:, 4:6].prod(1), weights=p
        )
    assert within_error(drawn[:, 0, 4, 0] * drawn[:, 0, 5, 0], both)


def test_draws_and_summary_follow_the_weights():
    posterior = tp.infer(SMALL, tp.GridPrior())
    draws, summary = posterior.sample(50_000, seed=3), posterior.summary().iloc[0]
    assert within_error(draws.p11 == 0.8, posterior.weights.sel(p11=0.8).sum().item())
    assert within_error((draws.p01 - summary.p01_mean) ** 2, summary.p01_sd**2)
    assert [summary.p11_low, summary.p11_high] == list(np.quantile(draws.p11, [0.05, 0.95]))


@pytest.mark.parametrize("rewards", [np.empty((0, 2)), np.empty((0, 5, 2)), np.full((4, 2), NAN)])
def test_no_data_give_the_prior(rewards):
    posterior = tp.infer(
        tp.History(rewards), tp.GridPrior([0.1, 0.4, 0.7], [0.1, 0.2, 0.7 - 1e-12])
    )
    assert posterior.mean().p01 == pytest.approx([0.58, 0.58])
    assert posterior.log_evidence == pytest.approx([0, 0], abs=1e-12)
    assert list(posterior.summary()["uninformed"]) == ["p01, p11"] * 2


def test_grid_values_0_and_1():
    prior = tp.GridPrior([0, 0.5, 1])
    alternating = tp.infer(one_arm("0 1 " * 500), prior).mean()
    assert [alternating.p01[0], alternating.p11[0]] == pytest.approx([1, 0])
    always_bad = tp.infer(one_arm("0 - " * 500), prior)
    assert always_bad.mean().p01 == pytest.approx([0], abs=0.21)
    assert always_bad.weights.sel(p01=0, p11=1).item() == 0
    assert np.isfinite(always_bad.hidden_states()).all()


def test_data_that_no_point_explains_are_refused():
    history = tp.History([[0, 1], [0, 1], [0, 0], [0, 0]], ["fine", "odd"])
    with pytest.raises(ValueError, match=r"no point of the grid.*arm odd"):
        tp.infer(history, tp.GridPrior([0, 1]))


def test_summary_says_what_the_data_cannot_inform():
    arms = tp.Arms([0.3, 0.1], [0.8, 0.2], [0.6, 0.1], [0.9, 0.2])
    history = tp.simulate(arms, "best-fixed", 1, 50, 30)
    summary = tp.infer(history, tp.GridPrior(action_dependent=True)).summary()
    assert list(summary["uninformed"]) == ["p01, p11", "p01, p11, active_p01, active_p11"]
    assert tp.infer(history, tp.GridPrior()).summary()["uninformed"][0] == ""
