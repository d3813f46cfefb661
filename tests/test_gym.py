"""What reinforcement learning needs of the environment. `tests/tabular` checks its values."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from oracles import FIXED

import tsrmab_ppl as tp
from tsrmab_ppl import tabular
from tsrmab_ppl.gym import ENVIRONMENT_ID, RestlessEnv

PAYS_BY_ARM = tabular.Arms(np.full((4, 2, 2, 2), 0.5), [[[0, 0], [10**k] * 2] for k in range(4)])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"action": "scores", "render_mode": "ansi", "cooldown": 1},
        {"arms": FIXED, "action": "scores"},
        {"arms": tp.BetaPrior(), "n_arms": 3},
        {"arms": tabular.DirichletPrior(3), "n_arms": 3, "rewards": [0, 1, 2]},
    ],
)
def test_the_registered_environment_passes_gymnasiums_checks(options):
    check_env(gymnasium.make(ENVIRONMENT_ID, **options).unwrapped)


def test_any_scores_keep_to_the_budget_and_the_limits():
    def rewards(**limits):
        env = RestlessEnv(PAYS_BY_ARM, 2, 4, action="scores", **limits)
        env.reset(seed=0)
        return [env.step(np.array([0.1, 0.2, 0.3, 0.4]))[1] for _ in range(4)]

    assert rewards() == [1100] * 4
    assert rewards(cooldown=1) == [1100, 11, 1100, 11]
    assert rewards(available=[True, True, True, False]) == [110] * 4
    assert rewards(max_wait=2) == [1100, 1100, 11, 1100]


def test_the_mask_in_the_info_gives_samples_that_are_allowed():
    env = RestlessEnv(PAYS_BY_ARM, 2, 30, cooldown=1, max_wait=2)
    _, info = env.reset(seed=0)
    for _ in range(29):
        action = env.action_space.sample(info["action_mask"])
        assert action.sum() == 2
        info = env.step(action)[-1]
    with pytest.raises(ValueError, match="breaks a limit"):
        env.step(action)
    assert env.action_space.sample(np.array([1, 0, 0, 2])).tolist() == [1, 0, 0, 1]


def test_each_reset_draws_new_arms_from_a_prior():
    env = RestlessEnv(tp.BetaPrior((9, 1)), 1, 5, n_arms=50, render_mode="ansi")
    drawn = []
    for seed in (0, None, 0):
        env.reset(seed=seed)
        drawn.append(env.arms.p01)
    assert (drawn[0] != drawn[1]).all() and (drawn[0] == drawn[2]).all()
    assert np.mean(drawn[:2]) == pytest.approx(0.9, abs=0.04)
    env.step(env.action_space.sample())
    assert env.render().count("*") == 1
