"""Matrices as users have them: labelled, sparse or rounded. And logs of extreme sizes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

from tsrmab_ppl import tabular

pytestmark = pytest.mark.filterwarnings("ignore:.*rest partly on the prior alone")

STATES = ["poor", "fair", "good"]
REST = pd.DataFrame([[0.7, 0.2, 0.1], [0.3, 0.6, 0.1], [0, 0.4, 0.6]], STATES, STATES)
PULL = pd.DataFrame([[0.4, 0.5, 0.1], [0.1, 0.2, 0.7], [0, 0.1, 0.9]], STATES, STATES)
REWARD = pd.Series([0, 0.4, 1], STATES)
START = pd.Series([0.5, 0.3, 0.2], STATES)
ARMS = tabular.Arms([[REST.values, PULL.values]], REWARD.values, START.values)


def assert_same(arms):
    for name in ("transitions", "rewards", "initial"):
        np.testing.assert_allclose(getattr(arms, name), getattr(ARMS, name))


@pytest.mark.parametrize(
    "pull",
    [
        PULL.sort_index(),
        PULL.sort_index(axis=1),
        xr.DataArray(PULL.iloc[::-1, [1, 2, 0]]),
        sparse.csr_matrix(PULL.values),
        sparse.coo_array(PULL.values),
    ],
)
def test_states_are_matched_by_label(pull):
    assert_same(tabular.Arms([[REST, pull]], REWARD.sort_index(), START[::-1].to_dict()))


def test_labels_that_differ_are_refused():
    with pytest.raises(ValueError, match="is for the states"):
        tabular.Arms([[REST, PULL]], REWARD.rename({"poor": "bad"}))


def test_rewards_and_concentrations_follow_the_historys_names():
    played = tabular.simulate(tabular.Arms([[REST, PULL]] * 4, REWARD), "random", 2, 40)
    history = tabular.History(played.states, played.pulled, state_names=STATES)
    counts = 1 + 10 * PULL
    plain = tabular.infer(history, tabular.DirichletPrior(3, counts.values))
    shuffled = tabular.DirichletPrior(3, counts.sort_index().sort_index(axis=1))
    labelled = tabular.infer(history, shuffled)
    np.testing.assert_allclose(labelled.mean(), plain.mean())
    pd.testing.assert_frame_equal(
        tabular.recommend(labelled, REWARD[::-1], 2), tabular.recommend(plain, REWARD.values, 2)
    )
    with pytest.warns(UserWarning, match="read by position"):
        tabular.infer(played, shuffled)


@pytest.mark.parametrize(
    "row", [[0.3333] * 3, [0.667, 0.167, 0.167], [0.7, 0.3, 1 - 0.7 - 0.3 - 1e-16]]
)
def test_rounded_rows_are_read(row):
    transitions = tabular.Arms([[[row] * 3] * 2], [0, 1, 2]).transitions
    assert transitions.min() >= 0 and transitions.sum(axis=-1) == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize("row", [[0.3, 0.3, 0.3], [0.333, 0.333, 0.343], [0.5, 0.501, -0.001]])
def test_slips_are_not_taken_for_rounding(row):
    with pytest.raises(ValueError, match="state 0"):
        tabular.Arms([[[row] * 3] * 2], [0, 1, 2])


def test_a_pull_after_a_billion_rounds_finds_the_arm_stationary():
    rows = [(1, "a", 0, 0), (2, "a", 1, 1), (3, "a", 2, 0), (1, "b", 1, 0), (10**9, "b", None, 1)]
    log = pd.DataFrame(rows, columns=["round", "arm", "state", "called"])
    prior = tabular.DirichletPrior(3, 1e9 * np.array([REST, PULL]))
    posterior = tabular.infer(tabular.read_log(log, action="called"), prior)
    table = tabular.recommend(posterior, REWARD.values, 1)
    stationary = np.linalg.matrix_power(REST.values, 200)[0]
    assert table.loc["a", "p_state"] == pytest.approx(stationary.max(), abs=1e-3)
    assert table.loc["b", "p_state"] == pytest.approx((stationary @ PULL.values).max(), abs=1e-3)


def test_advice_is_the_same_in_small_blocks_of_draws(monkeypatch):
    played = tabular.simulate(tabular.Arms([[REST, PULL]] * 4, REWARD), "random", 2, 200)
    posterior = tabular.infer(played, tabular.DirichletPrior(3))
    at_once = tabular.recommend(posterior, REWARD.values, 2).sort_index()
    monkeypatch.setattr("tsrmab_ppl.planning.tabular_goal._ENTRIES_AT_ONCE", 5000)
    in_blocks = tabular.recommend(posterior, REWARD.values, 2).sort_index()
    sd = at_once["score"] - at_once["index"]
    assert (abs(in_blocks["index"] - at_once["index"]) < 4 * sd * np.sqrt(2 / 1000)).all()


def test_a_longest_wait_that_cannot_be_kept_is_named():
    history = tabular.History(np.zeros((9, 4)), np.tile([1, 0, 0, 0], (9, 1)))
    posterior = tabular.infer(history, tabular.DirichletPrior(2))
    with pytest.warns(UserWarning, match="max_wait=5 than the budget can serve"):
        table = tabular.recommend(posterior, [0, 1], 1, max_wait=5)
    assert 0 not in table.index[table["pull"]] and "limit" in table
