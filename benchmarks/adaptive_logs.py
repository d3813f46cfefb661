"""ArviZ's groups on 50 logs whose pulls the myopic policy chose."""

import warnings

import arviz as az
import numpy as np
from harness import finish, target

import tsrmab_ppl as tp

TRUTH = tp.Arms([0.2] * 4, [0.8] * 4)
PRIORS = {
    "flat": tp.BetaPrior(),
    "off the truth": tp.BetaPrior((7600, 12400), (14400, 5600)),
    "at the truth": tp.BetaPrior((4000, 16000), (16000, 4000)),
}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Estimated shape parameter")
    wins, covered = 0, dict.fromkeys(PRIORS, 0)
    for seed in range(50):
        history, fits = tp.simulate(TRUTH, "myopic", 1, 50, episodes=20, seed=seed), {}
        for name, prior in PRIORS.items():
            posterior = tp.infer(history, prior, "quadrature", draws=100)
            fits[name] = posterior.to_arviz(
                posterior_predictive=True, log_likelihood=True, seed=seed
            )
            means = fits[name].posterior_predictive["reward"].mean("pull")
            low, high = np.quantile(means, [0.05, 0.95])
            covered[name] += int(low <= history.pulls.reward.mean() <= high)
        del fits["at the truth"]
        wins += az.compare(fits).index[0] == "flat"
    print("logs whose mean reward lies in the 90% predictive interval:", covered)
    target("logs on which az.compare prefers the flat prior", wins, least=45)
    target("logs covered under the flat prior", covered["flat"], least=41)
    target("logs covered at the truth, away from 45", abs(covered["at the truth"] - 45), most=4)
    finish()
