"""Today's speed against that of the releases, which come from the git history.

python benchmarks/releases.py [TURNS]
"""

import sys
import tempfile
from pathlib import Path

from harness import ROOT, best_of_turns, checkout, finish, target
from recommend import write_programme

STUDY = """
import sys, time, warnings, tsrmab_ppl as tp
warnings.simplefilter("ignore")
method, runs = sys.argv[1], int(sys.argv[2])
study = tp.GridPrior() if method == "exact" else tp.BetaPrior(), 8, 3, 50, 30
tp.regret_study(*study, method=method, runs=1)
start = time.perf_counter()
tp.regret_study(*study, method=method, runs=runs)
print(time.perf_counter() - start)
"""
RUNS = {"exact": 10_000, "quadrature": 512, "laplace": 512, "svi": 256, "nuts": 256}

ROUND = """
import timeit, numpy as np, tsrmab_ppl as tp
states = np.random.default_rng(0).random((2000, 8)) < np.linspace(0.3, 0.7, 8)
learner = tp.ThompsonSampler(tp.GridPrior(), 8, 3, 50)
def play():
    for state in states:
        learner.observe(state[learner.select()])
print(min(timeit.repeat(play, number=1, repeat=5)) / len(states))
"""

COMMAND = """
import subprocess, sys, time
start = time.perf_counter()
subprocess.run([sys.executable, "-m", "tsrmab_ppl", *sys.argv[1:]], check=True, capture_output=True)
print(time.perf_counter() - start)
"""
MEMBERS = 100_000
WEEKLY_FLAGS = "--action called --earn all --prior hierarchical --cooldown 2 --budget 1000"


def compare(name: str, release: Path, script: str, *arguments: object) -> None:
    turns = int(sys.argv[1]) if len(sys.argv) > 1 else 3
    then, now = best_of_turns(turns, [release, ROOT], script, *arguments)
    target(f"{name}: {now:.3g} s over {then:.3g} s in {release.name}", now / then, most=1.1)


with tempfile.TemporaryDirectory() as temporary:
    folder = Path(temporary)
    compare("select and observe", checkout("8c3e4d0", folder), ROUND)
    last_release = checkout("2cbcf8f", folder)
    for method, runs in RUNS.items():
        compare(f"{runs:,} runs by {method}", last_release, STUDY, method, runs)
    write_programme(folder, MEMBERS)
    files = folder / f"log{MEMBERS}.csv", "--roster", folder / f"roster{MEMBERS}.csv"
    job = "recommend", *files, *WEEKLY_FLAGS.split(), "--out", folder / "out"
    compare("the weekly job", last_release, COMMAND, *job)
finish()
