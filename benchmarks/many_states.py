"""Arms with many states: published instances, a peer's indices, learning, and a study's growth.

python benchmarks/many_states.py [INSTANCES]

INSTANCES is a CSV file of instance, action, state, next_state, probability and reward.
"""

import sys
import timeit
import warnings

import numpy as np
import pandas as pd
from harness import finish, in_process, target, timed

from tsrmab_ppl import tabular

STUDY = """
import numpy as np
from tsrmab_ppl import tabular
rewards = np.broadcast_to(np.arange(4) / 3, (20, 2, 4))
tabular.regret_study(tabular.DirichletPrior(4), rewards, 5, 50, 10, runs={})
"""
few, many = (in_process("-c", STUDY.format(runs))[1] for runs in (400, 4000))
target("a study's memory at 4,000 runs over 400", many / few, most=1.1)

PULLED_SHARE = {"three_states": 0.4, "conveyor": 0.5, "not_indexable": 0.5}
COPIES, ROUNDS = 1000, 8000
for name, rows in pd.read_csv(sys.argv[1]).groupby("instance") if len(sys.argv) > 1 else ():
    size = rows["state"].max() + 1
    transitions, rewards = np.zeros((1, 2, size, size)), np.zeros((2, size))
    transitions[0, rows["action"], rows["state"], rows["next_state"]] = rows["probability"]
    rewards[rows["action"], rows["state"]] = rows["reward"]
    arm = tabular.Arms(transitions, rewards)
    copies = tabular.Arms(transitions.repeat(COPIES, axis=0), rewards)
    budget = round(COPIES * PULLED_SHARE[name])
    bound = tabular.lp_bound(copies, budget) / COPIES
    print(f"{name}: bound {bound:.6f}")
    policies = [("lp-priority", 1), ("random", 1), ("id", 1)]
    for discount in (0.9, 1):
        if tabular.is_indexable(arm, discount)[0]:
            policies.insert(0, ("whittle", discount))
            print(f"  index at {discount}: {tabular.whittle_index(arm, discount)[0].round(6)}")
        else:
            print(f"  not indexable at {discount}")
    for policy, discount in policies:
        value = tabular.policy_value(copies, policy, budget, ROUNDS, discount=discount).value
        share = value / (COPIES * ROUNDS * bound)
        print(f"  {policy} at {discount}: {share:.3f} of the bound")
    target(f"{name}: the ID policy's share of the bound", share, least=0.95)


def linear_rewards(n_arms: int) -> np.ndarray:
    return np.broadcast_to(np.arange(4) / 3, (n_arms, 2, 4))


setting = tabular.DirichletPrior(4), linear_rewards(20), 5, None, 1500
learner = tabular.regret_study(*setting, resample_every=50, runs=64)["regret"][:, -1].to_numpy()
random = tabular.regret_study(*setting, learner="random", runs=64)["regret"][:, -1].to_numpy()
shares = 1 - learner / random
target(f"Thompson sampling's share, ± {shares.std() / 8:.3f}", shares.mean(), least=0.8)

seconds = [
    timed(
        tabular.regret_study, tabular.DirichletPrior(4), linear_rewards(n), n // 4, 50, 10, runs=16
    )[0]
    for n in (400, 4000)
]
target(f"a study of 4,000 arms, {seconds[1]:.1f} s, over 400", seconds[1] / seconds[0], most=12)

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    for missing in (0, 0.3):
        result = tabular.calibrate(tabular.DirichletPrior(3), missing=missing, simulations=150)
        coverage = result.table["coverage_90"]
        label = f"calibration, {missing:.0%} missing: 90% covers {coverage.min():.0%} to {coverage.max():.0%}"
        target(f"{label}; passes", result.passed, least=1)

with np.errstate():  # The peer changes NumPy's settings as it loads.
    import markovianbandit


def theirs(arms: tabular.Arms, discount: float) -> np.ndarray:
    bandits = [
        markovianbandit.restless_bandit_from_P0P1_R0R1(*transitions, *rewards)
        for transitions, rewards in zip(arms.transitions, np.array(arms.rewards), strict=True)
    ]
    return np.array([bandit.whittle_indices(discount=discount) for bandit in bandits])


rng = np.random.default_rng(0)
for n_arms, size, least in ((1000, 5, 20), (1, 500, 1)):
    arms = tabular.Arms(
        rng.dirichlet(np.ones(size), (n_arms, 2, size)), rng.random((n_arms, 2, size))
    )
    for discount in (0.9, 1):
        label = f"{n_arms:,} arms of {size} states at {discount}"
        gap = np.abs(tabular.whittle_index(arms, discount) - theirs(arms, discount)).max()
        target(f"{label}: gap from markovianbandit", gap, most=1e-8)
        ours, peer = (
            min(timeit.repeat(lambda: function(arms, discount), number=1, repeat=5))  # noqa: B023
            for function in (tabular.whittle_index, theirs)
        )
        target(f"{label}: its {peer:.3f} s over our {ours:.3f}", peer / ours, least=least)
finish()
