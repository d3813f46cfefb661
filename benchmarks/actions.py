"""Several actions with costs: the policies, their cost, and a programme's list.

python benchmarks/actions.py [PART ...]

The parts are: two_process optimum scaling programme week
"""

import itertools
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import finish, in_process, target
from scipy.special import expit

import tsrmab_ppl as tp
from tsrmab_ppl import tabular
from tsrmab_ppl.policies.knapsack import allocate
from tsrmab_ppl.policies.lagrangian import find_price, gains_over_rest

COSTS = {"none": 0, "text": 1, "call": 4, "visit": 12}


def two_process() -> None:
    arms = tabular.benchmark_arms("two-process", 16)
    value, se = tabular.policy_value(arms, "lagrangian", 8, 5000, episodes=100)
    target(
        f"the Lagrangian policy: {value / 5000:.3f} ± {se / 5000:.3f}", value / 5000, least=11.95
    )
    prior = tabular.DirichletPrior(2, n_actions=3)
    study = tabular.regret_study(prior, arms.rewards, 8, None, 5000, truth=arms, runs=64)
    for rounds, least in ((500, 11.5), (5000, 11.9)):
        by_run = study["value"][:, :rounds].mean("episode").to_series()
        label = (
            f"Thompson sampling over {rounds:,} rounds: {by_run.mean():.3f} ± {by_run.sem():.3f}"
        )
        target(label, by_run.mean(), least=least)


def best_total(arms: tabular.Arms, budget: float, rounds: int) -> float:
    """By backward induction over the joint state."""
    options = []
    for actions in itertools.product(range(arms.n_actions), repeat=arms.n_arms):
        taken = range(arms.n_arms), actions
        if arms.costs[taken].sum() <= budget:
            reward = reduce(np.add.outer, arms.rewards[taken]).ravel()
            options.append((reward, reduce(np.kron, arms.transitions[taken])))
    values = np.zeros(arms.n_states**arms.n_arms)
    for _ in range(rounds):
        values = np.max([reward + moves @ values for reward, moves in options], axis=0)
    return reduce(np.kron, arms.initial) @ values


def optimum() -> None:
    shares, excesses = [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        rows = rng.dirichlet(np.full(3, 0.5), (4, 3, 3))
        arms = tabular.Arms(rows, rng.random((4, 1, 3)).repeat(3, axis=1), costs=[0, 1, 2])
        best = best_total(arms, 3, 5)
        row = {"bound": tabular.lp_bound(arms, 3, horizon=5) / best}
        for policy in ("lp-update", "lagrangian", "myopic", "id", "random"):
            value, se = tabular.policy_value(arms, policy, 3, 5, episodes=4000)
            row[policy] = value / best
            excesses.append((value - best) / se)
        shares.append(row)
    table = pd.DataFrame(shares)
    print(
        "As shares of the optimum over 5 rounds:",
        table.agg(["mean", "min", "max"]).round(4),
        sep="\n",
    )
    target("the least bound over the optimum", table["bound"].min(), least=1)
    target("most errors by which a policy is over the optimum", max(excesses), most=3.5)


SCALING = """
import sys, time, numpy as np
from tsrmab_ppl import tabular
def seconds(job, n_arms):
    rows = np.random.default_rng(0).dirichlet(np.ones(5), (n_arms, 4, 5))
    arms, times = tabular.Arms(rows, np.arange(5) / 4, costs=[0, 1, 2, 4]), []
    for _ in range(3):
        start = time.perf_counter()
        job(arms, n_arms / 2)
        times.append(time.perf_counter() - start)
    return min(times)
jobs = (
    tabular.lp_bound,
    lambda arms, budget: tabular.lp_bound(arms, budget, horizon=10),
    lambda arms, budget: tabular.policy_value(arms, "lagrangian", budget, 10, episodes=2),
)
np.savetxt(sys.argv[1], [[seconds(job, 10**k) for k in range(2, 6)] for job in jobs])
"""


def scaling() -> None:
    with tempfile.NamedTemporaryFile() as file:
        _, megabytes = in_process("-c", SCALING, file.name)
        by_job = np.loadtxt(file.name)
    for name, seconds in zip(("the bound", "for 10 rounds", "the policy"), by_job, strict=True):
        label = f"{name}, 100 to 100,000 arms: {seconds.round(3)} s; the largest step"
        target(label, (seconds[1:] / seconds[:-1]).max(), most=15)
    target("peak megabytes", megabytes, most=4000)


class Programme(NamedTuple):
    roster: pd.DataFrame
    p_good: np.ndarray
    """By (member, action, state)."""
    states: np.ndarray
    actions: np.ndarray


def simulated(n_members: int, weeks: int, seed: int) -> Programme:
    """Texts help those with a phone of their own, calls the old, and visits those who live far."""
    rng = np.random.default_rng(seed)
    phone, far = rng.random((2, n_members)) < [[0.5], [0.25]]
    age = rng.normal(size=n_members)
    at_rest = rng.normal([-1.5, 1.5], 0.5, (n_members, 2)) - 0.4 * far[:, None]
    effects = np.c_[0 * age, 0.05 + 0.7 * phone, 0.9 + 0.6 * age, 1 + 2.5 * far]
    effects[:, 1:] += rng.normal(0, 0.15, (n_members, 3))
    p_good = expit(at_rest[:, None] + effects[..., None] * [1, 0.5])

    actions = rng.choice(4, (weeks, n_members), p=[0.72, 0.15, 0.09, 0.04])
    actions[-1] = 0
    states = np.zeros((weeks, n_members), dtype=int)
    states[0] = rng.random(n_members) < 0.5
    for t in range(weeks - 1):
        states[t + 1] = rng.random(n_members) < p_good[range(n_members), actions[t], states[t]]
    roster = pd.DataFrame({"phone": 1 * phone, "far": 1 * far, "age": (50 + 8 * age).round()})
    return Programme(roster, p_good, states, actions)


def programme(n_members: int = 3000, budget: int = 1500) -> None:
    """A list is worth the true gains of its actions, now and later."""
    costs, rows = np.tile(list(COSTS.values()), (n_members, 1)) * 1.0, []
    member = np.arange(n_members)
    for seed in range(5):
        roster, p_good, states, actions = simulated(n_members, 16, seed)
        truth = tabular.Arms(np.stack([1 - p_good, p_good], axis=-1), [0, 1])
        values = find_price(truth.transitions[None], truth.rewards, costs, budget).values[0]
        gains = gains_over_rest(truth.transitions, truth.rewards, values)[member, states[-1]]

        def best_of(allowed: list[int], gains: np.ndarray = gains) -> float:
            offered = np.where(np.isin(range(4), allowed), gains, -np.inf)
            return gains[member, allocate(offered[None], costs, budget)[0]].sum()

        history = tp.History(states, pulled=actions, action_names=list(COSTS), entry="given")
        posterior = tp.infer(history, tp.HierarchicalPrior(True, covariates=roster))
        row = {"the best one kind, known": max(best_of([0, action]) for action in (1, 2, 3))}
        for name, optimism in (("the list", 1), ("with no optimism", 0)):
            advice = tp.recommend(
                posterior, budget, earn="all", see="all", costs=COSTS, optimism=optimism
            )
            row[name] = gains[member, advice["action"].sort_index().map(list(COSTS).index)].sum()
        rows.append(pd.Series(row) / best_of([0, 1, 2, 3]))
    shares = pd.DataFrame(rows)
    print(shares.agg(["mean", "sem", "min", "max"]).round(3))
    target(
        "the list's share of the gain under known parameters", shares["the list"].mean(), least=0.9
    )
    ratio = shares["the list"] / shares["the best one kind, known"]
    target("the list over the best one kind of contact, at worst", ratio.min(), least=1)


def week(n_members: int = 100_000, weeks: int = 50) -> None:
    roster, _, states, actions = simulated(n_members, weeks, seed=0)
    week_of, member = np.indices(states.shape).reshape(2, -1)
    columns = {"week": week_of + 1, "member": member, "engaged": states.ravel()}
    contact = pd.Categorical.from_codes(actions.ravel(), list(COSTS))
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        pd.DataFrame(columns | {"contact": contact}).to_csv(folder / "log.csv", index=False)
        roster.rename_axis("member").to_csv(folder / "roster.csv")
        job = [
            "-m",
            "tsrmab_ppl",
            "recommend",
            folder / "log.csv",
            "--roster",
            folder / "roster.csv",
        ]
        job += ["--action", "contact", "--earn", "all", "--prior", "hierarchical", "--cooldown", 2]
        job += ["--out", folder / "out"]
        two, _ = in_process(*job, "--pull", "text,call,visit", "--budget", 1000)
        four, megabytes = in_process(*job, "--cost", "text=1,call=4,visit=12", "--budget", 4000)
    target(
        f"four actions: {four:.0f} s and {megabytes:,.0f} MB, over {two:.0f} s", four / two, most=3
    )


PARTS: list[Callable[[], None]] = [two_process, optimum, scaling, programme, week]

if __name__ == "__main__":
    warnings.simplefilter("ignore", tp.InferenceWarning)
    for part in PARTS:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
    finish()
