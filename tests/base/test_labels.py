"""A Series or DataFrame is matched to the arms by its labels, or refused."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import handlers

import tsrmab_ppl as tp

GRID = tp.GridPrior([0.2, 0.5, 0.8])
HELPED = tp.FinitePrior(tp.Arms([0.1], [0.9], [0.6], [0.95]))
P01, P11 = np.array([0.1, 0.3, 0.5, 0.2]), np.array([0.9, 0.6, 0.4, 0.8])
STATES = np.array([[1, 0, 0, 1], [1, 1, 0, 0], [0, 1, 0, 1], [1, 1, 1, 0], [0, 0, 1, 1.0]])
PULLS = np.array([[1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1], [1, 1, 0, 0], [0, 0, 1, 0]]) == 1
FREE, AGE = np.array([False, True, False, True]), np.array([30.0, 45.0, 21.0, 60.0])
# The labels that the user's tables have, and the names that the arms are given.
NAMINGS = [
    (["north", "east", "south", "west"],) * 2,
    ([1, 2, 3, 4], ["1", "2", "3", "4"]),
    ([40, 7, 1, 2], ["040", "007", "001", "002"]),
    ([2, 0, 3, 1], ["2", "0", "3", "1"]),
    ([0, 1, 2, 3], None),
]


class Tables:
    """Builds labelled inputs, with the arms in some order."""

    def __init__(self, labels, names, order, in_column=False):
        self.labels, self.names, self._order = labels, names, list(order)
        self._in_column = in_column

    def series(self, values, arms=range(4)):
        order = [k for k in self._order if k in arms]
        return pd.Series(np.asarray(values)[order], [self.labels[k] for k in order], name="value")

    def by_arm(self, values, arms=range(4)):
        series = self.series(values, arms)
        return series.rename_axis("member").reset_index() if self._in_column else series

    def by_round(self, values):
        return pd.DataFrame(values, columns=self.labels).iloc[:, self._order]

    def covariates(self):
        return pd.DataFrame(self.by_arm(AGE))

    def history(self):
        return tp.History(STATES, self.names)

    def arms(self):
        return tp.Arms(pd.Series(P01, self.labels), self.series(P11))


def seen(t):
    learner = tp.BayesUCB(HELPED, 4, 2, None, earn="all", see="all", arm_names=t.names)
    return learner.select(t.by_arm(STATES[1]))


def rewards(t):
    learner = tp.BayesUCB(GRID, 4, 3, None, arm_names=t.names)
    names = [t.names[k] for k in (3, 0, 2)] if t.names else [3, 0, 2]
    learner.observe(t.by_arm(STATES[0], [0, 2, 3]), names)
    return learner.history.rewards


def covariates(t):
    prior = tp.HierarchicalPrior(covariates=t.covariates())
    with jax.disable_jit():
        return handlers.seed(tp.collapsed_bandit, 0)(prior, t.history()).p01


ENTRY_POINTS = {
    "seen": seen,
    "rewards": rewards,
    "covariates": covariates,
    "select": lambda t: tp.BayesUCB(GRID, 4, 2, 5, arm_names=t.names).select(None, t.by_arm(FREE)),
    "recommend": lambda t: tp.recommend(
        tp.infer(t.history(), GRID), 1, available=t.by_arm(FREE)
    ).to_numpy(float),
    "forecast": lambda t: tp.forecast(
        tp.infer(t.history(), GRID), 1, 5, draws=9, available=t.by_round(PULLS)
    ),
    "replay": lambda t: tp.replay(t.history(), GRID, 1, None, available=t.by_round(PULLS)).rounds,
    "study": lambda t: tp.regret_study(
        GRID, 4, 1, 5, 1, learner="win-stay", runs=1, available=t.by_round(PULLS), arm_names=t.names
    )["value"],
    "simulate": lambda t: tp.simulate(t.arms(), "myopic", 1, 5, available=t.by_arm(FREE)).rewards,
    "value": lambda t: tp.policy_value(t.arms(), "myopic", 1, 5, available=t.by_round(PULLS)),
    "belief": lambda t: tp.whittle_index(t.arms(), t.by_arm([0.2, 0.4, 0.45, 0.7])),
    "pulled": lambda t: (
        tp.History(pd.DataFrame(STATES, columns=t.labels), pulled=t.by_round(PULLS)).pulled
    ),
    "pulled beside an array": lambda t: (
        tp.History(STATES, t.names, pulled=t.by_round(PULLS)).pulled
    ),
    "weights": lambda t: tp.FinitePrior(t.arms(), t.series(AGE)).weights,
}


@pytest.mark.filterwarnings("ignore:Covariate 'member'")
@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
@settings(max_examples=25)
@given(naming=st.sampled_from(NAMINGS), order=st.permutations(range(4)), in_column=st.booleans())
def test_shuffled_labels_give_the_same_result_or_a_refusal(entry_point, naming, order, in_column):
    run = ENTRY_POINTS[entry_point]
    expected = run(Tables(*naming, range(4)))
    try:
        result = run(Tables(*naming, order, in_column))
    except ValueError as error:
        # Only the labels 0, 1, 2, ... can be taken for positions.
        assert "To match by label" in str(error) and 0 in naming[0]
    else:
        assert np.array_equal(result, expected, equal_nan=True)


def test_integer_ids_are_labels():
    learner = tp.ThompsonSampler(HELPED, 3, 2, None, earn="all", see="all", arm_names=[1, 2, 3])
    assert learner.select(pd.Series([1, 0, 0], index=[3, 1, 2])).tolist() == [0, 1]
    history = tp.History(pd.DataFrame([[1, 0]], columns=[31, 12]))
    assert history.arm_names == ("31", "12")
    assert tp.History(pd.DataFrame([[1, 0]], columns=[1, 0])).rewards.tolist() == [[[0, 1]]]


def test_a_sorted_mask_for_unnamed_arms():
    available = pd.Series([True, False, False], index=[2, 0, 1])
    assert tp.ThompsonSampler(GRID, 3, 1, 10).select(available=available).tolist() == [2]


def test_names_given_beside_a_frame_match_its_columns_or_else_rename_them():
    frame = pd.DataFrame({"b": [1], "a": [0]})
    assert tp.History(frame, ["a", "b"]).rewards.tolist() == [[[0, 1]]]
    assert tp.History(frame, ["x", "y"]).rewards.tolist() == [[[1, 0]]]
    arms = tp.Arms(pd.Series({"a": 0.1, "b": 0.9}), 0.5)
    assert tp.log_likelihood(arms, tp.History(frame)) == pytest.approx(np.log([0.9 / 1.4, 5 / 6]))


def test_columns_of_one_table_go_together():
    week = pd.DataFrame({"member": ["c", "a"], "engaged": [1, 0]}, index=[7, 1])
    learner = tp.ThompsonSampler(GRID, 3, 2, None, arm_names=list("abc"))
    learner.observe(week["engaged"].sort_index(), week["member"])
    assert np.array_equal(learner.history.rewards, [[[0, np.nan, 1]]], equal_nan=True)


def test_labels_that_name_no_arm():
    named = tp.ThompsonSampler(GRID, 2, 1, None, see="all", arm_names=["a", "b"])
    for index, cause in (([1, 0], "positions or leftover row numbers"), (["a", "B"], "no row for")):
        with pytest.raises(ValueError, match=cause):
            named.select(pd.Series([1, 0], index))
    assert named.select(pd.Series([0, 1], index=[30, 31])).tolist() == [1]
    with pytest.warns(UserWarning, match="no names to match them with"):
        tp.ThompsonSampler(GRID, 2, 1, None).select(available=pd.Series({"z": True, "a": False}))
    with pytest.raises(ValueError, match=r"\.sort_index\(\)"):
        tp.History(pd.DataFrame(STATES).iloc[::-1])
    with pytest.raises(ValueError, match="true or false"):
        tp.recommend(tp.infer(tp.History(STATES), GRID), 1, exclude=list(FREE))
