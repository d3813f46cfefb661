"""The paper's study against a C loop, the command's start-up, and the controller's latency.

python benchmarks/study.py study_baseline.c

The C program takes the number of runs as its argument, and plays the same study on one core.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import finish, in_process, target, timed

import tsrmab_ppl as tp

RUNS = 10_000


def rounds(learner: tp.ThompsonSampler | tp.BayesUCB, states: np.ndarray) -> None:
    for state in states:
        learner.observe(state[learner.select()])


with tempfile.TemporaryDirectory() as folder:
    # Children first: a child's peak memory includes what its parent held at the fork.
    seconds, megabytes = in_process("-m", "tsrmab_ppl", "reproduce", "--out", folder)
    target("reproduce from cold, s", seconds, most=30)
    target("reproduce, MB", megabytes, most=2000)
    target("--help, s", in_process("-m", "tsrmab_ppl", "--help")[0], most=1)
    script = "import tsrmab_ppl as tp; tp.regret_study(tp.GridPrior(), 8, 3, 50, 30, runs={})"
    few, many = (in_process("-c", script.format(runs))[1] for runs in (5_000, 50_000))
    results = 45_000 * (3 * 30 + 2 * 8) * 8 / 2**20
    target("memory at 50,000 runs, less results, over 5,000", (many - results) / few, most=1.2)

    program = Path(folder) / "baseline"
    flags = ["-O3", "-march=native", "-ffast-math"]
    subprocess.run(["cc", *flags, sys.argv[1], "-o", program, "-lm"], check=True)
    tp.regret_study(tp.GridPrior(), 8, 3, 50, 30, runs=1)
    times = [
        (
            timed(tp.regret_study, tp.GridPrior(), 8, 3, 50, 30, runs=RUNS)[0],
            timed(subprocess.run, [program, str(RUNS)], check=True, capture_output=True)[0],
        )
        for _ in range(5)
    ]
ours, theirs = np.median(times, axis=0)
target(f"study {ours:.2f} s over C {theirs:.2f} s, medians of 5", ours / theirs, most=1)

states = np.random.default_rng(0).random((5000, 8)) < np.linspace(0.3, 0.7, 8)
for kind, length in ((tp.ThompsonSampler, 50), (tp.ThompsonSampler, None), (tp.BayesUCB, 50)):
    seconds, _ = timed(rounds, kind(tp.GridPrior(), 8, 3, length), states)
    name = f"select and observe, {kind.__name__}, episode_length={length}, ms"
    target(name, 1000 * seconds / len(states), most=1)
finish()
