import numpy as np
import pytest

import tsrmab_ppl as tp
from tsrmab_ppl import tabular
from tsrmab_ppl.plots.funder import Words, what_a_pilot_needs
from tsrmab_ppl.policies.budget import Limits, as_budget_of
from tsrmab_ppl.policies.lottery import plan_lottery

N_ARMS, BUDGET, ROUNDS = 100, 20, 8
START = np.arange(N_ARMS) % 2


def known(*parameters):
    point = tp.FinitePrior(tp.Arms(*([x] for x in parameters)))
    return tp.infer(tp.History([START], pulled=[0 * START], entry="given"), point)


def pilot(rng):
    """Of arms whose calls help only the lapsed, so that the list is of those."""
    states, pulled, chance = np.zeros((3, ROUNDS + 1, N_ARMS))
    states[0], chance[-1] = START, np.nan
    budget, limits = as_budget_of(BUDGET, N_ARMS, None), Limits(*np.ones((2, N_ARMS), bool))
    for week in range(ROUNDS):
        lapsed = states[week] == 0
        listed = 1 * (lapsed & (lapsed.cumsum() <= BUDGET))
        lottery = plan_lottery(0.4, budget, limits, listed, 1.0 * lapsed, lapsed)
        pulled[week], chance[week] = lottery.draw(rng), lottery.chances()[:, 1]
        states[week + 1] = rng.random(N_ARMS) < np.where(lapsed, 0.2 + 0.15 * pulled[week], 0.7)
    return tp.History(states, pulled=pulled, chance=chance, entry="given")


@pytest.mark.filterwarnings("ignore::tsrmab_ppl.InferenceWarning", "ignore:.*prior alone")
def test_power_is_the_share_of_pilots_that_show_the_gain():
    table = tp.power(known(0.2, 0.7, 0.35, 0.7), BUDGET, ROUNDS, lottery=0.4, draws=40)
    assert table["gain"]["whittle"] == pytest.approx(0.15 * BUDGET)
    assert table["gain"]["whittle - lapsed"] == pytest.approx(0, abs=1e-9)
    rng, n_pilots = np.random.default_rng(0), 150
    rows = [tp.evaluate(pilot(rng), "logged").iloc[0] for _ in range(n_pilots)]
    expected = table.loc["logged"]
    assert 0.3 < expected["power"] < 0.8
    shown = np.mean([row["low"] > 0 for row in rows])
    assert shown == pytest.approx(expected["power"], abs=3 * np.sqrt(0.25 / n_pilots))
    assert np.mean([row["se"] for row in rows]) == pytest.approx(expected["se"], rel=0.1)
    # A power of 0.8 takes a gain of 1.645 + 0.842 standard errors.
    needed = ROUNDS * (2.487 * expected["se"] / expected["gain"]) ** 2
    assert expected["rounds_needed"] == pytest.approx(needed, abs=1.1)
    assert expected["arms_needed"] == pytest.approx(N_ARMS * needed / ROUNDS, rel=0.02)


@pytest.mark.filterwarnings("ignore")
def test_it_says_when_nothing_can_be_shown():
    table = tp.power(known(0.2, 0.7, 0.205, 0.7), BUDGET, ROUNDS, lottery=0.2, draws=10)
    calls, lead, _ = what_a_pilot_needs(table, Words("week", "call"))
    assert "too small ever" in calls and "doubts that it is true" in lead
    assert table["rounds_needed"]["whittle - lapsed"] == np.inf


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("budget", "options", "cause"),
    [
        (5, {"lottery": 0}, "shows nothing"),
        ([5, 6], {}, "one budget"),
        (5, {"see": "pulled"}, "--see all"),
    ],
)
def test_bad_input(budget, options, cause):
    with pytest.raises(ValueError, match=cause):
        tp.power(known(0.2, 0.7, 0.3, 0.7), budget, ROUNDS, **{"lottery": 0.2} | options)


@pytest.mark.filterwarnings("ignore")
def test_rounds_that_end_an_episode_show_nothing():
    posterior, options = known(0.5, 0.5, 0.7, 0.7), {"lottery": 0.4, "draws": 10}
    whole, halved = (tp.power(posterior, BUDGET, 8, episode_length=x, **options) for x in (None, 2))
    assert halved["se"]["logged"] / whole["se"]["logged"] == pytest.approx(2**0.5, rel=0.03)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("max_wait", [None, 12])
def test_no_policy_spends_a_pull_on_an_arm_in_a_final_state(max_wait):
    rng, is_dead = np.random.default_rng(0), np.arange(24) < 12
    states = np.where(is_dead, 0, rng.integers(1, 3, (6, 24)))
    pulled = ~is_dead & (rng.random((6, 24)) < 0.5) & (np.arange(6) < 5)[:, None]
    prior = tabular.DirichletPrior(3, [[1, 1, 1], [0, 1, 1], [0, 1, 1]])
    posterior = tabular.infer(tabular.History(states, pulled, final=[0]), prior)
    pays_the_living = {"rewards": [[0, 0.5, 1], [0, 1.5, 2]], "max_wait": max_wait}
    table = tp.forecast(posterior, 3, 1, draws=20, lottery=0.5, **pays_the_living)
    np.testing.assert_allclose(table["gain_mean"].drop("none"), 3)
    assert tp.power(posterior, 3, 2, lottery=0.5, draws=4, **pays_the_living).attrs["arms"] == 12
