import numpy as np
import pytest

import tsrmab_ppl as tp

NAN = np.nan
POINT = tp.Arms([0.2], [0.7], [0.6], [0.9])


def test_a_known_system_meets_its_closed_form():
    history = tp.History([[1, 0, 0], [0, 1, 0]], pulled=[[0, 1, 0], [0, 0, 0]])
    posterior = tp.infer(history, tp.FinitePrior(POINT))
    table = tp.forecast(posterior, [1, 3], 6, draws=20_000, earn="all", see="all")["mean"]

    def total(p01, p11):
        limit = p01 / (1 + p01 - p11)
        return sum(3 * limit + (1 - 3 * limit) * (p11 - p01) ** t for t in range(6))

    assert table["none", 1] == pytest.approx(total(0.2, 0.7), abs=0.08)
    assert table["random", 1] == pytest.approx(total(0.2 + 0.4 / 3, 0.7 + 0.2 / 3), abs=0.08)
    assert table["round-robin", 3] == pytest.approx(total(0.6, 0.9), abs=0.08)
    assert table["whittle", 1] > table["random", 1] + 0.3


def test_the_papers_setting_meets_the_exact_value_across_resets():
    arms = tp.Arms([0.2] * 3, [0.8] * 3)
    posterior = tp.infer(tp.History(np.full((5, 3), NAN)), tp.FinitePrior(arms[:1]))
    table = tp.forecast(posterior, 1, 10, 5, draws=20_000, cooldown=1)
    exact = 2 * tp.policy_value(arms, "whittle", 1, 5, cooldown=1).value
    assert table["mean"]["whittle", 1] == pytest.approx(exact, abs=0.06)
    assert table.loc["none"].to_numpy().max() == 0


def test_the_policy_does_not_know_the_drawn_system():
    either = tp.FinitePrior(tp.Arms([0.01, 0.99], [0.01, 0.99]))
    table = tp.forecast(tp.infer(tp.History(np.empty((0, 6))), either), 1, 1, draws=4000)
    assert table["mean"]["whittle", 1] == pytest.approx(0.5, abs=0.03)


def test_only_the_arms_that_take_part_earn_and_only_the_available_are_pulled():
    posterior = tp.infer(tp.History([[1, 1, 1]], pulled=[[0, 0, 0]]), tp.FinitePrior(POINT))
    options = {"earn": "all", "see": "all"}
    assert (tp.forecast(posterior, 1, 1, arms=[0, 2], **options)["mean"] == 2).all()
    table = tp.forecast(posterior, 1, 4, available=[False] * 3, **options)
    assert (table["gain_high"] == 0).all() and len(tp.plot_forecast(table).axes) == 1


@pytest.mark.parametrize(
    ("budget", "options", "cause"),
    [([], {}, "empty"), (0.5, {}, "whole"), (4, {}, "only 3"), (1, {"earn": "all"}, "nothing")],
)
def test_bad_requests_are_refused(budget, options, cause):
    with pytest.raises(ValueError, match=cause):
        tp.forecast(tp.infer(tp.History([[1, 0, 1]]), tp.GridPrior()), budget, 3, **options)


def test_calling_the_lapsed_calls_nobody_else_and_meets_its_closed_form():
    history = tp.History([[1, 0, 0], [0, 1, 0]], pulled=[[0, 1, 0], [0, 0, 0]])
    posterior = tp.infer(history, tp.FinitePrior(POINT))
    table = tp.forecast(posterior, [1, 3], 2, draws=20_000, earn="all", see="all")["gain_mean"]
    assert table["lapsed", 1] == pytest.approx(0.4, abs=0.02)
    assert table["lapsed", 3] == pytest.approx(2 * 0.4, abs=0.02)
    assert table["random", 3] == pytest.approx(2 * 0.4 + 0.2, abs=0.02)


def test_a_lottery_of_the_whole_budget_makes_the_list_random():
    history = tp.History([[1, 0, 0], [0, 1, 0]], pulled=[[0, 1, 0], [0, 0, 0]])
    posterior = tp.infer(history, tp.FinitePrior(POINT))
    table = tp.forecast(posterior, 1, 2, draws=1500, earn="all", see="all", lottery=1)
    assert table["gain_mean"]["whittle", 1] == pytest.approx(1 / 3, abs=3 * 0.47 / 1500**0.5)
