import numpy as np
import pytest
from oracles import FIXED, full_trace

import tsrmab_ppl as tp

HISTORY = tp.History(tp.simulate(FIXED, "myopic", 2, 30).rewards, list("abcd"))


@pytest.mark.parametrize(
    ("prior", "method", "error"),
    [(tp.GridPrior(), "exact", 1e-12), (tp.BetaPrior(), "quadrature", 0.02)],
)
def test_p_good_is_the_ratio_of_evidences(prior, method, error):
    posterior = tp.infer(HISTORY, prior, method)
    then_good = tp.infer(tp.History(np.vstack([HISTORY.rewards[0], np.ones(4)])), prior, method)
    table = tp.recommend(posterior, 2)
    expected = np.exp(then_good.log_evidence - posterior.log_evidence)
    assert table["p_good"].sort_index().values == pytest.approx(expected, abs=error)
    assert list(table["pull"]) == [True, True, False, False]
    assert table["p_top"].sum() == pytest.approx(2)


@pytest.mark.parametrize("length", [None, 30])
@pytest.mark.long
def test_agrees_with_the_learners(length):
    prior = tp.GridPrior()
    table = tp.recommend(tp.infer(HISTORY, prior), 2, length).sort_index()
    ucb = tp.BayesUCB(prior, 4, 2, length, history=HISTORY)
    assert np.array_equal(np.flatnonzero(table["pull"]), ucb.select())
    chosen = [
        tp.ThompsonSampler(prior, 4, 2, length, seed=s, history=HISTORY).select()
        for s in range(600)
    ]
    assert np.bincount(np.ravel(chosen)) / 600 == pytest.approx(table["p_top"].values, abs=0.09)


@pytest.mark.parametrize("policy", ["whittle", "optimal", lambda arms, belief: belief])
@pytest.mark.parametrize("learner", ["bayes-ucb", "thompson"])
def test_the_best_available_arm_is_chosen(policy, learner):
    rewards = np.random.default_rng(0).random((40, 5, 3)) < [0.1, 0.95, 0.7]
    posterior = tp.infer(tp.History(rewards, list("abc")), tp.GridPrior())
    table = tp.recommend(posterior, 1, 5, policy, learner, exclude=["b"])
    assert list(table.index) == ["c", "a"] and list(table["p_top"]) == [1, 0]


def test_bad_requests():
    posterior = tp.infer(HISTORY, tp.GridPrior())
    with pytest.raises(ValueError, match="no arm 'x'"):
        tp.recommend(posterior, 1, exclude=["x"])
    with pytest.raises(ValueError, match="only 3 arms can be pulled"):
        tp.recommend(posterior, 4, exclude=["a"])


@pytest.mark.parametrize("learner", ["thompson", "random"])
def test_a_log_that_has_grown_gets_a_fresh_draw(learner):
    def advice(rounds):  # No pulls, so the posterior and the beliefs never change.
        posterior = tp.infer(tp.History(np.full((rounds, 4), np.nan)), tp.GridPrior())
        return tp.recommend(posterior, 1, learner=learner)

    assert advice(3).equals(advice(3))
    assert {advice(rounds).index[0] for rounds in range(1, 30)} == {0, 1, 2, 3}


def test_advice_day_after_day_finds_the_best_arm():
    trace = full_trace(tp.Arms([0.1, 0.1, 0.7, 0.1, 0.1, 0.1], [0.4, 0.4, 0.9, 0.4, 0.4, 0.4]), 60)
    log = np.full((61, 6), np.nan)
    for day, state in enumerate(trace, 1):
        posterior = tp.infer(tp.History(log[:day]), tp.GridPrior())
        arm = tp.recommend(posterior, 1, learner="thompson").index[0]
        log[day, arm] = state[arm]
    assert np.isfinite(log[:, 2]).sum() > 30


def test_a_learner_started_each_day_from_the_log_draws_afresh():
    histories = [tp.History(np.full((rounds, 4), np.nan)) for rounds in range(1, 30)]
    firsts = [tp.ThompsonSampler(tp.GridPrior(), 4, 1, None, history=h).select() for h in histories]
    assert set(np.ravel(firsts)) == {0, 1, 2, 3}
