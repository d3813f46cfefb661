import numpy as np
import pandas as pd
import pytest
from lotteries import untidy_trial

import tsrmab_ppl as tp
from tsrmab_ppl import tabular
from tsrmab_ppl.evidence.scores import Lot

SIMPLE = ["logged", "lapsed", "random"]


def test_a_score_is_unbiased_over_the_lot_whatever_the_guesses():
    rng = np.random.default_rng(0)
    chances, rule = rng.dirichlet(np.ones(3), (2, 5))
    outcomes, guess = rng.normal(size=(2, 5, 3))
    of_rule = of_log = 0
    for a in range(3):
        lot = Lot(np.ones(5, bool), np.full(5, a), chances[:, a], guess, outcomes[:, a])
        for_rule, for_log = lot.scores_of(rule), lot.scores_of(None)
        of_rule += chances[:, a] * (for_rule.guessed + for_rule.correction)
        of_log += chances[:, a] * (for_log.guessed + for_log.correction)
    effects = outcomes - outcomes[:, :1]
    np.testing.assert_allclose(of_rule, (rule * effects).sum(axis=1))
    np.testing.assert_allclose(of_log, (chances * effects).sum(axis=1))


@pytest.mark.filterwarnings("ignore:The pulls do not follow|A round's reading depends")
@pytest.mark.parametrize("ahead", [1, 2])
def test_it_is_unbiased_covers_and_beats_plain_weights_on_an_untidy_trial(ahead):
    rows, n_logs = [], 80
    for seed in range(n_logs):
        trial = untidy_trial(150, 9, seed, ahead=ahead)
        table = tp.evaluate(trial.history, [*SIMPLE, trial.rules], ahead=ahead)
        rows.append(table.assign(truth=trial.true_gains, plain=trial.plain))
    results = pd.concat(rows)
    errors = (results["gain"] - results["truth"]).groupby("policy")
    assert (errors.mean().abs() < 3.5 * errors.sem()).all()
    covered = results["truth"].between(results["low"], results["high"]).groupby("policy").mean()
    assert covered.min() > 0.9 - 3 * np.sqrt(0.09 / n_logs) and covered.mean() < 0.99
    assert (errors.std() < (results["plain"] - results["truth"]).groupby("policy").std()).all()


@pytest.fixture(scope="module")
def history():
    return untidy_trial(120, 8, 0).history


def changed(history, **arrays):
    given = {"rewards": history.rewards, "pulled": history.pulled, "chance": history.chance}
    return tp.History(**given | arrays, entry="given")


def test_our_list_uses_only_the_past():
    """Pulls do nothing here, but a list made from the whole log finds the arms that were lucky."""
    log = untidy_trial(300, 10, 0, effect=0).history
    assert abs((row := tp.evaluate(log, "whittle").iloc[0])["gain"]) < 3 * row["se"]
    mean = tp.infer(log, tp.GridPrior([0.2, 0.8], action_dependent=True), progress=False).mean()
    states = log.rewards[0]
    gain = np.where(states, mean.active_p11 - mean.p11, mean.active_p01 - mean.p01)
    row = tp.evaluate(log, {"hindsight": (gain > 0.1) & ~np.isnan(states)}).iloc[0]
    assert row["gain"] > 5 * row["se"]


def test_our_list_finds_those_who_respond():
    rng = np.random.default_rng(0)
    pulled = rng.random((30, 60)) < 0.5
    states = np.r_[np.zeros((1, 60)), pulled[:-1] & (np.arange(60) < 20)]
    log = tp.History(states, pulled=pulled, chance=np.full(pulled.shape, 0.5), entry="given")
    table = tp.evaluate(log, ["whittle", "random"], budget=10)
    assert table["gain"]["random"] == pytest.approx(10 / 3, abs=3 * table["se"]["random"])
    assert table["gain"]["whittle"] > 8 and table["difference_low"]["whittle"] > 0


def test_differences_are_paired(history):
    chance = np.nan_to_num(history.chance[0])
    table = tp.evaluate(history, {"all": chance, "most": 0.9 * chance}, baseline="most")
    assert table["difference"]["all"] == pytest.approx(0.1 * table["gain"]["all"])
    assert table["difference_se"]["all"] == pytest.approx(0.1 * table["se"]["all"])
    assert table.attrs["differences"][1]["gain"] == pytest.approx(-table["difference"]["all"])


def test_a_rule_that_pulls_the_unrandomised_is_flagged_with_their_number(history):
    is_good = history.rewards == 1
    chance = np.where(is_good & ~np.isnan(history.chance), 0, history.chance)
    log = changed(history, pulled=history.pulled & ~is_good, chance=chance)
    assert not tp.evaluate(log, ["logged", "lapsed"])["unrandomised"].any()
    with pytest.warns(tp.InferenceWarning, match=f"'good' makes {is_good[0, :-1].sum()} pulls"):
        assert tp.evaluate(log, {"good": is_good})["gain"]["good"] == 0
    with pytest.warns(tp.InferenceWarning, match="'random' makes .* judged among the others"):
        tp.evaluate(log, "random")

    rare = changed(log, chance=np.where(chance == 0, 1e-6, chance))
    with pytest.warns(tp.InferenceWarning, match="seldom or never drew a pull"):
        tp.evaluate(rare, {"good": is_good})


def test_a_cooldown_explains_who_was_not_randomised(history):
    rng, pulled = np.random.default_rng(0), np.zeros(history.shape[1:], bool)
    chance = np.where(np.isnan(history.rewards[0]), np.nan, 0.3)
    for week in range(len(pulled)):
        chance[week] *= ~pulled[week - 1]
        pulled[week] = rng.random(history.n_arms) < chance[week]
    log = changed(history, rewards=history.rewards[0], pulled=pulled, chance=chance)
    assert not tp.evaluate(log, SIMPLE, cooldown=1)["unrandomised"].any()
    with pytest.warns(tp.InferenceWarning, match="did not randomise"):
        tp.evaluate(log, "random")


def test_rounds_before_the_lottery_are_left_out_aloud(history):
    chance = history.chance
    chance[0, :3] = np.nan
    with pytest.warns(tp.InferenceWarning, match="no chances for 3 rounds"):
        assert tp.evaluate(changed(history, chance=chance), SIMPLE).attrs["rounds"] == 4


def test_tabular_arms_of_two_states_agree_and_scale_with_their_rewards(history):
    log = tabular.History(history.rewards, history.pulled, chance=history.chance)
    expected = tp.evaluate(history, SIMPLE)[["gain", "se"]]
    np.testing.assert_allclose(
        tp.evaluate(log, SIMPLE, rewards=[2, 5])[["gain", "se"]], 3 * expected
    )


def test_three_states_three_actions_and_teams_meet_their_true_gains():
    rng, n_rounds, n_arms = np.random.default_rng(0), 12, 600
    chances, rewards = np.array([0.5, 0.3, 0.2]), np.array([0, 0.5, 1])
    rows = np.array([[0.6, 0.3, 0.1], [0.4, 0.4, 0.2], [0.1, 0.2, 0.7]])  # By action.
    actions = rng.choice(3, (n_rounds, n_arms), p=chances)
    states = np.roll((rng.random((*actions.shape, 1)) > rows.cumsum(1)[actions]).sum(-1), 1, 0)
    log = tabular.History(states, actions, propensity=chances[actions])
    effects = rows @ rewards - rows[0] @ rewards
    options = {"rewards": rewards, "costs": [0, 1, 3], "by": np.repeat(["A", "B"], 300)}
    policies = ["logged", "random", "whittle", {"dear": np.full(actions.shape, 2)}]
    table = tp.evaluate(log, policies, budget={"A": 120, "B": 80}, refit_every=6, **options)
    truth = {
        "logged": 600 * chances @ effects,
        "random": 50 * effects.sum(),
        "dear": 600 * effects[2],
    }
    for name, gain in truth.items():
        assert table["gain"][name] == pytest.approx(gain, abs=3.5 * table["se"][name])
    assert 200 / 3 <= table["pulls"]["whittle"] <= 200
    with pytest.raises(ValueError, match="give a budget"):
        tp.evaluate(log, "random", **options)
    with pytest.raises(ValueError, match="must say which"):
        tp.evaluate(log, {"mask": actions > 0}, rewards=rewards)


def test_a_gain_does_not_reach_across_a_reset(history):
    arrays = history.rewards, history.pulled, history.chance
    rewards, pulled, chance = (x.reshape(2, 4, -1) for x in arrays)
    table = tp.evaluate(tp.History(rewards, pulled=pulled, chance=chance, entry="given"))
    assert table.attrs["rounds"] == 6 and np.isfinite(table["gain"]).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"policies": ["best"]}, "must be one of logged"),
        ({"policies": []}, "empty"),
        ({"policies": ["random", "random"]}, "twice"),
        ({"policies": np.ones((8, 120))}, "a list of names, or a dict"),
        ({"policies": {"mine": np.ones((7, 120))}}, r"shape \(8, 120\)"),
        ({"policies": {"mine": np.full((8, 120), 2)}}, "probability"),
        ({"baseline": "mine"}, "baseline must be one of"),
        ({"ahead": 8}, "8 more rounds"),
        ({"rewards": [0, 1]}, "tabular"),
        ({"budget": 0}, "budget"),
        ({"budget": {"A": 3, "B": 1}, "by": ["A"] * 120}, "a budget for 'B'"),
        ({"method": "guess"}, "method must be one of"),
        ({"prior": tp.BetaPrior()}, "action_dependent"),
    ],
)
def test_bad_input(history, options, cause):
    with pytest.raises(ValueError, match=cause):
        tp.evaluate(history, **options)


def test_logs_that_cannot_show_a_gain_are_refused(history):
    with pytest.raises(ValueError, match="drawn by lot"):
        tp.evaluate(changed(history, chance=None))
    with pytest.raises(ValueError, match="reads few arms"):
        tp.evaluate(changed(history, rewards=np.where(history.pulled, history.rewards, np.nan)))


def test_the_log_does_not_differ_from_its_own_rule(history):
    table = tp.evaluate(history, ["logged", {"its chances": np.nan_to_num(history.chance)}])
    assert table["difference"]["logged"] == pytest.approx(0, abs=1e-12)


def test_readings_that_a_pull_brings_about_are_flagged(history):
    is_read = history.pulled | (np.random.default_rng(0).random(history.shape) < 0.7)
    with pytest.warns(tp.InferenceWarning, match="reading in its own round likelier"):
        tp.evaluate(changed(history, rewards=np.where(is_read, history.rewards, np.nan)), "logged")


def test_a_list_whose_members_hardly_ever_rest_is_flagged():
    rng, chance = np.random.default_rng(0), np.tile(np.repeat([0.99, 0.02], [10, 90]), (8, 1))
    log = tp.History(
        rng.random((8, 100)) < 0.5, pulled=rng.random((8, 100)) < chance, chance=chance
    )
    for policy in ("logged", {"list": chance > 0.5}):
        with pytest.warns(tp.InferenceWarning, match="seldom or never drew a rest"):
            tp.evaluate(log, policy)


def test_what_an_action_itself_earns_is_left_out_aloud(history):
    log = tabular.History(history.rewards, history.pulled, chance=history.chance)
    with pytest.warns(UserWarning, match="depend on the action"):
        table = tp.evaluate(log, SIMPLE, rewards=[[0, 1], [-0.5, 0.5]])
    np.testing.assert_allclose(table["gain"], tp.evaluate(history, SIMPLE)["gain"])
