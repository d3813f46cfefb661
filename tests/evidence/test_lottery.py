import numpy as np
import pytest
from enrolment import programme
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tsrmab_ppl as tp
from tsrmab_ppl import tabular
from tsrmab_ppl.policies.budget import Limits, as_budget_of
from tsrmab_ppl.policies.knapsack import allocate
from tsrmab_ppl.policies.lottery import plan_lottery

SETTING = {"earn": "all", "see": "all"}
TEAMS = np.tile(["A", "B"], 12)
GRID = tp.GridPrior([0.2, 0.5, 0.8], action_dependent=True)


def require_frequencies(counts, n_draws, chances):
    """Exact binomial tails, at a level of 0.001 for all together."""
    binomial = stats.binom(n_draws, chances)
    assert np.minimum(binomial.cdf(counts), binomial.sf(counts - 1)).min() > 0.0005 / counts.size


def lottery_for(share, costs, amount, n_arms, seed):
    rng = np.random.default_rng(seed)
    budget = as_budget_of(amount, n_arms, costs)
    merit = rng.normal(size=n_arms)
    if costs is None:
        listed = 1 * (merit.argsort().argsort() >= n_arms - amount)
    else:
        gains = np.c_[np.zeros(n_arms), rng.normal(0.5, 1, (n_arms, costs.shape[1] - 1))]
        listed = allocate(gains[None], costs, amount)[0]
    limits = Limits(*np.ones((2, n_arms), bool))
    return budget, plan_lottery(share, budget, limits, listed, merit, rng.random(n_arms) < 0.4)


CASES = {
    "pulls": (None, 7),
    "one pull": (None, 1),
    "three kinds": (np.tile([0.0, 1, 4, 15], (30, 1)), 40),
    "money for all": (np.tile([0.0, 1, 2], (30, 1)), 100),
    "own costs": (np.random.default_rng(0).uniform(1, 3, (30, 3)) * [0, 1, 2], 12),
}


@pytest.mark.parametrize("case", CASES)
def test_each_action_is_drawn_as_often_as_its_chance(case):
    budget, lottery = lottery_for(0.2, *CASES[case], n_arms=30, seed=1)
    rng = np.random.default_rng(0)
    draws = np.array([lottery.draw(rng) for _ in range(3000)])
    chances = lottery.chances()
    assert budget.allows(draws) and (chances > 0).all()
    counts = (draws[..., None] == np.arange(chances.shape[1])).sum(axis=0)
    require_frequencies(counts, len(draws), chances)
    with pytest.raises(AssertionError):
        require_frequencies(counts, len(draws), np.roll(chances, 1, axis=0))


@given(st.floats(0.01, 1), st.integers(2, 25), st.integers(0, 3), st.integers(0, 999))
def test_any_lottery_keeps_the_budget_and_leaves_nobody_certain(share, n_arms, n_kinds, seed):
    rng = np.random.default_rng(seed)
    costs = np.tile(np.r_[0, rng.uniform(0.5, 5, n_kinds)], (n_arms, 1)) if n_kinds else None
    amount = int(rng.integers(1, n_arms)) + (5 if n_kinds else 0)
    budget, lottery = lottery_for(share, costs, amount, n_arms, seed)
    draws, chances = np.array([lottery.draw(rng) for _ in range(20)]), lottery.chances()
    assert budget.allows(draws) and (n_kinds or (draws.sum(axis=1) == amount).all())
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    assert ((chances[:, 0] > 0) & (chances[:, 0] < 1)).all()


def test_the_share_that_goes_by_lot():
    listed, chances = (lottery := lottery_for(0.2, None, 20, 100, 0)[1]).listed, lottery.chances()
    np.testing.assert_allclose(chances[listed == 1, 1], 0.8 + 0.2 * 20 / 100)
    np.testing.assert_allclose(lottery_for(1, None, 20, 100, 0)[1].chances()[:, 1], 0.2)


@pytest.fixture(scope="module")
def posterior():
    return tp.infer(programme(24, np.zeros(9), late=0), GRID)


def test_over_seeds_under_limits_and_teams_each_arm_is_pulled_as_stated(posterior):
    options = {"by": TEAMS, "cooldown": 1, "max_wait": 5, "lottery": 0.4, **SETTING}
    tables = [
        tp.recommend(posterior, {"A": 4, "B": 3}, seed=seed, **options).sort_index()
        for seed in range(120)
    ]
    first, pulls = tables[0], np.array([table["pull"] for table in tables])
    assert all(table["chance"].equals(first["chance"]) for table in tables)
    assert (pulls[:, TEAMS == "A"].sum(axis=1) == 4).all() and (pulls.sum(axis=1) == 7).all()
    require_frequencies(pulls.sum(axis=0), len(tables), first["chance"].to_numpy())
    is_cooling, is_forced = first["rested"] == 0, first["chance"] == 1
    assert is_cooling.any() and ((first["chance"] == 0) == is_cooling).all()
    assert is_forced.any() and not (first["rested"][is_forced] < 4).any()


def test_a_rerun_gives_the_same_list_and_the_cost_is_the_expected_loss(posterior):
    table = tp.recommend(posterior, 6, lottery=0.3, **SETTING)
    assert table.equals(tp.recommend(posterior, 6, lottery=0.3, **SETTING))
    without = tp.recommend(posterior, 6, **SETTING)
    assert set(table.index[table["listed"]]) == set(without.index[without["pull"]])
    assert "chance" not in without
    lost = table["gain"] @ (table["listed"] - table["chance"])
    assert table.attrs["lottery_cost"] == pytest.approx(lost) and lost > 0


def test_lots_favour_the_lapsed_and_the_nearly_listed(posterior):
    table = tp.recommend(posterior, 3, lottery=0.2, **SETTING)
    others = table[~table["listed"]].sort_values("score", ascending=False)
    by_state = others.groupby(others["p_good"].round())["chance"]
    assert by_state.mean()[0] > by_state.mean()[1]
    assert by_state.is_monotonic_decreasing.all() and by_state.nunique().min() > 1


def test_the_limit_on_waiting_has_a_price(posterior):
    limited, free = (tp.recommend(posterior, 4, max_wait=x, **SETTING) for x in (5, None))
    lost = free["gain"][free["pull"]].sum() - limited["gain"][limited["pull"]].sum()
    assert limited.attrs["max_wait_cost"] == pytest.approx(lost) and lost > 0


def test_several_actions_on_many_states():
    played = tabular.simulate(tabular.benchmark_arms("two-process", 16), "random", 12, 60)
    history = tabular.History(played.states, played.actions, action_names=["none", "text", "call"])
    posterior = tabular.infer(history, tabular.DirichletPrior(2, n_actions=3))
    setting = {"rewards": [0, 1], "costs": {"text": 1, "call": 2}, "lottery": 0.3}
    table = tp.recommend(posterior, 8, **setting)
    assert table["cost"].sum() <= 8 and table["chance"].between(0, 1, "neither").all()
    resting = table[~table["pull"]]
    np.testing.assert_allclose(resting["propensity"], 1 - resting["chance"])
    assert (table["propensity"] < table["chance"])[table["pull"]].all()
    assert tp.power(posterior, 8, 5, draws=10, **setting)["power"].between(0, 1).all()


def test_bad_lotteries(posterior):
    for share in (-0.1, 20, np.nan, "0.2", True):
        with pytest.raises(ValueError, match="lottery"):
            tp.recommend(posterior, 6, lottery=share, **SETTING)
    with pytest.warns(UserWarning, match="cannot reach 24 arms"):
        tp.recommend(posterior, 24, lottery=0.2, **SETTING)
