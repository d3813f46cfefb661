"""No arm gets another's data."""

import numpy as np
import pandas as pd
import pytest

import tsrmab_ppl as tp

GRID = tp.GridPrior()
NAMED = tp.History(pd.DataFrame({"a": [1, 1], "b": [0, 0]}))


def test_names_in_another_order_are_refused():
    with pytest.raises(ValueError, match="arm_names has the arms b, a, but they must be a, b"):
        tp.ThompsonSampler(GRID, 2, 1, None, history=NAMED, arm_names=["b", "a"])
    swapped = tp.History([[0, 1], [0, 1]], ["b", "a"])
    with pytest.raises(ValueError, match="reference has the arms b, a"):
        tp.distances(tp.infer(NAMED, GRID), tp.infer(swapped, GRID))


def test_an_integer_that_is_also_a_name_is_refused():
    posterior = tp.infer(tp.History([[1, 0, 1]], [1, 2, 3]), GRID)
    with pytest.raises(ValueError, match="position or a name"):
        tp.recommend(posterior, 1, exclude=[1])
    assert set(tp.recommend(posterior, 1, exclude=["1"]).index) == {"2", "3"}


def test_a_series_of_rewards_is_read_by_name():
    learner = tp.ThompsonSampler(GRID, 2, 2, None, arm_names=["a", "b"])
    learner.observe(pd.Series({"b": 1, "a": 0}), arms=["a", "b"])
    with pytest.raises(ValueError, match="rewards is for arms b, not a"):
        learner.observe(pd.Series({"b": 1}), arms=["a"])
    assert np.array_equal(learner.history.rewards, [[[0, 1]]])
