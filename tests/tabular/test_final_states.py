"""States that nobody leaves, moves that cannot happen, and advice that the prior alone decides."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tsrmab_ppl as tp
from tsrmab_ppl import tabular

pytestmark = pytest.mark.filterwarnings("ignore:The ranks of .* listed arms")

STATES = ["moved away", "lapsed", "active"]
REWARDS = [0, 0.3, 1]
FLAT = tabular.DirichletPrior(3)


def members(rows_stop=False, n=30, weeks=16):
    """Some move away for good, and those are never called."""
    rng = np.random.default_rng(0)
    rest = [[1, 0, 0], [0.08, 0.72, 0.2], [0.01, 0.3, 0.69]]
    call = [[1, 0, 0], [0.04, 0.36, 0.6], [0.01, 0.2, 0.79]]
    state, rows = rng.integers(1, 3, n), []
    has_row = np.ones(n, dtype=bool)
    for week in range(1, weeks + 1):
        called = (rng.random(n) < 0.4) & (state > 0) & (week < weeks)
        rows += [(week, f"m{k}", STATES[state[k]], 1 * called[k]) for k in np.flatnonzero(has_row)]
        has_row = (state > 0) | (not rows_stop)
        state = rng.multinomial(1, np.array([rest, call])[1 * called, state]).argmax(axis=1)
    return pd.DataFrame(rows, columns=["week", "member", "status", "called"])


def advise(log, budget=4, **options):
    history = tabular.read_log(log, STATES, action="called", **options)
    return tabular.recommend(tabular.infer(history, FLAT), REWARDS, budget)


@pytest.mark.parametrize("rows_stop", [False, True])
def test_a_state_that_looks_final_is_named_and_once_declared_is_never_listed(rows_stop):
    log = members(rows_stop)
    with pytest.warns(UserWarning) as caught:
        advise(log)
    assert any("--final 'moved away'" in str(warning.message) for warning in caught)

    gone = set(log["member"][log["status"] == "moved away"])
    table = advise(log, budget=30, final="Moved Away")
    assert len(gone) > 5 and set(table.index[~table["pull"]]) == gone
    assert set(table.index[table["limit"] == "final"]) == gone


def test_an_arm_stays_in_a_final_state_after_its_rows_stop():
    whole, stopping = (
        tabular.read_log(members(rows_stop), STATES, action="called", final=["moved away"])
        for rows_stop in (False, True)
    )
    np.testing.assert_array_equal(stopping.states, whole.states)


def test_the_command_takes_final(command):
    members().to_csv("log.csv", index=False)
    line = "recommend log.csv --action called --earn all --budget 6 --json --state"
    states = "moved away=0,lapsed=0.3,active=1"
    blind = command(line, states)
    assert any("--final" in warning for warning in blind["warnings"])
    told = command(line, states, "--final", "moved away")
    assert not any("--final" in warning for warning in told["warnings"])
    assert {row["state"] for row in told["arms"] if row["pull"]} <= {"lapsed", "active"}
    assert "--final needs --state" in command("fit log.csv --final x", status=2).err


def test_leaving_a_final_state_is_refused():
    with pytest.raises(
        ValueError, match=r"'b' is final, but arm 0 is in it in round 2, and in 'a'"
    ):
        tabular.History([[0], [1], [0]], [[0]] * 3, state_names=["a", "b"], final="b")
    with pytest.raises(ValueError, match="final has 'dead'"):
        tabular.read_log(members(), STATES, action="called", final="dead")


NEIGHBOURS = tabular.DirichletPrior(3, [[1, 2, 0], [1, 1, 1], [0, 2, 1]])


def test_a_concentration_of_zero_leaves_a_beta_over_the_other_moves():
    history = tabular.History([[0], [0], [1], [2], [1], [0], [1]], np.zeros((7, 1)))
    posterior = tabular.infer(history, NEIGHBOURS)
    draws = posterior.sample(4000)[:, 0, 0, 0]
    assert not draws[:, 2].any()
    assert stats.kstest(draws[:, 0], stats.beta(1 + 1, 2 + 2).cdf).pvalue > 0.001
    assert np.isfinite(posterior.summary().to_numpy(float)).all()
    with pytest.raises(ValueError, match="from the state 0 to 2 after a rest"):
        tabular.infer(tabular.History([[0], [2]], np.zeros((2, 1))), NEIGHBOURS)


def test_across_a_gap_the_only_possible_path_is_counted():
    # From 0 to 2 in two rounds, the arm must have passed through 1.
    history = tabular.History([[0], [np.nan], [2]], np.zeros((3, 1)))
    draws = tabular.infer(history, NEIGHBOURS, draws=500, warmup=200).sample(2000)[:, 0, 0]
    expected = [[1 / 4, 3 / 4, 0], [1 / 4, 1 / 4, 2 / 4], [0, 2 / 3, 1 / 3]]
    np.testing.assert_allclose(draws.mean(axis=0), expected, atol=4 * 0.24 / np.sqrt(1000))


def only_the_lapsed_are_called():
    rng = np.random.default_rng(0)
    states = rng.random((12, 15)) < 0.6
    pulled = ~states & (rng.random(states.shape) < 0.5)
    pulled[-1] = False
    return tp.History(states, pulled=pulled, entry="given")


@pytest.mark.parametrize(
    "use",
    [
        lambda posterior: tp.recommend(posterior, 3, earn="all", see="all"),
        lambda posterior: tp.forecast(posterior, 3, 2, earn="all", see="all", draws=20),
        lambda posterior: posterior.overall_effect(),
    ],
)
def test_with_two_states_too_a_never_pulled_state_is_named(use):
    posterior = tp.infer(only_the_lapsed_are_called(), tp.BetaPrior(action_dependent=True))
    with pytest.warns(UserWarning, match="prior alone.*a pull in the state 'good'"):
        use(posterior)
