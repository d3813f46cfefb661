"""Trials as they are recorded, and the checks of the randomisation itself."""

import numpy as np
import pandas as pd
import pytest

import tsrmab_ppl as tp
from tsrmab_ppl.inference.checks.randomisation import doubt_on_chances, doubt_on_timing
from tsrmab_ppl.inference.effects import disagreement

COLUMNS = {"round": "day", "arm": "id", "reward": "walked", "action": "sent", "chance": "p"}


def trial(effect, p_free=1.0, seed=0, people=50, days=30):
    """Each row has the state before its lot and after it. The busy cannot be sent a prompt."""
    rng = np.random.default_rng(seed)
    state, frames = rng.random(people) < 0.5, []
    for day in range(days):
        is_free = rng.random(people) < p_free
        sent = is_free & (rng.random(people) < 0.4)
        after = rng.random(people) < 0.1 + 0.25 * state + 0.3 * is_free + effect * sent
        columns = {"walked": state, "walked_after": after, "sent": sent, "free": is_free}
        frames.append(pd.DataFrame(columns).astype(int).assign(day=day, id=range(people), p=0.4))
        state = after
    return pd.concat(frames, ignore_index=True)


def test_an_outcome_on_its_treatments_row_is_read_as_the_next_reading():
    log = trial(0.25)
    outcomes = COLUMNS | {"reward": "walked_after"}
    after = tp.read_log(log, **outcomes, timing="after")
    np.testing.assert_array_equal(
        after.rewards[0, 1:-1], tp.read_log(log, **COLUMNS).rewards[0, 1:]
    )
    result = tp.weighted_effect(after)
    assert result.n_rounds == len(log)
    assert result.effect == pytest.approx(log.groupby("sent")["walked_after"].mean().diff()[1])
    with pytest.warns(tp.InferenceWarning, match="--timing after"):
        tp.weighted_effect(tp.read_log(log, **outcomes))


@pytest.mark.parametrize("spelling", [{0: 0, 1: 1}, {0: "no", 1: "yes"}, {0: None, 1: "x"}])
def test_those_who_were_not_eligible_are_left_out(spelling):
    log = trial(0, p_free=0.6)
    free = log[(log["free"] == 1) & (log["day"] < 29)]
    history = tp.read_log(log.assign(free=log["free"].map(spelling)), **COLUMNS, eligible="free")
    expected = free.groupby("sent")["walked_after"].mean().diff()[1]
    assert tp.weighted_effect(history).effect == pytest.approx(expected)
    with pytest.warns(tp.InferenceWarning, match="promise about 600.*--eligible"):
        tp.weighted_effect(tp.read_log(log, **COLUMNS))


def test_a_pull_of_someone_not_eligible_is_refused():
    with pytest.raises(ValueError, match="'free' says no, but the arm was pulled"):
        tp.read_log(trial(0).assign(free=0), **COLUMNS, eligible="free")


def test_the_chance_of_what_was_done_is_not_taken_for_that_of_a_pull():
    log = trial(0)
    history = tp.read_log(log.assign(p=np.where(log["sent"], 0.4, 0.6)), **COLUMNS)
    assert "do not follow their chances" in doubt_on_chances(history)


def test_the_command_takes_both(command):
    trial(0.25, p_free=0.6).to_csv("log.csv", index=False)
    line = "fit log.csv --json --round day --arm id --reward walked_after --action sent --chance p"
    result = command(f"{line} --timing after --eligible free")
    assert not any("lot" in text or "chances" in text for text in result["warnings"])
    weighted = result["weighted_effect"]
    assert abs(weighted["effect"] - 0.25) < 3 * weighted["se"]
    assert not any("trust the" in text for text in command(f"{line} --entry given")["warnings"])


def test_adaptive_chances_raise_no_alarm():
    rng, n_trials = np.random.default_rng(0), 200
    states, chance, pulled = np.zeros((3, 15, n_trials, 20))
    for t in range(14):
        chance[t] = 0.8 - 0.6 * states[t]
        pulled[t] = rng.random(states[t].shape) < chance[t]
        states[t + 1] = rng.random(states[t].shape) < 0.2 + 0.4 * states[t] + 0.3 * pulled[t]
    for i in range(n_trials):
        history = tp.History(states[:, i], pulled=pulled[:, i], chance=chance[:, i])
        assert not doubt_on_chances(history) and not doubt_on_timing(history)


def test_the_model_is_compared_over_the_rounds_that_were_randomised():
    # Only the engaged are randomised, and a pull adds 0.3 for them alone.
    rng = np.random.default_rng(0)
    states, chance, pulled = np.zeros((3, 200, 20))
    for t in range(199):
        chance[t] = 0.5 * states[t]
        pulled[t] = rng.random(20) < chance[t]
        states[t + 1] = rng.random(20) < np.where(states[t], 0.4 + 0.3 * pulled[t], 0.2)
    history = tp.History(states, pulled=pulled, chance=chance, entry="given")
    model = tp.infer(history, tp.BetaPrior(action_dependent=True)).overall_effect()
    weighted = tp.weighted_effect(history)
    assert abs(model.effect - 0.3) < 3 * model.sd and not disagreement(model, weighted)

    wrong = tp.FinitePrior(tp.Arms([0.2], [0.4], [0.2], [0.45]))
    assert "disagree" in disagreement(tp.infer(history, wrong).overall_effect(), weighted)


@pytest.mark.filterwarnings("ignore::tsrmab_ppl.InferenceWarning")
@pytest.mark.parametrize("n_arms", [5, 10])
def test_intervals_cover_with_few_arms_that_drop_out(n_arms):
    rng, n_trials, n_rounds, covered = np.random.default_rng(n_arms), 600, 60, []
    for _ in range(n_trials):
        pulled = rng.random((n_rounds, n_arms)) < 0.5
        p_good = rng.uniform(0.2, 0.5, n_arms) + rng.uniform(-0.1, 0.4, n_arms) * pulled
        states = np.roll(rng.random(pulled.shape) < p_good, 1, axis=0).astype(float)
        has_left = np.arange(n_rounds)[:, None] > 4 + rng.exponential(15, n_arms)
        states[has_left], pulled[has_left] = np.nan, False
        history = tp.History(states, pulled=pulled, chance=np.where(has_left, np.nan, 0.5))
        result = tp.weighted_effect(history)
        covered.append(result.low < 0.15 < result.high)
    assert -3 * np.sqrt(0.09 / n_trials) < np.mean(covered) - 0.9 < 0.07
