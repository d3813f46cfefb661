"""Statistical figures: two modes, pooling, false flags, and regret under the optimal mapping."""

import numpy as np
from harness import finish, target
from scipy.special import expit

import tsrmab_ppl as tp

BETA, rng = tp.BetaPrior(), np.random.default_rng(0)

rewards = np.full((320, 1), np.nan)
rewards[::2, 0] = np.tile([1, 1, 1, 1, 0, 0, 0, 0], 20)
draws = [tp.infer(tp.History(rewards), BETA, seed=seed).sample(4000) for seed in range(10)]
shares = np.array([np.mean(arms.p11 > arms.p01) for arms in draws])
name = f"two modes: {shares.min():.3f} to {shares.max():.3f}, largest miss of 0.18"
target(name, np.abs(shares - 0.18).max(), most=0.05)

truth = expit(rng.normal([[-1], [1]], 0.25, (2, 200)))
history = tp.simulate(tp.Arms(*truth), "myopic", 200, 20)
fits = tp.infer(history, tp.HierarchicalPrior()), tp.infer(history, BETA, "quadrature")
pooled, apart = (np.sqrt(np.mean(([f.mean().p01, f.mean().p11] - truth) ** 2)) for f in fits)
target(f"error pooled {pooled:.3f} over Beta {apart:.3f}", pooled / apart, most=0.7)
target("its divergences", fits[0].divergences, most=0)

flagged = []
for seed in range(300):
    arms = tp.Arms(*rng.uniform(0.05, 0.95, (2, 8)))
    history = tp.simulate(arms, "whittle", 3, 1000, seed=seed)
    flagged.append(tp.infer(history, BETA, "quadrature").check_model()["flagged"].any())
target(f"Markov logs flagged, {sum(flagged)} of {len(flagged)}", np.mean(flagged), most=0.05)

regret = tp.regret_study(tp.GridPrior(), 3, 1, 6, 200, "optimal")["regret"].mean("run")
slope = np.polyfit(np.log(regret["episode"]), np.log(regret), 1)[0]
target("optimal mapping: log-log slope of regret", slope, most=0.7)
finish()
