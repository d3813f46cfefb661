"""Readings with errors: the index against the optimum, calibration, and the checks on real logs."""

import itertools
import warnings
from functools import cache

import numpy as np
from harness import finish, target
from numpyro.handlers import seed as seeded

import tsrmab_ppl as tp

rng = np.random.default_rng(0)
warnings.simplefilter("ignore", tp.InferenceWarning)


def optimum(arms: tp.Arms, rounds: int) -> float:
    """The best expected reward with one pull a round, by a search over all beliefs."""

    @cache
    def best(beliefs: tuple[float, ...], left: int) -> float:
        values = np.zeros(len(beliefs))
        for k, reading in itertools.product(range(len(beliefs) * (left > 0)), (0, 1)):
            fits = np.abs(1 - reading - np.array([arms.false_good[k], 1 - arms.false_bad[k]]))
            good, joint = np.array(beliefs), fits * [1 - beliefs[k], beliefs[k]]
            good[k] = joint[1] / joint.sum()
            later = best(tuple((good * arms.p11 + (1 - good) * arms.p01).round(12)), left - 1)
            values[k] += joint.sum() * (reading + later)
        return values.max()

    return best(tuple(arms.stationary), rounds)


shares = []
for _ in range(30):
    level, memory = rng.uniform(0.3, 0.7, 3), rng.uniform(0.5, 0.95, 3)
    errors = rng.uniform(0, 0.25, (2, 3))
    arms = tp.Arms(level * (1 - memory), level * (1 - memory) + memory, None, None, None, *errors)
    random = 7 * np.mean(errors[0] + level * (1 - errors.sum(axis=0)))
    values = [tp.policy_value(arms, policy, 1, 7).value for policy in ("whittle", "myopic")]
    shares.append((np.array(values) - random) / (optimum(arms, 7) - random))
print("Share of the optimum's gain over random choice, for Whittle and myopic:")
print(f"mean {np.mean(shares, axis=0).round(3)}, least {np.min(shares, axis=0).round(3)}")

for prior, simulations in ((tp.PersistentPrior(), 500), (tp.BetaPrior(noisy=True), 200)):
    result = tp.calibrate(prior, simulations=simulations)
    target(result.verdict, result.table.p_value.min(), least=0.002)

PRIORS = {
    name + ", noisy" * noisy: kind(noisy=noisy)
    for name, kind in {
        "grid": tp.GridPrior,
        "beta": tp.BetaPrior,
        "hierarchical": tp.HierarchicalPrior,
        "persistent": tp.PersistentPrior,
    }.items()
    for noisy in (False, True)
}
near = []
for number, name in enumerate(list(PRIORS) * 10):
    history = tp.simulate(
        seeded(PRIORS[name], number)(8), "myopic", 4, None, 500, number, max_wait=20
    )
    row = tp.compare_priors(history).loc[name]
    near.append(row["behind"] <= row["behind_se"])
target("logs whose own prior is within a standard error of the best", np.mean(near), least=0.9)

for policy, n_arms, budget in (
    ("whittle", 8, 3),
    ("myopic", 8, 1),
    ("whittle", 8, 8),
    ("whittle", 100, 10),
):
    flags = []
    for number in range(400):
        arms = tp.Arms(*rng.uniform(0.02, 0.98, (2, n_arms)))
        history = tp.simulate(arms, policy, budget, None, 300, number, max_wait=30)
        flags.append(tp.infer(history, tp.GridPrior()).check_independence().flagged)
    target(f"{budget} of {n_arms} independent arms, {policy}: flagged", np.mean(flags), most=0.07)
finish()
