import numpy as np

import tsrmab_ppl as tp


def check(history, level=0.05):
    return tp.infer(history, tp.BetaPrior(), "quadrature").check_model(level)


def test_flags_second_order_and_drifting_arms_only():
    rng, n = np.random.default_rng(0), 1500
    rewards = tp.simulate(tp.Arms([0.3] * 5, 0.7), "myopic", 5, n).rewards[0]
    for t in range(2, n):
        rewards[t, 1] = rng.random() < (0.7 if rewards[t - 2, 1] else 0.3)
    rewards[:, 3] = rng.random(n) < np.repeat([0.3, 0.7, 0.3], n // 3)
    rewards[:, 4] = np.nan
    assert list(check(tp.History(rewards))["flagged"]) == [False, True, False, True, False]
