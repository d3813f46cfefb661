"""Arms with many states: published instances, small systems, learning, speed and the environment.

python benchmarks/many_states.py [INSTANCES]

INSTANCES is a CSV file of instance, action, state, next_state, probability and reward, with the
three arms of GitHub's YigeHong/rb-focus-set. It needs gymnasium, markovianbandit-pkg and numba.
Times are CPU seconds, and those that are compared take turns.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from gymnasium.utils.env_checker import check_env
from harness import finish, in_process, target

import tsrmab_ppl as tp
from tsrmab_ppl import tabular
from tsrmab_ppl.gym import RestlessEnv

POLICIES = ("whittle", "lp-priority", "id", "myopic", "random")


def random_arms(n_arms: int, n_states: int, seed: int = 0) -> tabular.Arms:
    rng = np.random.default_rng(seed)
    shape = n_arms, 2, n_states
    return tabular.Arms(rng.dirichlet(np.ones(n_states), shape), rng.random(shape))


def linear_rewards(n_arms: int) -> np.ndarray:
    return np.broadcast_to(np.arange(4) / 3, (n_arms, 2, 4))


def least_cpu_seconds(turns: int, *jobs: Callable[[], object]) -> np.ndarray:
    seconds = np.zeros((turns, len(jobs)))
    for turn, number in np.ndindex(seconds.shape):
        start = time.process_time()
        jobs[number]()
        seconds[turn, number] = time.process_time() - start
    return seconds.min(axis=0)


STUDY = """
import numpy as np
from tsrmab_ppl import tabular
rewards = np.broadcast_to(np.arange(4) / 3, (20, 2, 4))
tabular.regret_study(tabular.DirichletPrior(4), rewards, 5, 50, 10, runs={})
"""


def growth_of_a_study() -> None:
    few, many = (in_process("-c", STUDY.format(runs))[1] for runs in (400, 4000))
    target(f"a study's memory at 4,000 runs, {many:.0f} MB, over 400", many / few, most=1.1)
    prior = tabular.DirichletPrior(4)
    studies = [
        partial(tabular.regret_study, prior, linear_rewards(n), n // 4, 50, 10, runs=16)
        for n in (400, 4000)
    ]
    small, large = least_cpu_seconds(3, *studies)
    target(f"a study of 4,000 arms, {large:.1f} s, over 400", large / small, most=12)


class Instance(NamedTuple):
    pulled_share: float
    bound: float
    indices: dict[float, list[float]]
    """At each discount at which the arm is indexable. They have six decimals, or four at 1."""


CONVEYOR = [0.003333, -0.015789, -0.006782, 0.005034, -0.006026, -0.013445, -0.032650, -0.101579]
INSTANCES = {
    "three_states": Instance(
        0.4, 0.123800, {0.9: [0.374016, 0.178767, -0.009752], 1: [0.3740, 0.1820, -0.0212]}
    ),
    "conveyor": Instance(0.5, 0.012917, {0.9: CONVEYOR}),
    "not_indexable": Instance(0.5, 0.776301, {}),
}
COPIES = 1000
ROUNDS = 8000


def published_instance(name: str, rows: pd.DataFrame) -> None:
    expected = INSTANCES[name]
    n_states = rows["state"].max() + 1
    transitions = np.zeros((1, 2, n_states, n_states))
    transitions[0, rows["action"], rows["state"], rows["next_state"]] = rows["probability"]
    rewards = np.zeros((2, n_states))
    rewards[rows["action"], rows["state"]] = rows["reward"]
    arm = tabular.Arms(transitions, rewards)
    copies = tabular.Arms(transitions.repeat(COPIES, axis=0), rewards)
    budget = round(COPIES * expected.pulled_share)

    bound = tabular.lp_bound(copies, budget) / COPIES
    target(f"{name}: error of the bound {bound:.6f}", abs(bound - expected.bound), most=1e-6)
    for discount, rounding in ((0.9, 1e-6), (1, 1e-4)):
        is_indexable = tabular.is_indexable(arm, discount)[0]
        is_right = is_indexable == (discount in expected.indices)
        target(f"{name}: indexable at {discount} is {is_indexable}; right", is_right, least=1)
        if is_indexable and is_right:
            error = abs(tabular.whittle_index(arm, discount)[0] - expected.indices[discount]).max()
            target(f"{name}: error of the indices at {discount}", error, most=rounding)

    def share(policy: str, discount: float = 1) -> float:
        value, _ = tabular.policy_value(copies, policy, budget, ROUNDS, index_discount=discount)
        return value / (COPIES * ROUNDS * bound)

    target(f"{name}: the ID policy's share of the bound", share("id"), least=0.95)
    others = {f"whittle at {d}": share("whittle", d) for d in expected.indices}
    others |= {policy: share(policy) for policy in ("lp-priority", "random")}
    print("      ", ", ".join(f"{policy} {value:.3f}" for policy, value in others.items()))


def agreement_with_two_states() -> None:
    transitions = random_arms(1000, 2).transitions
    core = tp.Arms(*transitions[..., 1].reshape(-1, 4).T)
    gaps = []
    for earn, rewards in (("pulled", [[0, 0], [0, 1]]), ("all", [0, 1])):
        for discount in (0.9, 1):
            theirs = tp.whittle_index(core, [[0], [1]], discount, earn=earn, see="all").T
            ours = tabular.whittle_index(tabular.Arms(transitions, rewards), discount)
            gaps.append(abs(ours - theirs).max())
    target("two states: gap from the core's index", max(gaps), most=1e-8)

    arms = tp.Arms([0.2, 0.4], [0.8, 0.6], [0.5, 0.7], [0.9, 0.9], initial=0.5)
    history = tp.simulate(arms, "myopic", 1, 30, 5, see="all")
    prior = tp.BetaPrior(action_dependent=True, learn_initial=True)
    mean = tp.infer(history, prior).mean()
    theirs = np.stack([mean.p01, mean.p11, mean.active_p01, mean.active_p11], axis=1)
    same_data = tabular.History(history.rewards, history.pulled)
    ours = tabular.infer(same_data, tabular.DirichletPrior(2)).mean()[..., 1].reshape(-1, 4)
    target("two states: gap from the core's posterior mean", abs(ours - theirs).max(), most=1e-5)


def optimal_values(arms: tabular.Arms, budget: int, rounds: int) -> tuple[float, float]:
    """By backward induction on the joint chain: an episode's value, and the gain of a round."""
    masks = [mask for mask in np.ndindex(*[2] * arms.n_arms) if sum(mask) == budget]
    arm = np.arange(arms.n_arms)
    moves = np.array([reduce(np.kron, arms.transitions[arm, mask]) for mask in masks])
    rewards = np.array([reduce(np.add.outer, arms.rewards[arm, mask]).ravel() for mask in masks])
    values = np.zeros(rewards.shape[1])
    for _ in range(rounds):
        before = values
        values = (rewards + moves @ values).max(axis=0)
    return values.mean(), (values - before).mean()


def small_systems() -> None:
    excesses = []
    shares_of_bound = []
    for seed in range(20):
        arms = random_arms(4, 3, seed)
        value, gain = optimal_values(arms, budget=2, rounds=200)
        shares_of_bound.append(gain / tabular.lp_bound(arms, 2))
        for policy in POLICIES:
            if policy == "whittle" and not tabular.is_indexable(arms).all():
                continue
            earned, se = tabular.policy_value(arms, policy, 2, 200, episodes=500)
            excesses.append((earned - value) / se)
    target("20 small systems: most se that a policy is over the optimum", max(excesses), most=3.5)
    label = f"20 small systems: optimum over bound, from {min(shares_of_bound):.3f} to"
    target(label, max(shares_of_bound), most=1)


def learning() -> None:
    setting = tabular.DirichletPrior(4), linear_rewards(20), 5, None, 1500
    random = tabular.regret_study(*setting, learner="random", runs=64)
    for name, options, least in (
        ("thompson", {"resample_every": 50}, 0.8),
        ("bayes-ucb", {}, 0.8),
        ("knowledge-gradient", {}, 0.9),
    ):
        learner = tabular.regret_study(*setting, learner=name, runs=64, **options)
        shares = 1 - learner["regret"][:, -1].to_numpy() / random["regret"][:, -1].to_numpy()
        se = shares.std(ddof=1) / np.sqrt(len(shares))
        target(f"the share of {name}, ± {se:.3f}", shares.mean(), least=least)

    for missing in (0, 0.3):
        result = tabular.calibrate(tabular.DirichletPrior(3), missing=missing, simulations=200)
        coverage = result.table["coverage_90"]
        covers = f"90% covers {coverage.min():.0%} to {coverage.max():.0%}"
        target(f"calibration, {missing:.0%} missing: {covers}; passes", result.passed, least=1)


def speed_of_the_index() -> None:
    with np.errstate():  # The peer changes NumPy's settings as it loads.
        import markovianbandit

    def ours(arms: tabular.Arms, discount: float) -> np.ndarray:
        """Each side's time includes its checks of the input, and of indexability."""
        return tabular.whittle_index(tabular.Arms(arms.transitions, arms.rewards), discount)

    def theirs(arms: tabular.Arms, discount: float) -> np.ndarray:
        bandits = [
            markovianbandit.restless_bandit_from_P0P1_R0R1(*transitions, *rewards)
            for transitions, rewards in zip(arms.transitions, np.array(arms.rewards), strict=True)
        ]
        return np.array([bandit.whittle_indices(discount=discount) for bandit in bandits])

    for n_arms, n_states, least in ((1000, 5, 20), (1, 500, 1)):
        arms = random_arms(n_arms, n_states)
        for discount in (0.9, 1):
            label = f"{n_arms:,} by {n_states} states at {discount}"
            gap = abs(ours(arms, discount) - theirs(arms, discount)).max()
            target(f"{label}: gap from markovianbandit", gap, most=1e-8)
            our_time, their_time = 1000 * least_cpu_seconds(
                15, partial(ours, arms, discount), partial(theirs, arms, discount)
            )
            times = f"its {their_time:.0f} ms over our {our_time:.1f}"
            target(f"{label}: {times}", their_time / our_time, least=least)


def earned_in(env: RestlessEnv, index_of: Callable[..., np.ndarray], episodes: int) -> np.ndarray:
    totals = np.zeros(episodes)
    for episode in range(episodes):
        seen, info = env.reset(seed=episode)
        is_over = False
        while not is_over:
            index = index_of(seen, info).round(9)
            seen, reward, _, is_over, info = env.step(np.arange(len(index)) == index.argmax())
            totals[episode] += reward
    return totals


def environment() -> None:
    many = random_arms(3, 4)
    table = tabular.whittle_index(many)
    two = tp.Arms([0.1, 0.3, 0.5], [0.9, 0.6, 0.2], [0.5, 0.4, 0.6], [0.95, 0.7, 0.5])

    def index_of(setting: dict[str, str], seen: np.ndarray, info: dict) -> np.ndarray:
        return (
            tp.whittle_index(two, info["belief"], **setting) if setting else table[range(3), seen]
        )

    for setting in ({}, {"earn": "all", "see": "all"}, {"earn": "all", "see": "pulled"}):
        arms, library = (two, tp) if setting else (many, tabular)
        env = RestlessEnv(arms, 1, 8, **setting)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*not having a spec")
            check_env(env)
        totals = earned_in(env, partial(index_of, setting), episodes=2000)
        value, se = library.policy_value(arms, "whittle", 1, 8, **setting)
        error = abs(totals.mean() - value) / np.hypot(se, totals.std() / np.sqrt(len(totals)))
        label = f"check_env passes, {setting or 'tabular'}: {totals.mean():.3f} against {value:.3f}"
        target(f"{label}, in se", error, most=3.5)


growth_of_a_study()  # First, since a child's peak memory starts at its parent's.
if len(sys.argv) > 1:
    for name, rows in pd.read_csv(sys.argv[1]).groupby("instance"):
        published_instance(name, rows)
agreement_with_two_states()
small_systems()
learning()
speed_of_the_index()
environment()
finish()
