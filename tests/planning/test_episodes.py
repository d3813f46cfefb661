"""Advice and forecasts at the start of an episode."""

import numpy as np
import pytest

import tsrmab_ppl as tp

CHAIN = tp.Arms([0.7], [0.9], [0.8], [0.95])
EVERYONE = {"earn": "all", "see": "all"}


@pytest.mark.filterwarnings("ignore:.*prior alone")
@pytest.mark.parametrize("n_finished", [1, 3])
def test_a_log_that_ends_as_an_episode_begins_is_decided_in_that_round(n_finished):
    states = np.ones((n_finished + 1, 4, 6))
    states[-1, 0], states[-1, 1:] = [0, 0, 1, 1, 1, 1], np.nan
    pulled = np.zeros(states.shape, dtype=bool)
    pulled[:-1, :, 0] = True
    history = tp.History(states, pulled=pulled, elapsed=1, entry="given")
    posterior = tp.infer(history, tp.FinitePrior(CHAIN))
    advice = tp.recommend(posterior, 2, 4, **EVERYONE)
    assert set(advice.index[advice["pull"]]) == {0, 1}
    table = tp.forecast(posterior, 2, 2, 4, **EVERYONE)
    assert table.attrs["round"] == f"episode {n_finished + 1}, round 1"


def test_with_entry_given_a_reset_returns_each_arm_to_where_it_has_started():
    # The first 30 arms always start bad, and the other 10 good. At rest 87% would be good.
    rng = np.random.default_rng(0)
    states = 1.0 * (rng.random((8, 3, 40)) < 0.8)
    states[:, 0] = np.arange(40) >= 30
    history = tp.History(states, pulled=rng.random(states.shape) < 0.3, entry="given")
    posterior = tp.infer(history, tp.FinitePrior(CHAIN))
    p_good = tp.recommend(posterior, 5, 3, earn="all")["p_good"].sort_index()
    np.testing.assert_allclose(p_good, states[0, 0], atol=0.05)
    row = tp.forecast(posterior, 5, 3, 3, **EVERYONE).loc["none"].iloc[0]
    second = 30 * 0.7 + 10 * 0.9
    third = second * 0.9 + (40 - second) * 0.7
    assert row["mean"] == pytest.approx(10 + second + third, abs=1.5)
