"""The learners on three studies, and on any full traces given as arguments.

python benchmarks/learners.py [TRACE ...]
"""

import sys
from pathlib import Path

import pandas as pd
from harness import finish, target

import tsrmab_ppl as tp

LEARNERS = {
    "thompson": {},
    "thompson, resample_every=10": {"resample_every": 10},
    "bayes-ucb": {"learner": "bayes-ucb"},
    "random": {"learner": "random"},
}
FIXED = tp.Arms([0.3, 0.4, 0.5, 0.6], [0.7, 0.6, 0.5, 0.4])
REACTING = tp.GridPrior([0.1, 0.3, 0.5, 0.7, 0.9], action_dependent=True)
STUDIES = {
    "Bayesian, K=8": ((tp.GridPrior(), 8, 3), {"runs": 1000}),
    "fixed, K=4": ((tp.GridPrior(), 4, 2), {"runs": 1000, "truth": FIXED}),
    "action-dependent, K=8": ((REACTING, 8, 3), {"runs": 300}),
}

for study, (system, settings) in STUDIES.items():
    for name, options in LEARNERS.items():
        found = tp.regret_study(*system, 50, 30, **settings, **options)
        final = found["regret"].isel(episode=-1).to_series()
        print(f"{study}: {name}: regret {final.mean():.1f} ± {final.sem():.1f}", flush=True)
        if (study, name) == ("Bayesian, K=8", "bayes-ucb"):
            target("its regret", final.mean(), most=45)

for path in map(Path, sys.argv[1:]):
    trace = tp.read_log(path)
    for name, options in LEARNERS.items():
        runs = [tp.replay(trace, tp.GridPrior(), 3, 50, seed=s, **options) for s in range(5)]
        reward = pd.Series([run.reward_per_pull for run in runs])
        print(f"{path.name}: {name}: reward per pull {reward.mean():.4f} ± {reward.sem():.4f}")
    print(f"{path.name}: best fixed in hindsight {runs[0].best_fixed_in_hindsight:.4f}")
finish()
