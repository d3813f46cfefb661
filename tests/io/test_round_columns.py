"""Columns of rounds as forms and databases export them."""

import numpy as np
import pandas as pd
import pytest

import tsrmab_ppl as tp

STATES = np.random.default_rng(0).integers(2, size=(12, 3))


def log_with(**times):
    columns = {name: np.repeat(values, 3) for name, values in times.items()}
    return pd.DataFrame(columns | {"member": ["a", "b", "c"] * 12, "state": STATES.ravel()})


@pytest.mark.parametrize("counter", ["index", "_index", "step"])
def test_a_row_counter_is_not_taken_for_the_round(counter):
    log = log_with(visited=pd.date_range("2026-03-02", periods=12).strftime("%Y-%m-%d"))
    log.insert(0, counter, range(1, 37))
    with pytest.raises(ValueError, match=r"seems to number the rows.*--round 'visited'"):
        tp.read_log(log)
    np.testing.assert_array_equal(tp.read_log(log, round="visited").rewards[0], STATES)


@pytest.mark.parametrize("zones", [["PST", "PDT"], ["CET", "CEST"], ["Africa/Nairobi"] * 2])
def test_zones_may_have_names(zones):
    times = [f"2026-03-{day:02} 09:00:00 {zones[day > 8]}" for day in range(2, 14)]
    np.testing.assert_array_equal(tp.read_log(log_with(time=times)).rewards[0], STATES)


@pytest.mark.parametrize(
    "labels",
    [
        [f"Visit {n}" for n in range(1, 13)],
        ["baseline_arm_1", *(f"month_{n}_arm_1" for n in range(1, 12))],
        [f"{n}_weeks" for n in range(2, 14)],
    ],
)
def test_rounds_may_be_numbered_labels(labels):
    history = tp.read_log(log_with(event=labels).iloc[::-1], round="event")
    np.testing.assert_array_equal(history.rewards[0][:, np.argsort(history.arm_names)], STATES)


def test_labels_in_two_units_are_refused():
    labels = [f"{unit}_{n}" for unit in ("week", "month") for n in range(1, 7)]
    with pytest.raises(ValueError, match="week_1"):
        tp.read_log(log_with(event=labels), round="event")


@pytest.mark.parametrize(
    ("option", "note"),
    [({"sheet": "log"}, "was not used"), ({"date_order": "dmy"}, "--date-order changes nothing")],
)
def test_an_option_with_no_use_gets_a_note(read, option, note):
    history = read(log_with(week=range(12)).to_csv(index=False), **option)
    assert any(note in sentence for sentence in history.notes)
