"""`entry="given"` in the checks, the export and the learners; and the warnings that name it."""

import numpy as np
import pytest
from enrolment import programme

import tsrmab_ppl as tp
from tsrmab_ppl.inference.checks.stationarity import doubt_on_drift, doubt_on_start
from tsrmab_ppl.priors.checked import CheckedPrior

STEADY = np.zeros(12)
GRID = tp.GridPrior(values=(0.1, 0.3, 0.5, 0.7, 0.9), action_dependent=True)


def doubts(history, prior=GRID):
    checked = CheckedPrior(prior, history.n_arms)
    return bool(doubt_on_start(history, checked)), bool(doubt_on_drift(history, checked))


@pytest.mark.parametrize("seed", range(5))
def test_each_warning_comes_only_with_its_cause(seed):
    def history(trend, enrols):
        return programme(400, trend, seed, "stationary", enrols)

    assert doubts(history(STEADY, enrols=False)) == (False, False)
    assert doubts(history(STEADY, enrols=True)) == (True, False)
    assert doubts(history(np.linspace(0.8, -0.8, 12), enrols=True))[1]
    assert doubts(history(np.repeat([0.5, -0.5], 6), enrols=True))[1]


@pytest.mark.parametrize("policy", ["myopic", "whittle"])
def test_an_adaptive_policy_raises_neither_warning(policy):
    rng = np.random.default_rng(0)
    for n_arms, length, episodes in ((8, 20, 200), (200, None, 60)):
        arms = tp.Arms(*rng.uniform(0.05, 0.95, (2, n_arms)))
        history = tp.simulate(arms, policy, n_arms // 3, length, episodes)
        assert doubts(history, tp.GridPrior()) == (False, False)


def test_infer_names_the_start_and_not_dependence():
    n_flagged = 0
    for seed in range(10):
        rng, rows = np.random.default_rng(seed), [np.ones(200)]
        for _ in range(11):
            rows.append(rng.random(200) < np.where(rows[-1], 0.75, 0.1))
        with pytest.warns(tp.InferenceWarning, match="entry='given'"):
            check = tp.infer(tp.History(np.array(rows)), tp.GridPrior()).check_independence()
        assert "first readings" in check.verdict
        n_flagged += check.flagged
    assert n_flagged <= 2


def test_a_learned_start_is_said_to_be_idle():
    with pytest.warns(tp.InferenceWarning, match="drop learn_initial"):
        tp.infer(programme(5, STEADY), tp.GridPrior(learn_initial=True))


@pytest.mark.arviz
def test_given_readings_are_not_observations_in_arviz():
    history = programme(6, STEADY)
    posterior = tp.infer(history, GRID, draws=50)
    data = posterior.to_arviz(log_likelihood=True, posterior_predictive=True)
    n_observed = len(history.readings.arm) - 6
    for group in (data.observed_data, data.log_likelihood, data.posterior_predictive):
        assert group.sizes["pull"] == n_observed
    draws = tp.Arms(
        *(data.posterior[name].values for name in ("p01", "p11", "active_p01", "active_p11"))
    )
    by_story = posterior.to_arviz(log_likelihood="episode").log_likelihood["reward"]
    np.testing.assert_allclose(by_story, tp.log_likelihood(draws, history), atol=1e-6)


@pytest.mark.parametrize(
    "prior",
    [GRID, tp.GridPrior(noisy=True), tp.PersistentPrior(), tp.BetaPrior(action_dependent=True)],
)
def test_a_learner_keeps_the_entry_through_late_joiners_and_a_file(prior, tmp_path):
    history = programme(6, STEADY, late=0.7)
    states, pulled = history.rewards[0], history.pulled[0]
    start = tp.History(states[:1], pulled=pulled[:1], entry="given")
    assert np.isnan(states[2]).any()
    learner = tp.BayesUCB(prior, 6, 2, None, see="all", history=start, refit_every=1)
    for t in range(1, len(states)):
        learner.select(states[t])
        learner.observe(arms=np.flatnonzero(pulled[t]))
        if t == 1:
            learner.save(tmp_path / "learner.npz")
            learner = tp.BayesUCB.load(tmp_path / "learner.npz")
    assert learner.history.entry == "given"

    # What it learned round by round is what the whole history gives at once.
    at_once = tp.BayesUCB(prior, 6, 2, None, see="all", history=history)
    assert repr(learner) == repr(at_once)
    stepwise, whole = (vars(x)["_player"].state.posterior.statistics for x in (learner, at_once))
    if isinstance(prior, tp.BetaPrior):
        np.testing.assert_array_equal(stepwise.tally.n_readings, whole.tally.n_readings)
        assert "quadrature" in repr(learner)
    else:
        np.testing.assert_allclose(stepwise, whole, atol=1e-6)


def test_replay_keeps_the_entry():
    trace = tp.History(programme(6, STEADY).rewards, entry="given")
    assert tp.replay(trace, tp.GridPrior(), 2, None).history.entry == "given"


def test_calibration_passes_where_arms_enrol():
    assert tp.calibrate(tp.GridPrior(), 4, 2, 6, 2, simulations=150, entry="given").passed


def test_an_unknown_entry_is_refused():
    with pytest.raises(ValueError, match="entry must be"):
        tp.History([[1]], entry="first")
