"""Learning whom to call on the peers' instances, calibration, and the cost of a study.

python benchmarks/interventions.py SEEN_INSTANCES HIDDEN_INSTANCES

Each CSV file has the columns instance, arm, p01_passive, p11_passive, p01_active and p11_active.
"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
from harness import finish, target, timed

import tsrmab_ppl as tp

BETA, GRID = tp.BetaPrior(action_dependent=True), tp.GridPrior([0.2, 0.5, 0.8], None, True)
warnings.simplefilter("ignore", tp.InferenceWarning)


def totals(
    path: str, initial: float, prior: object, *size: object, **options: object
) -> pd.DataFrame:
    """By instance, the mean total reward of a learner and of the policy that knows the arms."""
    rows = []
    for seed, (_, table) in enumerate(pd.read_csv(path).groupby("instance")):
        truth = tp.Arms(*table.iloc[:, 2:].to_numpy().T, initial)
        study = tp.regret_study(prior, *size, truth=truth, seed=seed, earn="all", **options)
        rows.append(study[["value", "benchmark_value"]].sum("episode").mean().to_pandas())
    return pd.DataFrame(rows)


def share(name: str, learner: pd.DataFrame, random: pd.DataFrame) -> tuple[float, float]:
    """The learner's share of the gain over random choice, and its gain in standard errors."""
    gain, best = learner.value - random.value, learner.benchmark_value - random.value
    found = gain.mean() / best.mean()
    print(f"{name}: gains {gain.mean():.1f} ± {gain.sem():.1f}, a share of {found:.2f}", flush=True)
    return found, gain.mean() / gain.sem()


# Twenty decisions need 21 rounds. The first round's reward is the same for every policy.
# These episodes do not start from the stationary distribution, so the prior learns their start.
seen = 8, 3, 21, 30
random = totals(sys.argv[1], 0.5, BETA, *seen, see="all", runs=16, learner="random")
for learn_initial in (False, True):
    prior = tp.BetaPrior(action_dependent=True, learn_initial=learn_initial)
    learner = totals(sys.argv[1], 0.5, prior, *seen, see="all", runs=16)
    found = share(f"seen, Thompson sampling, {learn_initial=}", learner, random)[0]
target("seen: Thompson's share", found, least=0.8)

# States persist, and a pull can only help.
levels = itertools.product([0.1, 0.3, 0.5], [0.5, 0.7, 0.9], *[[0, 0.3, 0.6, 0.9]] * 2)
p01, p11, wakes, keeps = np.transpose(list(levels))
helpful = tp.FinitePrior(tp.Arms(p01, p11, p01 + wakes * (1 - p01), p11 + keeps * (1 - p11), 1))
size = 50, 5, 181, 1
random = totals(sys.argv[2], 1, helpful, *size, runs=100, learner="random")
known = random.benchmark_value - random.value
target(
    f"hidden: gain with known arms, ± {known.sem():.1f}", known.mean(), least=279 - 2 * known.sem()
)
random = totals(sys.argv[2], 1, helpful, *size, runs=8, learner="random")
alone = totals(sys.argv[2], 1, helpful, *size, runs=8, learner="bayes-ucb")
target(
    "hidden: a learner's gain in standard errors",
    share("hidden, arms alone", alone, random)[1],
    least=3,
)
pooled = tp.HierarchicalPrior(action_dependent=True, learn_initial=True)
options = {"learner": "bayes-ucb", "refit_every": 20, "method": "svi", "runs": 2}
target(
    "hidden: pooled share",
    share("hidden, pooled", totals(sys.argv[2], 1, pooled, *size, **options), random)[0],
    least=0.44,
)
# The most that pooling could learn: a prior made of the instances' own arms.
population = tp.FinitePrior(tp.Arms(*pd.read_csv(sys.argv[2]).iloc[:, 2:].to_numpy().T, 1))
informed = totals(sys.argv[2], 1, population, *size, runs=8, learner="bayes-ucb")
share("hidden, with the population known", informed, random)

for prior, method, see in [
    (GRID, "exact", "pulled"),
    (GRID, "exact", "all"),
    (BETA, "quadrature", "all"),
    (BETA, "nuts", "pulled"),
    (BETA, "nuts", "all"),
]:
    result = tp.calibrate(prior, method=method, simulations=200, earn="all", see=see)
    target(
        f"calibration of {method}, see={see}: least p-value",
        result.table.p_value.min(),
        least=0.002,
    )

cost = []
for arguments, options in [
    ((BETA, 8, 3, 21, 30), {"earn": "all", "see": "all"}),
    ((tp.BetaPrior(), 8, 3, 50, 30), {"method": "quadrature"}),
]:
    tp.regret_study(*arguments, runs=1, **options)
    cost.append(timed(tp.regret_study, *arguments, runs=512, **options)[0] / arguments[3])
target("a round with every state seen, over the paper's", cost[0] / cost[1], most=3)
finish()
