"""What a pull does over a whole log, and the chances that a trial records."""

import numpy as np
import pandas as pd
import pytest
from enrolment import programme

import tsrmab_ppl as tp


def test_the_weighted_effect_is_a_weighted_regression_with_clustered_errors():
    history = programme(30, np.zeros(8))
    chance, pulled = history.chance[0, :-1], history.pulled[0, :-1]
    is_used = ~np.isnan(chance)
    outcome, arm = history.rewards[0, 1:][is_used], np.nonzero(is_used)[1]
    design = np.c_[np.ones(len(arm)), pulled[is_used]]
    weighted = design / np.where(pulled, chance, 1 - chance)[is_used, None]
    bread = np.linalg.inv(weighted.T @ design)
    coefficients = bread @ weighted.T @ outcome
    scores = pd.DataFrame(weighted * (outcome - design @ coefficients)[:, None]).groupby(arm).sum()
    sandwich = bread @ (scores.T @ scores).to_numpy() @ bread

    result = tp.weighted_effect(history)
    assert (result.after_rest, result.effect) == pytest.approx(coefficients)
    assert result.se == pytest.approx(np.sqrt(sandwich[1, 1]))
    assert result.n_rounds == len(arm)


# Each check of the randomisation raises one false alarm in these 600 trials.
@pytest.mark.filterwarnings("ignore:A round.s reading depends", "ignore:The pulls do not follow")
def test_its_interval_covers_when_the_chances_adapt():
    n_trials, n_arms, n_rounds, effect = 600, 40, 20, 0.15
    rng = np.random.default_rng(0)
    level = rng.uniform(0.05, 0.45, (n_trials, n_arms))
    states, chance, pulled = np.zeros((3, n_rounds, n_trials, n_arms))
    for t in range(n_rounds - 1):
        # Those who have been good least are pulled most, so a plain comparison is biased.
        chance[t] = 0.85 - 0.7 * states[: t + 1].mean(axis=0)
        pulled[t] = rng.random(level.shape) < chance[t]
        states[t + 1] = rng.random(level.shape) < level + 0.35 * states[t] + effect * pulled[t]
    results = [
        tp.weighted_effect(tp.History(states[:, i], pulled=pulled[:, i], chance=chance[:, i]))
        for i in range(n_trials)
    ]
    coverage = np.mean([result.low < effect < result.high for result in results])
    assert abs(coverage - 0.9) < 3 * np.sqrt(0.9 * 0.1 / n_trials)
    assert states[1:][pulled[:-1] == 1].mean() - states[1:][pulled[:-1] == 0].mean() < effect - 0.05


def test_the_models_effect_is_the_mean_gain_at_the_readings():
    history = programme(5, np.zeros(9))
    posterior = tp.infer(history, tp.BetaPrior(action_dependent=True))
    mean, states = posterior.mean(), history.rewards[0]
    gains = states * (mean.active_p11 - mean.p11) + (1 - states) * (mean.active_p01 - mean.p01)
    overall = posterior.overall_effect()
    assert abs(overall.effect - np.nanmean(gains)) < 4 * overall.sd / np.sqrt(400)
    assert overall.low < overall.effect < overall.high


LOG = """week,member,engaged,called,p
1,a,,no,0.5
1,b,1,yes,25%
2,a,1,yes,0.5
2,b,0,no,0
3,a,0,no,
3,b,1,no,1
"""


def test_chances_are_read_also_where_nothing_else_was(read):
    history = read(LOG, action="called", chance="p", entry="given")
    np.testing.assert_array_equal(history.chance[0], [[0.5, 0.25], [0.5, 0], [np.nan, np.nan]])
    assert history.entry == "given" and "chance 'p'" in history.notes[0]
    frame = pd.DataFrame({"a": [1, 0], "b": [0, 1]})
    by_label = tp.History(frame, pulled=frame, chance=pd.DataFrame({"b": [0.2, 1], "a": [0.7, 0]}))
    np.testing.assert_array_equal(by_label.chance[0], [[0.7, 0.2], [0, 1]])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("yes,0.5", "yes,1.5", "line 4: '1.5' in column 'p' is not a chance"),
        ("yes,0.5", "yes,half", "line 4: 'half' in column 'p' is not a chance"),
        ("yes,0.5", "yes,0", "line 4: 'p' is 0, but the arm was pulled"),
        ("0,no,0\n", "0,no,1\n", "line 5: 'p' is 1, but the arm was not pulled"),
        ("3,a", "2,a,,yes,0.4\n3,a", "line 6: this row disagrees with line 4 on the chance"),
    ],
)
def test_a_bad_chance_is_refused_with_its_line(read, old, new, cause):
    with pytest.raises(ValueError, match=cause):
        read(LOG.replace(old, new), action="called", chance="p")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tp.History([[1, 0]], chance=[[0.5, -0.1]]), r"chance\[0, 1\] is -0.1"),
        (lambda: tp.History([[1, 0]], chance=[[0, 0.5]]), "above 0 at a pull"),
        (lambda: tp.History([[1, 0]], chance=[0.5]), "chance has shape"),
        (lambda: tp.weighted_effect(tp.History([[1, 0]])), "needs the chance"),
        (lambda: tp.weighted_effect(tp.History([[1, 0]], chance=[[1, 1]])), "0 such rounds"),
        (lambda: tp.read_log(tp.example("calls"), chance="called"), "needs --action"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_tiny_chances_get_a_warning():
    history = programme(20, np.zeros(6))
    chance = history.chance
    chance[0, 4, 0] = 0.001
    with pytest.warns(tp.InferenceWarning, match="weights can reach 1,000"):
        tp.weighted_effect(tp.History(history.rewards, pulled=history.pulled, chance=chance))
