"""A programme with texts and visits: its log, its fit, its list and its forecast."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import tsrmab_ppl as tp
from tsrmab_ppl import tabular
from tsrmab_ppl.model.arms import Drift, chains_of, with_drift
from tsrmab_ppl.model.likelihood import log_likelihood_terms, readings_of
from tsrmab_ppl.model.moves import moves_of, states_in_round

NAMES, COSTS = ["none", "text", "visit"], {"text": 1, "visit": 3}
CHANCES = np.array([0.5, 0.3, 0.2])
EVERY_STATE = {"earn": "all", "see": "all"}


def three_actions(n_arms, **others):
    p = np.random.default_rng(0).uniform(0.1, 0.9, (6, n_arms))
    return tp.Arms(*p[:4], other_actions=[(p[4], p[5])], **others)


def sum_over_paths(chains, readings, actions, arm):
    total, (moves, start) = 0, (chains.transitions[arm], chains.initial[arm])
    emitted = np.eye(2) if chains.emissions is None else chains.emissions[arm]
    for path in itertools.product((0, 1), repeat=len(readings)):
        terms = [moves[a, s, t] for a, s, t in zip(actions[:, arm], path, path[1:], strict=False)]
        terms += [emitted[s, int(y)] for s, y in zip(path, readings[:, arm], strict=True) if y >= 0]
        total += start[path[0]] * np.prod(terms)
    return total


@pytest.mark.parametrize("errors", [{}, {"false_good": 0.1, "false_bad": 0.2}])
def test_every_likelihood_and_the_smoother_equal_a_sum_over_paths(errors):
    rng = np.random.default_rng(1)
    readings = rng.choice([0, 1, np.nan], (8, 5), p=[0.25, 0.25, 0.5])
    readings[0], actions = 1, rng.integers(3, size=(8, 5))
    arms, history = three_actions(5, **errors), tp.History(readings, pulled=actions)
    chains = chains_of(arms)
    exact = np.log([sum_over_paths(chains, readings, actions, arm) for arm in range(5)])
    np.testing.assert_allclose(tp.log_likelihood(arms, history), exact)
    steady = with_drift(arms, Drift(np.zeros(8), np.ones(3), np.zeros(8)))
    np.testing.assert_allclose(tp.log_likelihood(steady, history), exact)
    with jax.enable_x64(True):
        terms = jax.jit(log_likelihood_terms)(arms, readings_of(history, arms.noisy, width=5))
        assert terms.sum() == pytest.approx(exact.sum())
        if not errors:
            log = tabular.History(readings, actions).log
            by_arm = log_likelihood_terms(chains, moves_of(log, 2))
            np.testing.assert_allclose(by_arm + np.log(arms.stationary), exact)
            belief = None
            for row, taken in zip(readings, actions, strict=True):
                belief = tp.next_belief(arms, belief, row, taken)
            np.testing.assert_allclose(states_in_round(chains, log, 0, 8)[:, 1], belief)

    if not errors:
        known = tp.infer(history, tp.BetaPrior(action_dependent=True), constant(arms), draws=4)
        t, arm = np.argwhere(np.isnan(readings))[0]
        readings[t, arm] = 1
        expected = sum_over_paths(chains, readings, actions, arm) / np.exp(exact[arm])
        assert known.hidden_states()[0, t, arm] == pytest.approx(expected)


def constant(arms):
    return lambda history, n, seed: jax.tree.map(lambda x: np.tile(x, (n, 1)), arms)


@pytest.fixture(scope="module")
def programme():
    """Texts help only those with a phone, and visits only the others."""
    rng, n_members, weeks = np.random.default_rng(0), 420, 14
    phone = np.arange(n_members) % 2
    logits = rng.normal([-1.5, 1], 0.3, (n_members, 2))[:, None]
    p_good = expit(logits + np.c_[0 * phone, 1.5 * phone, 2.5 * (1 - phone)][..., None])
    actions = rng.choice(3, (weeks, n_members), p=CHANCES)
    states = np.zeros((weeks, n_members), dtype=int)
    states[0] = rng.random(n_members) < 0.4
    for t in range(weeks - 1):
        states[t + 1] = rng.random(n_members) < p_good[range(n_members), actions[t], states[t]]
    propensity = CHANCES[actions]
    actions[-1], propensity[-1] = 0, np.nan
    options = {"action_names": NAMES, "entry": "given", "propensity": propensity}
    history = tp.History(states, pulled=actions, **options)
    in_state = np.take_along_axis(p_good[None], states[:-1, :, None, None], axis=3)[..., 0]
    return history, pd.DataFrame({"phone": phone}), (in_state - in_state[..., :1]).mean(axis=(0, 1))


@pytest.fixture(scope="module")
def posterior(programme):
    history, roster, _ = programme
    return tp.infer(history, tp.HierarchicalPrior(True, covariates=roster), draws=100)


@pytest.mark.slow
def test_the_model_and_the_randomisation_find_each_effect(programme, posterior):
    history, _, true_effects = programme
    assert posterior.method == "pooled" and not posterior.problem
    for name, truth in zip(NAMES[1:], true_effects[1:], strict=True):
        weighted, model = (
            tp.weighted_effect(history, action=name),
            posterior.overall_effect(action=name),
        )
        assert abs(weighted.effect - truth) < 3 * weighted.se
        assert abs(model.effect - truth) < 3 * model.sd
    slopes = posterior.population()
    assert (
        slopes["low"]["text effect_p01", "phone"] > 0 > slopes["high"]["visit effect_p01", "phone"]
    )
    assert {"text p01_mean", "visit effect_mean"} <= set(posterior.summary())
    with pytest.raises(ValueError, match="one of text, visit"):
        tp.weighted_effect(history)
    misstated = tp.History(
        history.rewards, pulled=history.actions, propensity=history.propensity**2
    )
    with pytest.warns(tp.InferenceWarning, match="propensities do not fit"):
        tp.weighted_effect(misstated, action=1)


@pytest.mark.parametrize("learner", ["bayes-ucb", "thompson", "knowledge-gradient"])
def test_each_member_gets_the_contact_that_helps(posterior, learner):
    advice = tp.recommend(posterior, 400, learner=learner, costs=COSTS, **EVERY_STATE)
    assert 398 <= advice["cost"].sum() <= 400
    assert advice["cost"].equals(advice["action"].map(COSTS).fillna(0.0))
    has_phone = pd.Series(advice.index % 2, advice.index).groupby(advice["action"]).mean()
    assert has_phone["text"] > 0.9 and has_phone["visit"] < 0.1
    assert advice["pull"].is_monotonic_decreasing


def test_each_group_keeps_to_its_own_budget_and_the_limits(programme, posterior):
    team = np.where(np.arange(420) < 100, "A", "B")
    options = {"costs": COSTS, "by": team, **EVERY_STATE}
    advice = tp.recommend(posterior, {"A": 30, "B": 7}, cooldown=1, **options)
    assert advice.groupby("group")["cost"].sum().to_dict() == {"A": 30, "B": 7}
    assert not programme[0].pulled[0, -2, advice.index[advice["pull"]]].any()
    shared = tp.recommend(posterior, 37, **options).drop(columns="group")
    pd.testing.assert_frame_equal(shared, tp.recommend(posterior, 37, costs=COSTS, **EVERY_STATE))
    for budget, message in [
        ({"A": 30}, "'B' has no budget"),
        ({"A": 3, "B": 3, "C": 3}, "budget for 'C'"),
        ({"A": 0.5, "B": 3}, "buys nothing"),
    ]:
        with pytest.raises(ValueError, match=message):
            tp.recommend(posterior, budget, **options)
    for change, message in [
        ({"costs": None}, "give costs="),
        ({"costs": {"text": 1}}, "no cost for the action 'visit'"),
        ({"costs": COSTS | {"call": 2}}, "the actions are"),
        ({"policy": "whittle"}, "for two actions"),
    ]:
        with pytest.raises(ValueError, match=message):
            tp.recommend(posterior, 9, **options | change)


def test_groups_and_costs_serve_two_actions_too():
    arms = tp.Arms(np.full(6, 0.3), 0.8, [0.9, 0.8, 0.7, 0.6, 0.1, 0.1], 0.8)
    readings = [[0] * 6, [1] * 6] * 2 + [[0] * 6]
    history = tp.History(readings, pulled=np.outer([1, 1, 0, 0, 0], np.ones(6)))
    known = tp.infer(history, tp.BetaPrior(action_dependent=True), constant(arms), draws=4)

    def listed(budget, **options):
        with pytest.warns(UserWarning, match="no calls"):
            advice = tp.recommend(known, budget, **EVERY_STATE, **options)
        return sorted(advice.index[advice["pull"]])

    assert listed({"A": 1, "B": 2, "C": 0}, by=list("AABBBC")) == [0, 2, 3]
    for policy in ({}, {"policy": "whittle"}):
        assert listed(6, costs=[0, 1], **policy) == [0, 1, 2, 3]
        assert listed(3, costs={"pull": [3, 1, 1, 1, 1, 1]}, **policy) == [1, 2, 3]


def test_a_forecast_meets_its_closed_form():
    """Without memory, a text adds 0.2 and a visit 0.5. Ten units buy ten texts, and then visits."""
    arms = tp.Arms(np.full(10, 0.3), 0.3, 0.5, 0.5, other_actions=[(0.8, 0.8)])
    rng = np.random.default_rng(0)
    history = tp.History(
        rng.integers(2, size=(9, 10)), pulled=rng.integers(3, size=(9, 10)), action_names=NAMES
    )
    known = tp.infer(history, tp.BetaPrior(action_dependent=True), constant(arms), draws=4)
    table = tp.forecast(known, [5, 20], 6, draws=2000, costs=COSTS, **EVERY_STATE).loc["lagrangian"]
    assert table[["n_text", "n_visit", "spent"]].to_numpy().tolist() == [[5, 0, 5], [5, 5, 20]]
    np.testing.assert_allclose(table["gain_mean"], [5 * 1.0, 5 * 3.5], atol=0.3)
    np.testing.assert_allclose(table["one_more"], [5 * 0.2, 5 * 0.3 / 3], atol=0.1)


def test_an_action_that_was_never_tried_is_not_advised_in_silence(programme):
    history = programme[0]
    part = history.rewards[0, :, :20], history.actions[0, :, :20]
    log = tabular.History(*part, action_names=[*NAMES, "letter"])
    fit = tabular.infer(log, tabular.DirichletPrior(2, n_actions=4))
    with pytest.warns(UserWarning) as caught:
        advice = tabular.recommend(fit, [0, 1], 9, costs=COSTS | {"letter": 1})
    assert "the action 'letter'" in str(caught[0].message) and advice["cost"].sum() == 9


@pytest.mark.slow
def test_a_backtest_replays_the_actions_and_measures_each(programme):
    history, roster, true_effects = programme
    table = tp.backtest(history, tp.HierarchicalPrior(True, covariates=roster), 4, [9], draws=50)
    (row,) = table.to_dict("records")
    assert abs(row["mean"] - row["actual"]) < row["high"] - row["low"] < 0.15 * row["actual"]
    for name, truth in zip(NAMES[1:], true_effects[1:], strict=True):
        assert abs(row[f"effect_all_{name}"] - truth) < 3 * row[f"effect_all_{name}_se"]
        assert row[f"effect_listed_{name}"] > row[f"effect_all_{name}"]


def test_what_assumes_two_actions_refuses_more(programme):
    history, arms = programme[0], three_actions(4)
    for call in (
        lambda: tp.infer(history, tp.GridPrior([0.2, 0.8], action_dependent=True)),
        lambda: tp.log_likelihood(tp.Arms(np.full(420, 0.2), 0.7, 0.5, 0.8), history),
        lambda: tp.ThompsonSampler(tp.GridPrior(), 420, 2, None, history=history),
        lambda: tp.compare_priors(history),
        lambda: tp.simulate(arms, "myopic", 1, 5),
        lambda: tp.whittle_index(arms, 0.5),
        lambda: tp.regret_study(tp.GridPrior(), 4, 1, 5, 1, truth=arms),
    ):
        with pytest.raises(ValueError, match="actions"):
            call()


READINGS = "week,patient,state\n1,a,1\n1,b,0\n2,a,0\n2,b,1\n3,a,1\n3,b,1\n"


def test_a_log_names_its_actions_in_one_file_or_two(tmp_path, read):
    contacts = tmp_path / "contacts.csv"
    contacts.write_text("Patient,kind,Week,note\nb,Visit,1,x\na,text,2,y\n")
    options = {"action": "kind", "action_names": NAMES}
    assert read(READINGS, contacts=contacts, **options).actions[0].tolist() == [
        [0, 2],
        [1, 0],
        [0, 0],
    ]
    assert read(READINGS, contacts=contacts).n_pulls == 2
    one_file = (
        "week,patient,state,kind,p\n1,a,1,,0.5\n1,b,0,visit,0.2\n2,a,0,text,0.3\n2,b,1,no,1\n"
    )
    history = read(one_file, propensity="p", timing="after", **options)
    assert history.actions[0].tolist() == [[0, 2], [1, 0], [0, 0]]
    assert history.propensity[0, :2].tolist() == [[0.5, 0.2], [0.3, 1]]
    as_pulls = read(one_file, action="kind", pull="text,visit", propensity="p")
    assert as_pulls.chance[0].tolist() == [[0.5, 0.2], [0.3, 0]]

    contacts.write_text("Patient,kind,Week\nb,visit,1\nb,text,1\n")
    with pytest.raises(ValueError, match=r"line 3 of .*contacts.*--keep costliest"):
        read(READINGS, contacts=contacts, **options)
    assert read(READINGS, contacts=contacts, keep="costliest", **options).actions[0, 0, 1] == 2
    contacts.write_text("Patient,kind,Week\nb,letter,1\n")
    with pytest.raises(ValueError, match=r"'letter' in column 'kind' has no cost"):
        read(READINGS, contacts=contacts, **options)


@pytest.mark.slow
def test_a_week_on_the_command(programme, command, tmp_path):
    history, roster, _ = programme
    week, member = np.indices((14, 420)).reshape(2, -1)
    kind = np.array(NAMES)[history.actions.ravel()]
    log = pd.DataFrame({"week": week + 1, "member": member, "engaged": history.rewards.ravel()})
    log.to_csv("log.csv", index=False)
    log.drop(columns="engaged").assign(kind=kind)[kind != "none"].to_csv(
        "contacts.csv", index=False
    )
    teams = np.where(roster.index < 100, "<b>East", "../West")
    roster.assign(team=teams).rename_axis("member").to_csv("roster.csv")
    flags = (
        "log.csv --contacts contacts.csv --action kind --cost visit=3,text=1 --roster roster.csv"
    )
    flags += " --earn all --draws 50 --by team --budget <b>East=20,../West=9 --json --out out"

    result = command(f"recommend {flags} --show phone")
    table = pd.DataFrame(result["arms"]).set_index("arm")
    assert result["actions"] == table["action"][result["pull"]].to_dict()
    assert table.groupby("group")["cost"].sum().to_dict() == {"<b>East": 20, "../West": 9}
    page = (tmp_path / "out" / "recommendation-b-east.html").read_text("utf-8")
    assert "&lt;b&gt;East" in page and "<b>East" not in page and "West</bdi>" not in page
    reach = pd.read_csv("out/who_is_called.csv", encoding="utf-8-sig").set_index(["by", "level"])
    assert reach.loc["phone", "called"].sum() == len(result["pull"])
    assert reach.loc["risk of staying lapsed", "lapsed"].sum() == np.sum(
        history.rewards[0, -1] == 0
    )

    rows = command(f"forecast {flags} --rounds 2 --no-backtest")["forecast"]
    spent = {row["policy"]: row["spent"] for row in rows}
    assert 28 < spent["lagrangian"] <= 29 and 0 < spent["lapsed"] <= 29
    assert "one more unit adds" in (tmp_path / "out" / "forecast.html").read_text("utf-8")
    assert "negative" in command(f"recommend {flags} --cost call=-1", status=2).err


def test_many_states_take_costs_on_the_command(command):
    rng = np.random.default_rng(0)
    week, member = np.indices((30, 4)).reshape(2, -1)
    columns = {"state": rng.choice(["ill", "fair", "well"], 120), "kind": rng.choice(NAMES, 120)}
    pd.DataFrame({"week": week, "member": member, **columns}).to_csv("log.csv", index=False)
    flags = (
        "log.csv --action kind --cost text=1,visit=3 --state ill=0,fair=1,well=2 --earn all --json"
    )
    assert set(command(f"fit {flags} --out out")["effects"]) == {"text", "visit"}
    assert set(command(f"recommend {flags} --budget 4 --out out")["actions"].values()) <= set(COSTS)
    assert command(f"forecast {flags} --budget 2.5,4 --rounds 3 --out out")["backtest"]
