"""The knowledge-gradient learner against Bayes-UCB, on the same systems.

python benchmarks/knowledge_gradient.py

Its constants were tuned on the first study alone. `traces.py` and `many_states.py` try it too.
"""

from harness import finish, target, timed

import tsrmab_ppl as tp

RUNS = {  # By arms, budget, episode length and episodes.
    (8, 3, 50, 30): 10_000,
    (8, 3, 50, 6): 3000,
    (8, 3, 50, 120): 1000,
    (20, 2, 50, 30): 1500,
    (4, 2, 10, 30): 6000,
}

for size, runs in RUNS.items():
    seconds, studies = {}, {}
    for learner in ("bayes-ucb", "knowledge-gradient"):
        tp.regret_study(tp.GridPrior(), *size, learner=learner, runs=1)  # This compiles it.
        seconds[learner], studies[learner] = timed(
            tp.regret_study, tp.GridPrior(), *size, learner=learner, runs=runs
        )
    table = tp.compare(studies, "bayes-ucb")
    theirs, ours = (f"{row.regret:.1f} ± {row.se:.1f}" for row in table.itertuples())
    regret, excess, se = table.loc["knowledge-gradient", ["regret", "excess", "excess_se"]]
    target(f"{size}: regret {ours} against {theirs}; paired, ± {se:.2f}", excess, most=0)
    target(
        "its time over Bayes-UCB's", seconds["knowledge-gradient"] / seconds["bayes-ucb"], most=2
    )
    if size == (8, 3, 50, 30):
        target("its regret on the paper's study", regret, most=40)
finish()
